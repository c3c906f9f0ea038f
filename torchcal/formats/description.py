"""What is understood of a file, in words."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchcal.core.crs import crs_name, reproject
from torchcal.core.errors import InputError, listing
from torchcal.core.fields import Field
from torchcal.core.parameters import ParameterSpace
from torchcal.core.study import Level, Output
from torchcal.core.supports import Grid
from torchcal.core.units import converted, si_unit
from torchcal.formats.agencies.codings import classes_in
from torchcal.formats.agencies.gauges import GAUGES, read_records
from torchcal.formats.agencies.records import choose
from torchcal.formats.observations.keys import FileKeys, ObservationKeys
from torchcal.formats.observations.kinds import is_gap
from torchcal.formats.observations.maps import coding_of
from torchcal.formats.observations.marks import has_positions, read_marks
from torchcal.formats.outputs import file_kind, is_glob, matching_files, read, read_as_stored
from torchcal.formats.study.flaws import warn_of_tables
from torchcal.formats.study.levels import read_study
from torchcal.formats.study.schema import read_study_file
from torchcal.formats.tables.series import read_series, time_columns
from torchcal.formats.tables.sheets import Sheet, read_sheet, typed
from torchcal.formats.tables.stacked import read_stack
from torchcal.formats.text import FilePath, head_text
from torchcal.formats.vectors.kinds import VECTORS

Facts = list[tuple[str, str]]
_MOST_COLUMNS = 30
_EQUAL_AREA = "EPSG:6933"  # for the whole globe
_PREVIEW = 800  # pixels along the longer side


@dataclass(frozen=True)
class Description:
    """Labelled `facts`, and any `field` to draw. One that is `classed` is 1 if wet and 0 if dry."""

    facts: Facts
    field: Field | None = None
    classed: bool = False


def describe(
    path: FilePath, variable: str | None = None, output: str | None = None, **others: Any
) -> Description:
    """Describe an output, a table, an observation or a study file. `others` are its keys."""
    given = ObservationKeys.check({"variable": variable} | others)
    keys = FileKeys(str(path), given, given, Output(units="m"))
    if is_glob(path):
        field = read(path, variable=variable)
        return _field(field, f"{len(matching_files(path))} snapshots")
    if _is_study(path):
        return Description(_study(path, output))
    kind = file_kind(path)
    if kind in VECTORS:
        return _vectors(path, kind, keys)
    if kind in GAUGES:
        return _gauge(path, kind, keys)
    if kind == "table":
        return _table(read_sheet(path), keys)
    if kind == "NetCDF":
        stack = read_stack(path, variable)
        if len(stack.labels) > 1 and stack.field(0).support.shape:
            first = _field(stack.field(0), kind)
            runs = ("runs", f"{len(stack.labels)}; the first is described")
            return replace(first, facts=[first.facts[0], runs, *first.facts[1:]])
    field = read_as_stored(path, variable)
    return (
        _image(field, kind, keys)
        if isinstance(field.support, Grid) and field.times is None
        else _field(field, kind)
    )


def _is_study(path: FilePath) -> bool:
    if Path(path).is_dir():
        return (Path(path) / "study.yaml").is_file()
    text = head_text(path)
    return Path(path).suffix.lower() in (".yaml", ".yml") or bool(re.search(r"(?im)^levels:", text))


def _range(values: np.ndarray) -> str:
    known = values[~np.isnan(values)]
    if not known.size:
        return "no values"
    return f"{known.min():.8g} to {known.max():.8g}, mean {known.mean():.8g}"


def _field(stored: Field, form: str) -> Description:
    field = converted(stored, si_unit(stored.units))
    kind = {"time": "series", "scalar": "number"}.get(field.support.kind, "map")
    units = field.units or "not stated"
    facts = [
        ("format", form),
        ("kind", kind + (" through time" if field.times else "")),
        ("name", field.name or ""),
        ("shape", " x ".join(map(str, field.values.shape)) or "1"),
        ("support", field.support.describe()),
        ("times", field.times.describe() if field.times else ""),
        ("units", units + (f" (stored as {stored.units})" if stored.units != field.units else "")),
        ("range", _range(field.values)),
        ("missing", f"{np.isnan(field.values).sum()} of {field.values.size} cells"),
        ("terrain", "" if field.terrain is None else _range(field.terrain)),
    ]
    return Description([fact for fact in facts if fact[1]], field)


def _image(field: Field, form: str, keys: FileKeys) -> Description:
    """A raster as an extent, if calibration would take it for one, and else as a map."""
    classes = classes_in(field.values[~is_gap(field.values)])
    try:
        coding = coding_of(field, classes, keys)
    except InputError as error:  # it may still serve as a run's output
        described = _field(field, form)
        return replace(described, facts=[*described.facts, ("as an observation", str(error))])
    if coding is None:
        return _field(field, form)
    values = coding.apply(field.values)
    wet, dry = (values == 1).sum(), (values == 0).sum()
    facts = [
        ("format", form),
        ("kind", "wet/dry extent"),
        ("name", field.name or ""),
        ("support", field.support.describe()),
        ("classes", coding.describe(classes)),
        ("pixels", f"{wet} wet, {dry} dry, {values.size - wet - dry} without data"),
    ]
    drawn = replace(field, values=values, units=None)
    return Description([fact for fact in facts if fact[1]], drawn, classed=True)


def _table(sheet: Sheet, keys: FileKeys) -> Description:
    variable, (rows, columns) = keys.get("variable"), sheet.cells.shape
    facts = [("format", "table"), ("shape", f"{rows} rows x {columns} columns")]
    if sheet.header is None:
        return _field(read_series(sheet, variable), "table without a header")
    try:
        if has_positions(sheet):
            return Description(facts + _marks(sheet, keys, None))
        if time_columns(sheet) or variable is not None or columns == 1:
            return _field(read_series(sheet, variable, keys.get("date_format")), "table")
    except InputError as error:  # it may still serve as a design, or with a key
        facts.append(("as an observation", str(error)))
    table = typed(sheet.frame())
    facts += [(f"column {name}", _column(table[name])) for name in table.columns[:_MOST_COLUMNS]]
    if columns > _MOST_COLUMNS:
        facts.append(("other columns", listing(table.columns[_MOST_COLUMNS:])))
    return Description(facts)


def _column(column: pd.Series) -> str:
    if not pd.api.types.is_numeric_dtype(column):
        return f"text: {listing(column.unique(), 5)}"
    missing = int(column.isna().sum())
    return _range(column.to_numpy(dtype=float)) + (f", {missing} missing" if missing else "")


def _marks(sheet: Sheet, keys: FileKeys, crs: str | None) -> Facts:
    marks = read_marks(sheet, keys, None, crs)
    facts = [
        ("kind", marks.describe()),
        ("rows", f"{len(sheet.lines)}, of which {marks.values.size} can be used"),
        ("x", _range(marks.points[:, 0])),
        ("y", _range(marks.points[:, 1])),
        ("units", "m"),
        ("range", _range(marks.values)),
    ]
    return facts if marks.sd is None else [*facts, ("sd", _range(np.asarray(marks.sd)))]


def _gauge(path: FilePath, form: str, keys: FileKeys) -> Description:
    records = [record for record in read_records(path) if record.filled]
    record = choose(records, keys.get("variable"), Output("flow"), keys.source)
    described = _field(record.field(keys.source, keys.get("date_format")), form)
    others = listing((each.label for each in records if each is not record), _MOST_COLUMNS)
    facts = [("series", record.label), ("other series", others)]
    return replace(described, facts=described.facts + [fact for fact in facts if fact[1]])


def _vectors(path: FilePath, form: str, keys: FileKeys) -> Description:
    import shapely

    from torchcal.formats.observations.outlines import Outline, covered, located, read_vectors
    from torchcal.formats.vectors.layers import merged

    unclear: Facts = []
    try:
        found = read_vectors(path, keys)
    except InputError as error:  # polygons of several classes can still be shown together
        unclear = [("as an observation", str(error))]
        found = read_vectors(path, replace(keys, own=keys.own.model_copy(update={"where": {}})))
    if not isinstance(found, Outline):
        return Description([("format", form), *_marks(found.points(), keys, found.crs)])
    flood = located(found.flood, keys, keys.own.crs)
    west, south, east, north = shapely.total_bounds(flood.polygons).tolist()
    whole = merged(flood.polygons)
    if flood.crs:
        whole = shapely.transform(whole, lambda points: reproject(points, flood.crs, _EQUAL_AREA))
    facts = [
        ("format", form),
        ("kind", f"flood outline of {len(flood.polygons)} polygons in {crs_name(flood.crs)}"),
        ("x", f"{west:.8g} to {east:.8g}"),
        ("y", f"{south:.8g} to {north:.8g}"),
        ("flooded", f"{whole.area / 1e6:.4g} km2" if flood.crs else f"{whole.area:.6g} units2"),
        *unclear,
    ]
    columns = list(flood.table.items())[:_MOST_COLUMNS]
    facts += [(f"column {name}", listing(column.unique(), 5)) for name, column in columns]
    if not whole.area:
        return Description(facts)
    cell = max(east - west, north - south) / _PREVIEW
    rows, across = (int(side / cell) + 1 for side in (north - south, east - west))
    grid = Grid.north_up(rows, across, west=west, north=north, cell=cell, crs=flood.crs)
    return Description(facts, Field(covered([flood], grid), grid), classed=True)


def space_facts(space: ParameterSpace) -> Facts:
    """A line for each parameter, and one for the mixture."""
    facts = [
        (
            f"parameter {each.name}",
            f"{each.describe()}, {each.prior.kind} prior{', log scale' * each.log}",
        )
        for each in space
    ]
    return [*facts, ("mixture", ", ".join(space.mixture))] if space.mixture else facts


def _study(path: FilePath, output: str | None) -> Facts:
    file = read_study_file(path)
    facts = [("kind", "study"), *space_facts(file.space)]
    names: list[str | None] = [output] if output is not None else [*file.outputs] or [None]
    for name in names:
        study = file.picked(name)
        about = study.output.model_dump(exclude_none=True)
        facts.append(("output", ", ".join(f"{key} {value}" for key, value in about.items())))
        for entry in study.levels:
            if study.pattern(entry) is None:
                text = "does not write it"
            elif not study.resolve(entry.design).exists() and entry.runs:
                text = f"{entry.runs} runs, not designed yet"
            else:
                text = _level(read_study(path, levels=[entry.name], output=name).fine)
            absent = f"; without {', '.join(entry.absent)}" if entry.absent else ""
            facts.append((f"level {entry.name}", text + absent))
    warn_of_tables(file.picked(names[0]))
    return facts


def _level(level: Level) -> str:
    times = level.field(0).times
    parts = [f"{len(level)} runs", level.support.describe()]
    parts += [f"{times.size} snapshots"] if times else []
    parts += [] if level.terrain is None else ["with terrain"]
    return "; ".join(parts)
