"""Every way in which a table's rows may point at files: by a pattern, or as rows of one file."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations, pairwise, zip_longest
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from torchcal.core.errors import InputError
from torchcal.formats.outputs import is_glob, matching_files
from torchcal.formats.study.designs import pattern_columns, read_design
from torchcal.formats.study.schema import StudyFile
from torchcal.formats.tables.stacked import label_keys, read_stack
from torchcal.guessing.folder import FEWEST_RUNS, Folder
from torchcal.guessing.tables import Table, is_naming

_PROBES = 8  # rows looked for from the top of a table, and as many from all over it
_MOST_HOLDERS = 1000  # a cell that is in more paths than this names no run
_MOST_SPANS = 6  # cells in one path, whose every subset is a pattern to try
_MOST_SHAPES = 400  # patterns tried for one table
_NUMBERS = [re.compile(each) for each in (r"\d+", r"\d+\.\d+", r"-\d+(?:\.\d+)?")]

Shape = tuple[str, ...]  # text and columns by turns, starting and ending with text
Span = tuple[int, int, str]
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Match:
    """The runs of a `pattern`: the table's `rows` by each run's file, and `spare` files that have
    no row. Where one file holds all runs, they are called `FILE#0`, `FILE#1` and so on."""

    table: Table
    pattern: str
    rows: dict[str, int]
    spare: frozenset[str] = frozenset()
    in_order: bool = False  # whether nothing but their order pairs the rows of two files

    @property
    def stacked(self) -> bool:
        return not pattern_columns(self.pattern)

    @property
    def runs(self) -> set[str]:
        return {*self.rows, *self.spare}

    @property
    def files(self) -> set[str]:
        return {self.pattern} if self.stacked else self.runs

    @property
    def missing(self) -> int:
        return len(self.table) - len(self.rows)


def by_pattern(folder: Folder, table: Table) -> list[Match]:
    """The patterns of the table's cells that find a file for several rows.

    A table without a column of names is also tried with its rows counted from 1 and from 0, and
    must then fit the files exactly.
    """
    matches = list(_matches(folder, table, list(table.text)))
    if _can_be_numbered(table) and not any(not match.missing for match in matches):
        for first in (1, 0):
            found = _matches(folder, table.with_numbers(first), ["run"])
            matches += [match for match in found if not match.missing and not match.spare]
    return matches


def _can_be_numbered(table: Table) -> bool:
    return bool(table.varied) and not table.reordered and not any(map(is_naming, table.text))


def _matches(folder: Folder, table: Table, columns: list[str]) -> Iterator[Match]:
    cells = {name: table.cells(name) for name in columns if not re.search("[{}:!]", name)}
    spread = np.linspace(0, len(table) - 1, _PROBES).astype(int)
    votes: Counter[Shape] = Counter()
    for row in sorted({*range(min(_PROBES, len(table))), *spread}):
        own = {name: column[row] for name, column in cells.items() if column[row] != ""}
        holders = [folder.holding(cell) for cell in own.values()]
        names = sorted({name for each in holders if len(each) <= _MOST_HOLDERS for name in each})
        votes.update(sorted({shape for name in names for shape in _shapes(name, own)}))
    for shape, count in votes.most_common(_MOST_SHAPES):
        if count > 1 and (match := _match(folder, table, shape, cells)):
            yield match


def _shapes(name: str, cells: dict[str, str | float]) -> Iterator[Shape]:
    """The path with some of a row's cells replaced by their columns, in every way."""
    numbers = [(*m.span(), float(m[0])) for each in _NUMBERS for m in each.finditer(name)]
    spans: list[Span] = []
    for column, cell in cells.items():
        if isinstance(cell, str):
            edges = r"(?<!\d)" * cell[0].isdigit(), r"(?!\d)" * cell[-1].isdigit()
            found = re.finditer(re.escape(cell).join(edges), name, re.IGNORECASE)
            spans += [(*each.span(), column) for each in found]
        else:
            spans += [(start, end, column) for start, end, value in numbers if value == cell]
    spans = sorted(spans, key=lambda span: (not is_naming(span[2]), span[0] - span[1]))
    spans = sorted(spans[:_MOST_SPANS])
    for count in range(1, len(spans) + 1):
        for chosen in combinations(spans, count):
            if all(one[1] <= other[0] for one, other in pairwise(chosen)):
                parts, at = [], 0
                for start, end, column in chosen:
                    parts += [name[at:start], column]
                    at = end
                yield (*parts, name[at:])


