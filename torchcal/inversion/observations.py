"""Reading what an inverse model is asked about: one output, or one per row."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchcal.core.errors import InputError
from torchcal.core.fields import Field
from torchcal.core.observations import Measured
from torchcal.core.study import Output
from torchcal.core.supports import Support, TimeAxis
from torchcal.formats.agencies.gauges import GAUGES
from torchcal.formats.observations.kinds import read_observations
from torchcal.formats.outputs import file_kind, is_glob
from torchcal.formats.tables.series import Rows, read_rows, time_columns
from torchcal.formats.tables.sheets import read_sheet
from torchcal.formats.tables.stacked import read_series_rows


@dataclass(frozen=True)
class Observed:
    """`values (rows, cells)` on their own support, NaN in gaps, and the columns that name rows."""

    values: np.ndarray
    support: Support
    labels: pd.DataFrame
    source: str

    def place(self, row: int) -> str:
        return f"{self.source}, row {row + 1}" if len(self.values) > 1 else self.source


def read_observed(
    spec: Any, support: Support, output: Output, terrain: np.ndarray | None, **keys: Any
) -> list[Observed]:
    """Read a path, an array, a table or a `Field`, or a list of them, in the output's units."""
    if _is_several(spec, support):
        return [
            each for item in spec for each in read_observed(item, support, output, terrain, **keys)
        ]
    path = isinstance(spec, str | os.PathLike)
    source = str(spec) if path else getattr(spec, "source", "the observation")
    rows, timed = (_file if path else _array)(spec, support, keys.get("variable"))
    if rows is not None:
        spec = _field(rows, support, source)
    (observation,) = read_observations(spec, support, output, terrain=terrain, **keys)
    if not isinstance(observation, Measured):
        raise InputError(
            f"{source} holds {observation.describe()}, but an inverse network reads the output "
            "itself. Use 'torchcal calibrate' for marks and extents."
        )
    if observation.datum_offset == "infer":
        raise InputError(
            f"An inverse network cannot infer the datum of {source}. Give datum_offset a number, "
            "or use 'torchcal calibrate'."
        )
    field = observation.shifted(output.name)
    values = np.atleast_2d(field.flat).astype(float)
    labels = pd.DataFrame(index=range(len(values))) if rows is None else rows.labels
    observed = Observed(values, field.support, labels, source)
    if isinstance(support, TimeAxis) and not timed:
        for row, step in np.argwhere(np.isnan(values))[:1]:
            raise InputError(
                f"{observed.place(row)} has a gap at value {step + 1}, and no time stamps to align "
                "it by. Add a time column (or dates as the header of rows), or fill the gap."
            )
    return [observed]


def _is_several(spec: Any, support: Support) -> bool:
    """Whether it is a list of files or fields, or a stack of maps."""
    if isinstance(spec, list | tuple):
        plain = (int, float, np.number, list, tuple)
        return not all(isinstance(item, plain) for item in spec)
    stacked = isinstance(spec, np.ndarray) and spec.shape[1:] in (support.shape, (support.size,))
    return stacked and len(spec) > 0 and not isinstance(support, TimeAxis)


def _file(path: Any, support: Support, variable: str | None) -> tuple[Rows | None, bool]:
    """A file's rows, or None for a single output, and whether it states times."""
    if is_glob(path) or not isinstance(support, TimeAxis):
        return None, True
    kind = file_kind(path)
    if kind in GAUGES:
        return None, True
    if kind != "table":
        rows = read_series_rows(path, variable)
        many = len(rows.values) > 1 or kind == "NumPy"
        return rows if many else None, kind != "NumPy"
    sheet = read_sheet(path)
    if time_columns(sheet):
        return None, True
    if variable is not None or (sheet.cells.shape[1] <= 2 and support.size > 2):
        return None, sheet.header is None and sheet.cells.shape[1] == 2
    rows = read_rows(sheet)
    return (None, False) if rows.values.shape[1] == 1 else (rows, rows.times is not None)


def _array(spec: Any, support: Support, _: str | None) -> tuple[Rows | None, bool]:
    """The same for data in memory."""
    if not isinstance(support, TimeAxis):
        return None, True
    if isinstance(spec, pd.DataFrame) and spec.shape[1] == support.size > 2:
        spec = spec.to_numpy()
    if not isinstance(spec, np.ndarray | list | tuple):
        return None, True
    try:
        values: np.ndarray = np.ma.filled(np.ma.asarray(spec, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise InputError(
            "The observation is not an array of numbers. Give rows of one length."
        ) from None
    values = np.atleast_2d(values.squeeze())
    if values.ndim > 2 or not values.size:
        raise InputError(
            f"The observation has shape {values.shape}. Give one series, or one per row."
        )
    return Rows(values, pd.DataFrame(index=range(len(values)))), False


def _field(rows: Rows, support: Support, source: str) -> Field:
    """The rows as one field with a leading axis, so that they are converted together."""
    count, length = rows.values.shape
    if rows.times is None and length != support.size:
        hint = " Put each series along a row." if count == support.size else ""
        raise InputError(
            f"{source} has series of {length} values and no time stamps, but the network was "
            f"trained on a {support.describe()}. Add times, or give {support.size} values.{hint}"
        )
    own = rows.times or TimeAxis(np.arange(length))
    return Field(rows.values, own, TimeAxis(np.arange(count)), source=source)
