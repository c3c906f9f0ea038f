"""Tables, however they were saved: any separator, decimal mark or encoding, or as `.xlsx`."""

import csv
import datetime
import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from torchcal.core.checks import find_name
from torchcal.core.errors import InputError, note
from torchcal.core.names import spellings
from torchcal.formats.atomic import atomic_file
from torchcal.formats.locking import exclusive
from torchcal.formats.rasters.arrays import zip_members
from torchcal.formats.tables.cells import MISSING, is_number, plain_numbers, to_numbers
from torchcal.formats.tables.headers import SAMPLE, Lines, is_data, split_header, widened
from torchcal.formats.text import (
    MAX_TEXT_BYTES,
    FilePath,
    check_size,
    damaged,
    read_bytes,
    read_head,
    read_text,
)

_FORMULA = re.compile(r"'*[=+\-@\t\r]")


@dataclass(frozen=True)
class Sheet:
    """A table's text: `cells (rows, columns)`, the line each row is on, and its header if any.

    It is `reordered` if it had a column of row numbers, and they did not increase.
    """

    cells: np.ndarray
    lines: list[int]
    header: list[str] | None
    source: str
    reordered: bool = False

    def frame(self) -> pd.DataFrame:
        """The text by column name, indexed by line."""
        if self.header is None:
            raise InputError(
                f"{self.source} has no header above line {self.lines[0]}. Add a row that names "
                "every column."
            )
        names = [name or f"column {index + 1}" for index, name in enumerate(self.header)]
        for name, count in Counter(names).items():
            if count > 1:
                raise InputError(f"{self.source} has {count} columns named '{name}'. Rename one.")
        return pd.DataFrame(self.cells, index=self.lines, columns=names, dtype=object)


def read_table(path: FilePath) -> pd.DataFrame:
    """A table with a header. Columns of numbers become numbers; labels such as `007` stay text."""
    return typed(read_sheet(path).frame())


def sheet_of(frame: pd.DataFrame, source: str) -> Sheet:
    """A table in memory, as if it had been read from a file."""
    cells = frame.astype(object).where(frame.notna(), None).map(_cell_text)
    header = [str(name) for name in frame.columns]
    return Sheet(cells.to_numpy(dtype=object), list(range(1, len(frame) + 1)), header, source)


def typed(text: pd.DataFrame) -> pd.DataFrame:
    """A table of text with its columns of numbers converted, and rows counted from zero."""
    columns: dict[str, object] = {}
    for name, column in text.items():
        values, wrong = to_numbers(column)
        if wrong.any() or any(re.fullmatch(r"0\d+|\d{16,}", cell) for cell in column):
            columns[str(name)] = column.to_list()
        else:
            whole = all(re.fullmatch(r"[-+]?\d{1,15}", cell) for cell in column)
            columns[str(name)] = values.astype(int) if whole else values
    return pd.DataFrame(columns)


def find_column(columns: Iterable[object], name: str, source: str) -> str:
    """The column with this name, in any letter case and with any gaps between its words."""
    names = [str(column) for column in columns]
    found = spellings(name, names, units=False)
    return (
        found[0] if len(found) == 1 else find_name(name, names, f"{source} needs one column named")
    )


def write_table(frame: pd.DataFrame, path: FilePath) -> None:
    """Write UTF-8 CSV with every digit, or a workbook if the name ends in `.xlsx`.

    Text that a spreadsheet would run as a formula gets a leading `'`, which reading removes.
    """

    def inert(cell: object) -> object:
        risky = isinstance(cell, str) and _FORMULA.match(cell) and not is_number(cell)
        return f"'{cell}" if risky else cell

    safe = frame.astype(object).map(inert).rename(columns=inert)
    with atomic_file(path) as temporary:
        if Path(path).suffix.lower() == ".xlsx":
            safe.to_excel(temporary, index=False, engine="openpyxl")
        else:
            safe.to_csv(temporary, index=False, lineterminator="\n", compression=None)


def read_sheet(path: FilePath, expected: Sequence[str] = ()) -> Sheet:
    """A table's cells as text, without its title, empty rows and row numbers.

    Numbers are rewritten with a decimal point; their digits are kept. A row that holds all the
    `expected` names is the header.
    """
    head, source = read_head(path, 8), str(path)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or locked Excel file. Save it as .xlsx or .csv.")
    rows, delimiter = (_workbook(path), "") if head.startswith(b"PK\x03\x04") else _text(path)
    rows = {line: row for line, cells in rows.items() if (row := _trimmed(cells))}
    if not rows:
        raise damaged(path, "it is empty")
    header, rows = split_header(rows, _as_spelt(expected, rows), source)
    body, lines = list(rows.values()), list(rows)
    plain_numbers(body, lines, delimiter, source)
    width = max(map(len, [*body, header or []]))
    check_size(width * len(body), path)
    if header is not None and len(header) < width:
        header = widened(header, rows, source)
    if delimiter == " ":
        _check_widths(rows, width, source)
    cells = np.array([row + [""] * (width - len(row)) for row in body], dtype=object)
    cells, reordered = cells.reshape(-1, width), False
    if header is not None:
        used = [i for i, name in enumerate(header) if name or any(cells[:, i])]
        if len(used) > 1 and _row_numbers(header[used[0]], cells[:, used[0]]):
            reordered = bool((np.diff(to_numbers(cells[:, used.pop(0)])[0]) <= 0).any())
        cells, header = cells[:, used], [header[index] for index in used]
    return Sheet(cells, lines, header, source, reordered)


