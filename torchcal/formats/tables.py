"""Tables, however they were saved: any separator, decimal mark or encoding, or as `.xlsx`."""

import csv
import datetime
import io
import logging
import re
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from torchcal.core.errors import InputError, choices
from torchcal.formats.arrays import zip_members
from torchcal.formats.atomic import atomic_file
from torchcal.formats.cells import MISSING, is_date, is_number, plain_numbers, to_numbers
from torchcal.formats.text import FilePath, check_size, damaged, read_bytes, read_head, read_text
from torchcal.formats.units import known_unit

_MAX_BYTES = 2**28
_SAMPLE = 200  # rows that decide the separator and the header
_FORMULA = re.compile(r"'*[=+\-@\t\r]")

_log = logging.getLogger(__name__)

Rows = dict[int, list[str]]


@dataclass(frozen=True)
class Sheet:
    """A table's text: `cells (rows, columns)`, the line each row is on, and its header if any."""

    cells: np.ndarray
    lines: list[int]
    header: list[str] | None
    source: str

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
    """The column with this name, in any letter case."""
    names = [str(column) for column in columns]
    found = [each for each in names if each == name] or [
        each for each in names if each.casefold() == name.strip().casefold()
    ]
    if len(found) != 1:
        raise InputError(f"{source} needs one column named '{name}'. {choices(name, names)}")
    return found[0]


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


def read_sheet(path: FilePath) -> Sheet:
    """A table's cells as text, without its title, empty rows and row numbers.

    Numbers are rewritten with a decimal point; their digits are kept.
    """
    head, source = read_head(path, 8), str(path)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or locked Excel file. Save it as .xlsx or .csv.")
    rows, delimiter = (_workbook(path), "") if head.startswith(b"PK\x03\x04") else _text(path)
    rows = {line: row for line, cells in rows.items() if (row := _trimmed(cells))}
    if not rows:
        raise damaged(path, "it is empty")
    header, rows = _split_header(rows, source)
    body, lines = list(rows.values()), list(rows)
    plain_numbers(body, lines, delimiter, source)
    width = max(map(len, [*body, header or []]))
    check_size(width * len(body), path)
    if header is not None and len(header) < width:
        header = _widened(header, rows, source)
    if delimiter == " ":
        _check_widths(rows, width, source)
    cells = np.array([row + [""] * (width - len(row)) for row in body], dtype=object)
    cells = cells.reshape(-1, width)
    if header is not None:
        used = [i for i, name in enumerate(header) if name or any(cells[:, i])]
        if len(used) > 1 and _row_numbers(header[used[0]], cells[:, used[0]]):
            used = used[1:]
        cells, header = cells[:, used], [header[index] for index in used]
    return Sheet(cells, lines, header, source)


def _trimmed(cells: list[str]) -> list[str]:
    row = [cell.strip() for cell in cells]
    row = [cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell for cell in row]
    while row and not row[-1]:
        row.pop()
    return row


def _row_numbers(name: str, cells: np.ndarray) -> bool:
    return name in ("", "Unnamed: 0", "...1") and all(cell.isdigit() for cell in cells)


def _text(path: FilePath) -> tuple[Rows, str]:
    text = read_text(path, _MAX_BYTES)
    stated = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    text = text[stated.end() - 1 :] if stated else text
    lines = [line for line in text.split("\n", 5 * _SAMPLE)[: 5 * _SAMPLE] if line.strip()]
    sample = [line for line in lines if not line.startswith("# ")][:_SAMPLE]
    delimiter = stated[1] if stated else _delimiter(sample)
    try:
        return _split(text, delimiter), delimiter
    except csv.Error as error:
        raise damaged(path, f"a quotation mark is never closed ({error})") from None


def _split(text: str, delimiter: str) -> Rows:
    if delimiter == "\n":
        return {number: [line.strip('" ')] for number, line in enumerate(text.split("\n"), 1)}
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
    """The separator that gives the most rows one width; a newline for a single column."""
    if not lines:
        return "\n"
    last = lines[len(lines) > 1 :]
    named = not is_number(lines[0].strip('" ')) and not re.search(r"[,;\t]", lines[0].strip())
    if named and all(_single(line.strip('" \t')) for line in last):
        return "\n"
    best, most = "\n", 0.0
    for delimiter in "\t;|, ":
        try:
            rows = list(_split("\n".join(lines), delimiter).values())
        except csv.Error:
            rows = [line.split(delimiter) for line in lines]
        widths = Counter(len(_trimmed(row) if delimiter == " " else row) for row in rows)
        split = sum(count for width, count in widths.items() if width > 1)
        agreed = max((count for width, count in widths.items() if width > 1), default=0)
        # Spaces and commas also occur inside cells, so they must do clearly better.
        score = split if delimiter in "\t;|" else agreed if delimiter == " " else split - 0.5
        leftover = delimiter == " " and any(cell.endswith((",", ";")) for cell in rows[-1])
        if split >= len(rows) / 2 and score > most and not leftover:
            if best in "\t;|" and most >= 0.8 * len(rows):
                break
            best, most = delimiter, score
    return best


def _single(cell: str) -> bool:
    return is_number(cell) or cell.casefold() in MISSING


