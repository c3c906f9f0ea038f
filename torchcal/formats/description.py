"""What is understood of a file, in words."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from torchcal.core.errors import InputError, listing
from torchcal.core.fields import Field
from torchcal.core.parameters import ParameterSpace
from torchcal.core.study import Output
from torchcal.core.supports import Grid
from torchcal.core.units import converted, si_unit
from torchcal.formats.observations.keys import FileKeys, ObservationKeys
from torchcal.formats.observations.kinds import is_wet_dry
from torchcal.formats.observations.marks import has_positions, read_marks
from torchcal.formats.outputs import file_kind, is_glob, matching_files, read, read_as_stored
from torchcal.formats.study.levels import read_study
from torchcal.formats.study.schema import read_study_file
from torchcal.formats.tables.series import read_series, time_columns
from torchcal.formats.tables.sheets import Sheet, read_sheet, typed
from torchcal.formats.tables.stacked import read_stack
from torchcal.formats.text import FilePath, marked_encoding, read_head
from torchcal.formats.vectors.geojson import read_points

Facts = list[tuple[str, str]]
_MOST_COLUMNS = 30


@dataclass(frozen=True)
class Description:
    """Labelled `facts`, and the `field` to draw, if the file holds one."""

    facts: Facts
    field: Field | None = None


def describe(path: FilePath, variable: str | None = None) -> Description:
    """Describe an output, a table, an observation or a study file."""
    if is_glob(path):
        field = read(path, variable=variable)
        return _field(field, f"{len(matching_files(path))} snapshots")
    if _is_study(path):
        return Description(_study(path))
    kind = file_kind(path)
    if kind == "GeoJSON":
        sheet, crs = read_points(path)
        return Description([("format", kind), *_marks(sheet, variable, crs)])
    if kind == "table":
        return _table(read_sheet(path), variable)
    if kind == "NetCDF":
        stack = read_stack(path, variable)
        if len(stack.labels) > 1 and stack.field(0).support.shape:
            first = _field(stack.field(0), kind)
            runs = ("runs", f"{len(stack.labels)}; the first is described")
            return replace(first, facts=[first.facts[0], runs, *first.facts[1:]])
    return _field(read_as_stored(path, variable), kind)


def _is_study(path: FilePath) -> bool:
    if Path(path).is_dir():
        return (Path(path) / "study.yaml").is_file()
    head = read_head(path)
    text = head.decode(marked_encoding(head) or "latin-1", errors="ignore")
    return Path(path).suffix.lower() in (".yaml", ".yml") or bool(re.search(r"(?im)^levels:", text))


def _range(values: np.ndarray) -> str:
    known = values[~np.isnan(values)]
    if not known.size:
        return "no values"
    return f"{known.min():.8g} to {known.max():.8g}, mean {known.mean():.8g}"


def _field(stored: Field, form: str) -> Description:
    field = converted(stored, si_unit(stored.units))
    kind = {"time": "series", "scalar": "number"}.get(field.support.kind, "map")
    if isinstance(field.support, Grid) and field.times is None and is_wet_dry(field.values):
        kind = "wet/dry extent"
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


def _table(sheet: Sheet, variable: str | None) -> Description:
    rows, columns = sheet.cells.shape
    facts = [("format", "table"), ("shape", f"{rows} rows x {columns} columns")]
    if sheet.header is None:
        return _field(read_series(sheet, variable), "table without a header")
    try:
        if has_positions(sheet):
            return Description(facts + _marks(sheet, variable, None))
        if time_columns(sheet) or variable is not None or columns == 1:
            return _field(read_series(sheet, variable), "table")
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


def _marks(sheet: Sheet, variable: str | None, crs: str | None) -> Facts:
    keys = ObservationKeys(variable=variable)
    marks = read_marks(sheet, FileKeys(sheet.source, keys, keys, Output(units="m")), None, crs)
    facts = [
        ("kind", marks.describe()),
        ("x", _range(marks.points[:, 0])),
        ("y", _range(marks.points[:, 1])),
        ("units", "m"),
        ("range", _range(marks.values)),
    ]
    return facts if marks.sd is None else [*facts, ("sd", _range(np.asarray(marks.sd)))]


def space_facts(space: ParameterSpace) -> Facts:
    """A line for each parameter, and one for the mixture."""
    facts = [
        (
            f"parameter {each.name}",
            f"{each.low:g} to {each.high:g}, {each.prior.kind} prior{', log scale' * each.log}",
        )
        for each in space
    ]
    return [*facts, ("mixture", ", ".join(space.mixture))] if space.mixture else facts


def _study(path: FilePath) -> Facts:
    study = read_study_file(path)
    output = study.output.model_dump(exclude_none=True)
    facts = [
        ("kind", "study"),
        *space_facts(study.space),
        ("output", ", ".join(f"{key} {value}" for key, value in output.items())),
    ]
    for entry in study.levels:
        if not study.resolve(entry.design).exists() and entry.runs:
            facts.append((f"level {entry.name}", f"{entry.runs} runs, not designed yet"))
            continue
        level = read_study(path, levels=[entry.name]).fine
        times = level.field(0).times
        parts = [f"{len(level)} runs", level.support.describe()]
        parts += [f"{times.size} snapshots"] if times else []
        parts += [] if level.terrain is None else ["with terrain"]
        facts.append((f"level {entry.name}", "; ".join(parts)))
    return facts
