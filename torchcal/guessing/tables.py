"""The tables that may be designs, and which of their columns are parameters."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from torchcal.core.errors import InputError
from torchcal.core.names import spellings
from torchcal.formats.observations.marks import has_positions
from torchcal.formats.tables.cells import MISSING, is_date, to_numbers
from torchcal.formats.tables.sheets import read_sheet
from torchcal.guessing.folder import FEWEST_RUNS, Folder
from torchcal.guessing.names import DESIGN, any_of, own_tokens, tokens

TABLE = re.compile(r"(?i)\.(csv|tsv|txt|tab|dat|xls[xm]?)(\.gz)?$")
NAMES_RUNS = "names the runs"  # the one reason against a column that needs no second look
MOST_TABLES = 100  # each is read, and tried against the files
_MOST_COLUMNS = 200  # a wider table is of outputs
_MOST_BYTES = 2**26  # 100,000 runs of 30 parameters with every digit
_RUNS_PER_CHOICE = 3  # text that repeats less often is a label

_NAMING = any_of(
    "run id name event member sample case label sim simulation scenario plan job trial index idx "
    "no nr num number realisation realization iteration file filename folder dir directory path"
)
_RESULTS = any_of(
    "seed status exit note notes comment comments timestamp runtime walltime elapsed cpu "
    "rmse mae mse nse kge csi score likelihood loglik result results"
)
_SUMMARIES, _FLOODED = any_of("peak max mean final flood flooded"), any_of("depth area extent")
# These may be part of a parameter's name, as in bed_error.
_RECORDS = _NAMING | any_of(
    "group batch replicate state description author user host node date started finished cost "
    "error mass balance output outputs time wall sec seconds"
)


@dataclass(frozen=True, eq=False)
class Table:
    """A table's `text`, under its `name` in the folder. A `numbered` one got its first column
    here, as the file has none that names the runs. A `reordered` one has row numbers out of order.
    """

    name: str
    text: pd.DataFrame
    numbered: bool = False
    reordered: bool = False

    def __len__(self) -> int:
        return len(self.text)

    @property
    def called_design(self) -> bool:
        return bool(own_tokens(self.name) & DESIGN)

    @cached_property
    def numbers(self) -> dict[str, np.ndarray]:
        """The columns that are mostly numbers, with NaN for the other cells."""
        columns = {str(name): to_numbers(cells)[0] for name, cells in self.text.items()}
        return {name: each for name, each in columns.items() if np.isfinite(each).mean() > 0.5}

    def cells(self, column: str) -> list[str] | list[float]:
        """A column in a form in which `7`, `007` and `7.0` are equal, as are `a\\R7` and `a/r7`."""
        if column in self.numbers and np.isfinite(self.numbers[column]).all():
            return self.numbers[column].tolist()
        return [cell.casefold().replace("\\", "/") for cell in self.text[column]]

    @cached_property
    def labels(self) -> dict[str, str]:
        """The columns that are no parameters, and why not."""
        reasons = {column: self._label(column) for column in self.text}
        return {column: reason for column, reason in reasons.items() if reason}

    @property
    def varied(self) -> list[str]:
        return [column for column in self.text if column not in self.labels]

    def _label(self, column: str) -> str | None:
        cells, rows = self.cells(column), len(self)
        distinct = set(cells) - MISSING
        values = self.numbers.get(column)
        whole = values is None or not (values > np.floor(values)).any()
        if whole and is_naming(column):
            return NAMES_RUNS if len(distinct) == rows else "is called like a label"
        words = {word for word in tokens(column) if len(word) > 1}
        measured = words & _SUMMARIES and words & _FLOODED
        if measured or words & _RESULTS or set() < words <= _RECORDS:
            return "is called like a result or a record"
        if len(distinct) < 2:
            return "never changes"
        if values is None:
            repeated = len(distinct) * _RUNS_PER_CHOICE <= rows and not MISSING & set(cells)
            return None if repeated and not is_date(str(cells[0])) else "is text"
        counted = whole and len(distinct) == rows and values.max() - values.min() == rows - 1
        return "counts the rows" if counted and values.min() in (0, 1) else None

    def with_numbers(self, first: int) -> "Table":
        """With a first column `run` that counts from `first`."""
        text = self.text.copy()
        text.insert(0, "run", [str(first + row) for row in range(len(self))])
        return Table(self.name, text, numbered=True)

    def column(self, name: str) -> str | None:
        """The column that the study's reader would take for a parameter of this name."""
        return next(iter(spellings(name, self.text.columns)), None)


def is_naming(column: str) -> bool:
    """Whether a column is called like one that names runs: `Run`, `sim_id`, `#`."""
    return column.strip() == "#" or set() < tokens(column) <= _NAMING


def read_table(folder: Folder, name: str) -> Table:
    """A table that the user says is a design."""
    sheet = read_sheet(folder.root / name)
    return Table(name, sheet.frame(), reordered=sheet.reordered)


def table_names(folder: Folder) -> list[str]:
    """The files that may be tables, those called designs first."""
    names = [name for name in folder.names if TABLE.search(name)]
    many = {name for each in folder.series.values() if len(each) > 20 for name in each}
    names = [name for name in names if name not in many]  # those are a file per run
    return sorted(names, key=lambda name: not tokens(name) & DESIGN)[:MOST_TABLES]


def find_tables(folder: Folder) -> tuple[list[Table], list[str]]:
    """The tables that may be designs, and why those that are called so cannot be read."""
    tables, problems = [], []
    for name in table_names(folder):
        called = own_tokens(name) & DESIGN
        if (folder.root / name).stat().st_size > _MOST_BYTES and not called:
            continue
        try:
            sheet = read_sheet(folder.root / name)
            if sheet.cells.shape[1] > _MOST_COLUMNS or (has_positions(sheet) and not called):
                continue
            if len(sheet.lines) >= FEWEST_RUNS:
                tables.append(Table(name, sheet.frame(), reordered=sheet.reordered))
        except InputError as error:
            problems += [str(error)] if called else []
    return tables, problems
