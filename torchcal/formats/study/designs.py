"""A level's design table, and the output file that each of its rows points at."""

import re
from dataclasses import dataclass
from itertools import islice, product
from os.path import lexists
from pathlib import Path
from string import Formatter

import numpy as np
import pandas as pd

from torchcal.core.absent import full_design
from torchcal.core.errors import InputError
from torchcal.core.names import spellings
from torchcal.core.parameter import Parameter
from torchcal.core.parameters import ParameterSpace
from torchcal.formats.outputs import is_glob, matching_files
from torchcal.formats.study.schema import LevelEntry, StudyFile
from torchcal.formats.tables.cells import to_numbers
from torchcal.formats.tables.sheets import find_column, read_sheet, typed

_NUMBER_FORMS = ("g", *(f"0{width}.0f" for width in range(1, 7)), *(f".{n}f" for n in range(1, 7)))
# Few enough rows and spellings that a design whose runs are all still to make is read at once.
_TRIED, _MOST_WAYS = 8, 200


@dataclass(frozen=True)
class Design:
    """A checked design: its `table`, the same as typed `text`, and `settings (runs, parameters)`.

    `paths` has each run's output, or is None if one file holds them all. `files` has the same for
    each of the level's patterns. The parameters that are `absent` from the level are a constant in
    `table` and `settings`.
    """

    table: pd.DataFrame
    text: pd.DataFrame
    settings: np.ndarray
    paths: list[Path] | None
    files: dict[str, list[Path] | None]
    source: str
    space: ParameterSpace
    absent: tuple[str, ...]

    def settings_of(self, row: int) -> dict[str, float | str]:
        """One run's settings by name, with categories as text, and without the absent ones."""
        pairs = zip(self.space, self.settings[row].tolist(), strict=True)
        return {p.name: p.label(value) for p, value in pairs if p.name not in self.absent}


def read_design(study: StudyFile, level: LevelEntry) -> Design:
    """Read a level's design table. Its runs need not exist."""
    path = study.resolve(level.design)
    if not path.is_file():
        raise InputError(
            f"{path}, the design of level '{level.name}' in {study.path}, does not exist. "
            "Correct the path, or make it with 'torchcal design'."
        )
    source, space = str(path), study.space
    expected = [*study.space_of(level).names, *pattern_columns(level.outputs)]
    text = read_sheet(path, expected).frame()
    if text.empty:
        raise InputError(f"{path} has no runs. Add a row for each run.")
    table, coarse = typed(text), level.name != study.levels[-1].name
    for category in (parameter for parameter in space if parameter.choices):
        for column in spellings(category.name, text.columns, space.names):
            table[column] = text[column].to_list()  # in a file, a number is never an index
    table, absent = full_design(space, table, source, level.absent, coarse)
    settings = space.matrix(table, source)
    for name in (name for name in space.names if name not in absent):
        text = text.rename(columns=dict.fromkeys(spellings(name, text.columns, space.names), name))
    files: dict[str, list[Path] | None] = dict.fromkeys([level.outputs, *level.files.values()])
    spelt = {each: _as_in_files(study, each, text, source) for each in files}
    for pattern in filter(pattern_columns, files):
        names = fill_pattern(pattern, spelt[pattern], source)
        files[pattern] = paths = [study.resolve(name) for name in names]
        _check_apart(paths, settings, source)
    text = spelt[level.outputs]
    return Design(table, text, settings, files[level.outputs], files, source, space, absent)


def _check_apart(paths: list[Path], settings: np.ndarray, source: str) -> None:
    owners: dict[Path, int] = {}
    for row, output in enumerate(paths):
        first = owners.setdefault(output, row)
        if not np.array_equal(settings[first], settings[row]):
            raise InputError(
                f"{source}, rows {first + 1} and {row + 1} have different settings but the same "
                f"output, {output}. Give each run a name of its own."
            )


