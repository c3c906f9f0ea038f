"""What the runs hold: its name, units and bound."""

from typing import Any

import numpy as np

from torchcal.core.errors import InputError, listing
from torchcal.core.units import known_unit, si_unit, unit_in, words
from torchcal.formats.outputs import file_kind
from torchcal.formats.tables.cells import is_date, is_number
from torchcal.formats.tables.sheets import read_sheet
from torchcal.guessing.draft import Draft
from torchcal.guessing.folder import Folder
from torchcal.guessing.levels import Runs, sample
from torchcal.guessing.names import FLOW, Quantity, quantity, tokens
from torchcal.guessing.tables import is_naming

_DEPTHS = (Quantity.DEPTH, Quantity.SNAPSHOTS)


def guess_output(draft: Draft, folder: Folder, levels: list[Runs]) -> None:
    """Depths get `lower: 0`, and `fill: 0` if their files mark dry cells as having no data."""
    fine, checks = levels[-1], draft.checks["output"]
    called = _column(folder, fine) or fine.field.name or ""
    fields = [sample(folder, runs.match, runs.variable) for runs in levels]
    held = [_held(runs, level) for runs, level in zip(levels, draft.levels, strict=True)]
    kind = held[-1] if quantity(called) in (Quantity.UNKNOWN, fine.stated) else quantity(called)
    if Quantity.ELEVATION in held and set(held) & set(_DEPTHS):
        raise _no_depths(folder, levels[held.index(Quantity.ELEVATION)], "other levels hold depths")
    stem = fine.match.pattern.rpartition("/")[2]
    units = si_unit(fine.field.units) or unit_in(called) or _unit_in_name(stem)
    output: dict[str, Any] = {"name": fine.variable or fine.field.name or "output"}
    if kind in _DEPTHS:
        output = {"name": "depth", "units": units or "m", "lower": 0}
    elif kind is Quantity.ELEVATION:
        output = {"name": "elevation", "units": units or "m"}
    elif (tokens(called) | tokens(stem)) & FLOW and not fine.mapped:
        output = {"name": "flow", "units": units or "m3/s"}
    else:
        output |= {"units": units} if units else {}
        checks.append("Give the output a 'name' and 'units', and 'lower: 0' if it is a depth.")
    if fine.stated is Quantity.UNKNOWN and fine.quantity is Quantity.DEPTH:
        checks.append("The runs are taken as depths, since they have cells at 0 and none below.")
    if "units" in output and not units:
        checks.append(f"The runs state no units; {output['units']} is assumed.")
    if not fine.mapped and all((field.values > 0).all() for field in fields[-1]):
        checks.append("Add 'transform: log' if its errors grow with its size, as a flow's do.")
    for runs, some in zip(levels, fields, strict=True):
        gaps = [np.isnan(each.values) for each in some if each.support.shape == runs.support.shape]
        if not runs.mapped or all(np.array_equal(gaps[0], each) for each in gaps):
            continue
        if kind is Quantity.ELEVATION:
            raise _no_depths(folder, runs, "their dry cells have no data")
        if runs.field.name != "elevation" and "fill" not in output:
            output["fill"] = 0
            checks.append(
                "Cells without data differ between runs, so 'fill' takes them as dry."
                + " That is wrong for water elevations: give depths instead."
                * (kind not in _DEPTHS)
            )
    draft.output = output | ({"variable": fine.variable} if fine.variable else {})


def _held(runs: Runs, level: dict[str, Any]) -> Quantity:
    """The reader turns LISFLOOD-FP's elevations into depths over a level's terrain."""
    lowered = runs.field.name == "elevation" and "terrain" in level and not runs.variable
    return Quantity.DEPTH if lowered else runs.quantity


def _no_depths(folder: Folder, runs: Runs, trouble: str) -> InputError:
    ground = ", or their ground with the key 'terrain'" * (runs.field.name == "elevation")
    return InputError(
        f"{folder.root / runs.match.pattern} holds water elevations, and {trouble}. Name files of "
        f"depths with the key 'outputs'{ground}."
    )


def _unit_in_name(name: str) -> str | None:
    """As in `depth_ft_{run}.tif`. After a number, as in `depth_5ft`, it is a cell's size."""
    parts = [each for each in words(name)[1:] if each != "in" and len(each) > 1]
    return next(filter(None, map(known_unit, parts)), None)


def _column(folder: Folder, runs: Runs) -> str | None:
    """The name of the one column of a table with a row per run; None for a series."""
    path = folder.root / runs.match.pattern
    if runs.variable or not runs.match.stacked or file_kind(path) != "table":
        return runs.variable
    header = read_sheet(path).header or []
    names = [name for name in header if not (is_naming(name) or runs.match.table.column(name))]
    stems = {frozenset(filter(str.isalpha, tokens(name))) for name in names}
    if len(stems) > 1 and not all(is_date(name) or is_number(name) for name in names):
        raise InputError(
            f"{path} has several outputs: {listing(names)}. Pick one with the key 'variable'."
        )
    return names[0] if len(names) == 1 else None