def _as_spelt(expected: Sequence[str], rows: Lines) -> Sequence[str]:
    """The names as the first row that holds them all spells them."""
    for row in islice(rows.values(), SAMPLE if expected else 0):
        if all(spellings(name, row) for name in expected):
            return [spellings(name, row)[0] for name in expected]
    return expected


def _trimmed(cells: list[str]) -> list[str]:
    row = [cell.strip() for cell in cells]
    row = [cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell for cell in row]
    while row and not row[-1]:
        row.pop()
    return row


def _row_numbers(name: str, cells: np.ndarray) -> bool:
    return name in ("", "Unnamed: 0", "...1") and all(cell.isdigit() for cell in cells)


def _text(path: FilePath) -> tuple[Lines, str]:
    text = read_text(path, MAX_TEXT_BYTES)
    stated = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    text = text[stated.end() - 1 :] if stated else text
    lines = [line for line in text.split("\n", 5 * SAMPLE)[: 5 * SAMPLE] if line.strip()]
    sample = [line for line in lines if not line.startswith("# ")][:SAMPLE]
    delimiter = stated[1] if stated else _delimiter(sample)
    try:
        return _split(text, delimiter), delimiter
    except csv.Error as error:
        raise damaged(path, f"a quotation mark is never closed ({error})") from None


def _split(text: str, delimiter: str) -> Lines:
    if delimiter == "\n":
        cells = ["NA" if line == '""' else line.strip('" ') for line in text.split("\n")]
        return {number: [cell] for number, cell in enumerate(cells, 1)}
    if delimiter == " ":
        text = re.sub(r"[\t\xa0]", " ", text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = {}, 1
    for row in reader:
        if any(cell.count("\n") > 1 and cell.count(delimiter) > len(row) for cell in row[-1:]):
            raise csv.Error(f"line {line}")
        rows[line], line = row, reader.line_num + 1
    return rows


def _delimiter(lines: list[str]) -> str:
    """The separator that splits the most rows; a newline for a single column."""
    if not lines:
        return "\n"
    last = lines[len(lines) > 1 :]
    named = not is_number(lines[0].strip('" ')) and not re.search(r"[,;\t]", lines[0].strip())
    if named and all(_single(line.strip('" \t')) for line in last):
        return "\n"
    counts = {delimiter: _rows_split(lines, delimiter) for delimiter in "\t;|, "}
    words = [word.strip('"') for word in lines[-1].split()]
    if any("," in word and not is_number(word) for word in words) and counts[","] >= len(lines) / 2:
        counts[" "] = 0  # these commas are no decimal marks
    # Spaces and commas also occur inside cells, so the earlier separators go first.
    most = max(counts.values())
    tidy = len({line.count(",") for line in lines}) == 1
    if tidy and counts[","] > max(counts[delimiter] for delimiter in "\t;|"):
        counts = {",": counts[","], " ": counts[" "]}
    good = [d for d, count in counts.items() if count >= (0.6 if d in "\t;|" else 1) * most]
    if good == [",", " "] and all(map(is_number, words)) and len(words) > 1:
        return " "
    return good[0] if most >= len(lines) / 2 else "\n"


def _rows_split(lines: list[str], delimiter: str) -> int:
    try:
        rows = list(_split("\n".join(lines), delimiter).values())
    except csv.Error:
        rows = [line.split(delimiter) for line in lines]
    return sum(len(_trimmed(row) if delimiter == " " else row) > 1 for row in rows)


def _single(cell: str) -> bool:
    return is_number(cell) or cell.casefold() in MISSING


def _workbook(path: FilePath) -> Lines:
    from openpyxl import load_workbook

    if "xl/workbook.xml" not in zip_members(path):
        raise InputError(f"{path} is not a table. Unzip it, or save it as .xlsx or .csv.")
    try:
        with exclusive():
            book = load_workbook(io.BytesIO(read_bytes(path)), read_only=True, data_only=True)
            sheets = {}
            for sheet in book.worksheets:
                sheet.reset_dimensions()
                rows = enumerate(sheet.iter_rows(values_only=True), 1)
                cells = {line: [_cell_text(v) for v in row] for line, row in rows if row}
                if sheet.sheet_state == "visible" and any(map(any, cells.values())):
                    sheets[sheet.title] = cells
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise
        raise damaged(path, error) from None
    tables = [name for name, rows in sheets.items() if sum(map(is_data, rows.values())) > 1]
    name = next(iter(tables or sheets), "")
    if len(sheets) > 1:
        note(f"{path} has {len(sheets)} sheets; '{name}' is read.")
    return sheets.get(name, {})


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.datetime):
        whole_day = value.time() == datetime.time()
        return value.date().isoformat() if whole_day else value.isoformat(" ")
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else str(value)
    return "" if value is None else str(value)


def _check_widths(rows: Lines, width: int, source: str) -> None:
    """Without separators between empty cells, a short row cannot be matched to its columns."""
    for line, row in rows.items():
        if len(row) < width:
            raise InputError(
                f"{source}, line {line} has {len(row)} cells where others have {width}. If the "
                "file was cut short, write it again; otherwise write NA in each gap."
            )