def _as_in_files(study: StudyFile, pattern: str, text: pd.DataFrame, source: str) -> pd.DataFrame:
    """The table with the cells of a pattern spelt as the runs' files spell them.

    Spreadsheets and scripts turn 7 into `7.0`, and `007` into 7. A row whose file exists as typed
    keeps its cells; the others share the one spelling that finds the most files.
    """

    def found(table: pd.DataFrame) -> np.ndarray:
        paths = map(study.resolve, fill_pattern(pattern, table, source))
        return np.array([bool(matching_files(p)) if is_glob(p) else lexists(p) for p in paths])

    plain = [name for _, name, spec, _ in _parts(pattern) if name is not None and not spec]
    if not plain or (there := found(text)).all():
        return text
    columns = list(dict.fromkeys(_column(text, name, pattern, source) for name in plain))
    parameters, lost = {p.name: p for p in study.space}, np.flatnonzero(~there)
    ways = [_spellings(text[column].to_list(), parameters.get(column)) for column in columns]
    tried = np.union1d(lost[:_TRIED], lost[:: len(lost) // _TRIED + 1])
    best, most, cells = text, -1, text[columns].to_numpy()
    for way in islice(product(*ways), _MOST_WAYS):
        table, spelt = text.copy(), np.array(way, dtype=object).T
        table[columns] = np.where(there[:, None], cells, spelt)
        # A spelling that the files at hand contradict would take some other series for the runs.
        fits = most < 0 or (spelt == cells)[there].all()
        if fits and (count := found(table.iloc[tried]).sum()) > most:
            best, most = table, count
    return best


def _spellings(cells: list[str], parameter: Parameter | None) -> list[tuple[str, ...]]:
    """The ways to write a column that keep its values apart. New runs get the first."""
    numbers, ways = to_numbers(cells)[0], [cells]
    if (abs(numbers) < 1e15).all():
        for form in _NUMBER_FORMS:
            way = [format(number, form) for number in numbers]
            ways += [way] if np.array_equal(to_numbers(way)[0], numbers) else []
        if not (numbers % 1).any() and (parameter is None or parameter.integer):
            pairs = zip(cells, numbers, strict=True)
            ways.insert(0, [cell if cell.isdigit() else f"{n:.0f}" for cell, n in pairs])
    ways += [[cell.lower() for cell in cells], [cell.upper() for cell in cells]]
    if parameter is not None and parameter.choices:
        indices = parameter.numbers(pd.Series(cells, dtype=object))
        if np.isfinite(indices).all():  # a level that lacks it may have anything there
            ways.insert(0, [str(parameter.label(index)) for index in indices])
    apart = [way for way in ways if parameter or len(set(way)) == len(set(cells))]
    return list(dict.fromkeys(map(tuple, apart)))


def _column(table: pd.DataFrame, name: str, pattern: str, source: str) -> str:
    return find_column(table.columns, name, f"{source}, for the pattern '{pattern}',")


def _parts(pattern: str) -> list[tuple[str, str | None, str | None, str | None]]:
    try:
        return list(Formatter().parse(pattern))
    except ValueError as error:
        raise InputError(
            f"The outputs pattern '{pattern}' is not valid: {error}. Write a column as {{run}}."
        ) from None


def pattern_columns(pattern: str) -> list[str]:
    """The design columns that a pattern such as `runs/{run:03d}.asc` uses."""
    return [name for _, name, _, _ in _parts(pattern) if name is not None]


def fill_pattern(pattern: str, table: pd.DataFrame, source: str = "the design") -> list[str]:
    """The pattern filled from each row. A cell's text is used as it is, unless it is formatted."""
    names = [""] * len(table)
    for literal, name, spec, _ in _parts(pattern):
        cells = [""] * len(table)
        if name is not None:
            column = _column(table, name, pattern, source)
            cells = [
                _formatted(str(cell), spec or "", f"{source}, row {row + 1}: {column}")
                for row, cell in enumerate(table[column])
            ]
        names = [start + literal + cell for start, cell in zip(names, cells, strict=True)]
    return names


def _formatted(cell: str, spec: str, place: str) -> str:
    if not cell:
        raise InputError(f"{place} is empty, but the outputs pattern needs it. Fill it in.")
    try:
        if re.search(r"\d{3}", spec.lstrip("0")):
            raise ValueError(spec)
        if not spec or spec.endswith("s"):
            return format(cell, spec)
        number = float(cell)
        return format(
            int(number) if number.is_integer() and spec[-1] in "d0123456789" else number, spec
        )
    except ValueError:
        raise InputError(
            f"{place} = '{cell}' does not fit the format '{spec}' of the outputs pattern. "
            "Correct one of them."
        ) from None