def _match(folder: Folder, table: Table, shape: Shape, cells: dict[str, list]) -> Match | None:
    columns = shape[1::2]
    keys = list(zip(*(cells[column] for column in columns), strict=True))
    rows = {key: row for row, key in enumerate(keys)}
    if len(rows) < len(keys):
        return None
    kinds = [type(cell) for cell in keys[0]]
    expression = _joined(map(re.escape, shape[::2]), (_slot(cells[each]) for each in columns))
    files, spare, spelt = {}, set(), []
    for found in re.finditer(f"(?m)^{expression}$", folder.lines):
        key = tuple(kind(text.casefold()) for kind, text in zip(kinds, found.groups(), strict=True))
        if key in rows:
            files[rows[key]] = found[0]
            spelt.append(found.groups())
        elif str not in kinds:  # a slot for text takes in any file
            spare.add(found[0])
    if len(files) < FEWEST_RUNS:
        return None
    formats = map(_padding, zip(*spelt, strict=True))
    pattern = _joined(map(escaped, shape[::2]), map("{{{}{}}}".format, columns, formats))
    return Match(table, pattern, {name: row for row, name in files.items()}, frozenset(spare))


def _joined(texts: Iterable[str], slots: Iterable[str]) -> str:
    return "".join(text + slot for text, slot in zip_longest(texts, slots, fillvalue=""))


def _slot(cells: list[Any]) -> str:
    if not isinstance(cells[0], str):
        return r"(-?\d+(?:\.\d+)?)"
    return "(.+?)" if any("/" in cell for cell in cells) else "([^/\n]+?)"


def _padding(spelt: tuple[str, ...]) -> str:
    """The format of whole numbers that are filled with zeros."""
    width = min(map(len, spelt))
    padded = width > 1 and all(map(str.isdigit, spelt)) and any(each[0] == "0" for each in spelt)
    return f":0{width}d" if padded else ""


def escaped(text: str) -> str:
    """Text as a pattern that has no columns."""
    return text.replace("{", "{{").replace("}", "}}")


def or_depth(read: Callable[[str | None], Result], variable: str | None) -> Result:
    """`read(variable)`. If none is named and the file has several, the one called depth is read."""
    try:
        return read(variable)
    except InputError as error:
        if variable is None and "'variable'" in str(error):
            with suppress(InputError):
                return read("depth")
        raise


def by_rows(folder: Folder, name: str, tables: list[Table], variable: str | None) -> list[Match]:
    """The tables whose rows are those of the file `name`: by shared labels, or else in order."""
    matches = []
    labels = [column for table in tables for column in table.text if is_naming(column)]
    stack = or_depth(lambda each: read_stack(folder.root / name, each, labels), variable)
    runs = [f"{name}#{row}" for row in range(len(stack.labels))]
    for table in (each for each in tables if each.name != name):
        shared = {label: column for label in stack.labels if (column := table.column(label))}
        theirs = zip(*(label_keys(stack.labels[label].to_list()) for label in shared), strict=True)
        ours = zip(
            *(label_keys(table.text[each].to_list()) for each in shared.values()), strict=True
        )
        known = {key: row for row, key in enumerate(ours)}
        if shared:
            rows = {run: known[key] for run, key in zip(runs, theirs, strict=True) if key in known}
        else:
            rows = {run: row for row, run in enumerate(runs)} if len(runs) == len(table) else {}
        if len(set(rows.values())) == len(rows) >= FEWEST_RUNS:
            matches.append(Match(table, name, rows, frozenset(runs) - set(rows), not shared))
    return matches


def as_given(folder: Folder, table: Table, pattern: str, variable: str | None) -> list[Match]:
    """The runs that the study's reader finds for the user's own pattern."""
    if not pattern_columns(pattern):
        return by_rows(folder, pattern, [table], variable)
    if not all(map(table.column, pattern_columns(pattern))):
        return [
            each for each in by_pattern(folder, table) if _plain(each.pattern) == _plain(pattern)
        ]
    root = folder.root.absolute()
    paths = {"design": str(root / table.name), "outputs": f"{escaped(str(root))}/{pattern}"}
    study = StudyFile.check({"levels": [{"name": "runs"} | paths]})
    rows = {}
    with suppress(InputError):  # another table's columns may fill the pattern
        for row, path in enumerate(read_design(study, study.levels[0]).paths or []):
            if _exists(path):
                rows[path.relative_to(root).as_posix()] = row
    return [Match(table, pattern, rows)] if rows else []


def _plain(pattern: str) -> str:
    return re.sub(r"\{[^{}]+\}", "{}", pattern)


def _exists(path: Path) -> bool:
    return bool(matching_files(path)) if is_glob(path) else path.is_file()