def _workbook(path: FilePath) -> Rows:
    from openpyxl import load_workbook

    if "xl/workbook.xml" not in zip_members(path):
        raise InputError(f"{path} is not a table. Unzip it, or save it as .xlsx or .csv.")
    try:
        with warnings.catch_warnings(action="ignore"):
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
    tables = [name for name, rows in sheets.items() if sum(map(_is_data, rows.values())) > 1]
    name = next(iter(tables or sheets), "")
    if len(sheets) > 1:
        _log.info("%s has %d sheets; '%s' is read.", path, len(sheets), name)
    return sheets.get(name, {})


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.datetime):
        whole_day = value.time() == datetime.time()
        return value.date().isoformat() if whole_day else value.isoformat(" ")
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else str(value)
    return "" if value is None else str(value)


def _is_data(row: list[str]) -> bool:
    return any(is_number(cell) or is_date(cell) for cell in row[:50])


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _split_header(rows: Rows, source: str) -> tuple[list[str] | None, Rows]:
    """The header, if there is one, and the rows below it."""
    comments = {line: row for line, row in rows.items() if row[0] == "#" or row[0][:2] == "# "}
    if comments and next(iter(comments.values()))[0] == "#" and len(comments) == 1 < len(rows):
        line, row = next(iter(comments.items()))
        if line == min(rows) and len(row) == len(rows[max(rows)]):
            comments = {}  # a column of numbers headed '#'
    rows = {line: row for line, row in rows.items() if line not in comments}
    if not rows:
        raise InputError(f"{source} holds only comments. Add the table's rows.")
    lines = list(rows)[:_SAMPLE]
    counts = sorted(_filled(rows[line]) for line in lines)
    usual = counts[len(counts) // 2]
    least = min(usual, max(2, (usual + 1) // 2))
    wide = [line for line in lines if _filled(rows[line]) >= least]
    first = next((line for line in wide if _is_data(rows[line])), None)
    above = [line for line in lines if first is None or line < first]
    # A title such as "Exported, 2024-05-01" looks like data, but a full row of names follows it.
    for line in wide[:12]:
        row, later = rows[line], [rows[each] for each in wide if each > line]
        narrower = all(_filled(rows[each]) < usual for each in wide if each < line)
        if later and narrower and _filled(row) >= usual and not _is_data(row):
            first = next((each for each in wide if each > line and _is_data(rows[each])), None)
            above = [each for each in lines if first is None or each < first]
            break
    named = [line for line in above if _filled(rows[line]) >= max(least - 1, min(usual, 2))]
    named = [line for line in named if not _is_units(rows[line])] or named
    if not named:
        start = first if first is not None else lines[0]
        rows = {line: row for line, row in rows.items() if line >= start}
        return _commented_header(comments, start, len(rows[start])), rows
    fullest = max(min(_filled(rows[line]), counts[-1]) for line in named)
    if first is None:
        top = next(line for line in named if _filled(rows[line]) >= usual)
    else:
        fullest = min(fullest, _filled(rows[first]))
        top = [line for line in named if _filled(rows[line]) >= fullest][-1]
    header = [" ".join(name.split()) for name in rows[top]]
    rows = {line: row for line, row in rows.items() if line > top and row != rows[top]}
    below = next(iter(rows), None)
    if first is not None and below is not None and _is_units(rows[below]):
        for index, unit in enumerate(rows.pop(below)[: len(header)]):
            header[index] += f" ({unit.strip('()[]')})" if known_unit(unit) else ""
    return header, rows


def _is_units(row: list[str]) -> bool:
    """A row of units under the header, or the column formats of a USGS gauge file."""
    other = r"[(\[].*[)\]]|-*|\d+[sdn]|deg(rees)?|°|utc"
    return all(known_unit(cell) or re.fullmatch(other, cell, re.IGNORECASE) for cell in row)


def _commented_header(comments: Rows, start: int, width: int) -> list[str] | None:
    """NumPy writes its header as a comment."""
    row = comments.get(start - 1, [""])
    names = [row[0].lstrip("# "), *row[1:]]
    names = names if names[0] else names[1:]
    return names if len(names) == width and not _is_data(names) else None


def _widened(header: list[str], rows: Rows, source: str) -> list[str]:
    """R leaves the column of row names out of its header."""
    names = [row[0] for row in rows.values()]
    full = all(len(row) == len(header) + 1 for row in rows.values())
    counted = all(name.isdigit() for name in names) or not any(map(is_number, names))
    if full and counted and len(set(names)) == len(names):
        return ["", *header]
    line = next(line for line, row in rows.items() if len(row) > len(header))
    raise InputError(
        f"{source}, line {line} has {len(rows[line])} cells, but the header names {len(header)}. "
        "Name every column, and put quotation marks around cells that hold the separator."
    )


def _check_widths(rows: Rows, width: int, source: str) -> None:
    """Without separators between empty cells, a short row cannot be matched to its columns."""
    for line, row in rows.items():
        if len(row) < width:
            raise InputError(
                f"{source}, line {line} has {len(row)} cells where others have {width}. If the "
                "file was cut short, write it again; otherwise write NA in each gap."
            )
