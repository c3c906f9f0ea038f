"""Observed series: a gauge's record, and times like the emulator's."""

from dataclasses import replace

import numpy as np

from torchcal.core.errors import InputError, warn
from torchcal.core.fields import Field
from torchcal.core.supports import Grid, Mesh, Scalar, Support, TimeAxis
from torchcal.core.units import known_unit
from torchcal.formats.agencies.records import HEIGHT, Record, choose
from torchcal.formats.observations.keys import FileKeys
from torchcal.formats.tables.series import (
    SPREADSHEET_1970,
    counts_steps,
    spreadsheet_dates,
)


def gauged(records: list[Record], keys: FileKeys, support: Support) -> Field:
    """The one of a gauge's records that measures the output."""
    if isinstance(support, Grid | Mesh):
        raise keys.wrong_kind("a series", support)
    variable = keys.get("variable")
    if keys.own.variable is None and not any(each.answers_to(variable or "") for each in records):
        variable = None
    record = choose(records, variable, keys.output, keys.source)
    field = record.field(keys.source, keys.get("date_format"))
    if record.name == HEIGHT and keys.get("datum_offset") is None:
        keys.note("heights count from the gauge's own zero (the key 'datum_offset' changes that).")
    if keys.output.units is None and known_unit(field.units) not in (None, "m", "m3/s"):
        warn(
            f"{keys.source} is in {field.units}, and is left so, because the study does not state "
            "its output's units. Unless they are the same, add 'units' to it and train again."
        )
        return replace(field, units=None)
    return field


def on_times(field: Field, keys: FileKeys, support: Support, stated: bool) -> Field:
    """A number, or a series with times like the emulator's. `stated`: the file gives times."""
    own, source = field.support, keys.source
    if isinstance(support, Scalar) and field.values.size == 1:
        return replace(field, support=support)
    if not (isinstance(own, TimeAxis) and isinstance(support, TimeAxis)):
        raise keys.wrong_kind(f"a {own.describe()}".replace("a one", "one"), support)
    if own.dated and support.dated:
        return field
    if own.dated:
        steps = (own.points[:, 0] - own.points[0, 0]) / np.diff(own.points[:, 0]).min(initial=1e9)
        if abs(steps[-1] + 1 - support.size) > 1e-3 or abs(steps - steps.round()).max() > 1e-3:
            raise InputError(
                f"{source} has dates, but the emulator's {support.describe()} has none. Add "
                "'start' and 'step' to the study's output and train again, or number the steps."
            )
        keys.note("its dates span as many steps as the emulator has, and are matched in order.")
        return replace(field, support=TimeAxis(support.times[steps.round().astype(int)]))
    if not support.dated and not counts_steps(support) and stated:
        return field
    steps = own.times
    near_in_days = (abs(steps - SPREADSHEET_1970 - support.points.mean()) < 3650).all()
    if support.dated and near_in_days and steps[0] > support.size:
        keys.note("its times are taken as a spreadsheet's day numbers.")
        return replace(field, support=TimeAxis(spreadsheet_dates(steps)))
    if not stated and own.size != support.size:
        raise InputError(
            f"{source} has {own.size} values and no times, but the emulator predicts a "
            f"{support.describe()}. Add a time column, or write NA for each gap."
        )
    if stated and steps[0] >= 1 and steps[-1] == support.size:
        keys.note(f"its steps end at {support.size}, so they are counted from 1.")
        steps = steps - 1
    elif stated and not own.matches(support):
        keys.note("its times are taken as steps, of which the emulator's first is 0.")
    if counts_steps(support):
        return replace(field, support=TimeAxis(steps))
    if steps[0] < 0 or steps[-1] >= support.size or (steps % 1).any():
        raise InputError(
            f"{source} has times from {steps[0]:g} to {steps[-1]:g}, which are not steps of the "
            f"emulator's {support.describe()}. Write them as dates, such as 2011-09-30."
        )
    return replace(field, support=TimeAxis(support.times[steps.astype(int)]))
