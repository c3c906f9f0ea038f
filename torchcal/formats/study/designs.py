"""A level's design table, and the output file that each of its rows points at."""

import re
from dataclasses import dataclass
from pathlib import Path
from string import Formatter

import numpy as np
import pandas as pd

from torchcal.core.errors import InputError
from torchcal.core.names import spellings
from torchcal.core.parameters import ParameterSpace
from torchcal.core.study import full_design
from torchcal.formats.study.schema import LevelEntry, StudyFile
from torchcal.formats.tables.sheets import find_column, read_sheet, typed


@dataclass(frozen=True)
class Design:
    """A checked design: its `table`, the same as typed `text`, and `settings (runs, parameters)`.

    `paths` has each run's output, or is None if one file holds them all. The parameters that are
    `absent` from the level are a constant in `table` and `settings`.
    """

    table: pd.DataFrame
    text: pd.DataFrame
    settings: np.ndarray
    paths: list[Path] | None
    source: str
    space: ParameterSpace
    absent: tuple[str, ...]

    def settings_of(self, row: int) -> dict[str, float]:
        """One run's settings by name, without the absent ones."""
        pairs = zip(self.space, self.settings[row].tolist(), strict=True)
        return {p.name: value for p, value in pairs if p.name not in self.absent}


def read_design(study: StudyFile, level: LevelEntry) -> Design:
    """Read a level's design table. Its runs need not exist."""
    path = study.resolve(level.design)
    if not path.is_file():
        raise InputError(
            f"{path}, the design of level '{level.name}' in {study.path}, does not exist. "
            "Correct the path, or make it with 'torchcal design'."
        )
    source, space = str(path), study.space
    text = read_sheet(path, [*space.names, *pattern_columns(level.outputs)]).frame()
    if text.empty:
        raise InputError(f"{path} has no runs. Add a row for each run.")
    table, coarse = typed(text), level.name != study.levels[-1].name
    for category in (parameter for parameter in space if parameter.choices):
        columns = spellings(category.name, text.columns, space.names)
        table[columns] = text[columns].to_numpy()  # in a file, a number is never an index
    table, absent = full_design(space, table, source, level.absent, coarse)
    settings = space.matrix(table, source)
    if not pattern_columns(level.outputs):
        return Design(table, text, settings, None, source, space, absent)
    paths = [study.resolve(name) for name in fill_pattern(level.outputs, text, source)]
    owners: dict[Path, int] = {}
    for row, output in enumerate(paths):
        first = owners.setdefault(output, row)
        if not np.array_equal(settings[first], settings[row]):
            raise InputError(
                f"{path}, rows {first + 1} and {row + 1} have different settings but the same "
                f"output, {output}. Give each run a name of its own."
            )
    return Design(table, text, settings, paths, source, space, absent)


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
            column = find_column(table.columns, name, f"{source}, for the pattern '{pattern}',")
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
