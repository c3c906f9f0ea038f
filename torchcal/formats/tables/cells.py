"""Numbers and dates as people and spreadsheets write them."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from torchcal.core.errors import InputError
from torchcal.formats.locking import exclusive

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "\u2013", "\u2014"})

_PLAIN = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|inf|infinity|nan)", re.IGNORECASE)
_COMMA = re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(\.\d{3})+),\d+([eE][-+]?\d+)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED_BY_COMMAS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?")
_GROUPED_BY_POINTS = re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?")
_GROUPED_BY_SPACES = re.compile(r"[-+]?\d{1,3}([ \xa0\u202f\u2009'\u2019]\d{3})+([.,]\d+)?")
_FORTRAN = re.compile(r"[-+]?\d*\.\d+[dD][-+]?\d+")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})[-/.] ?(\d{4}|\d{2})(?!\d)")
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d{1,2}([-/.]\d{1,2}(?!\d)|$)")
_MONTH = re.compile(
    r"(?=.*\d\d)[\w ,./-]{0,16}?(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?(?![a-z])"
    r"[\d ,./:-]*\d(\w{0,2}[\d ,:]*\w{0,3})",
    re.IGNORECASE,
)


def is_number(cell: str) -> bool:
    """Whether the cell is a number in some locale."""
    cell = _tidy(cell)
    forms = (_PLAIN, _COMMA, _GROUPED_BY_COMMAS, _GROUPED_BY_POINTS)
    return any(form.fullmatch(cell) for form in forms)


def is_date(cell: str) -> bool:
    """Whether the cell looks like a date."""
    if len(cell) > 50:
        return False
    return bool(_YEAR_FIRST.match(cell) and cell.count(".") != 1) or bool(
        _YEAR_LAST.match(cell) or _MONTH.fullmatch(cell) or re.match(r"\d{4}-\d\d-\d\d", cell)
    )


def _tidy(cell: str) -> str:
    cell = re.sub(r"^[\u2212\u2013](?=[\d.,])", "-", cell) if not cell.isascii() else cell
    if _GROUPED_BY_SPACES.fullmatch(cell):
        return re.sub(r"[^-+\d.,]", "", cell)
    return cell.lower().replace("d", "e") if _FORTRAN.fullmatch(cell) else cell


def plain_numbers(rows: list[list[str]], lines: list[int], delimiter: str, source: str) -> None:
    """Rewrite the numbers in `rows` with a decimal point and no grouping.

    `1,234` is read as the table's other numbers show, and refused if they do not.
    """
    odd = re.compile(r"[,'dD ]|[^\x00-\x7f]|\.\d{3}\.")
    if not any(odd.search("\t".join(row)) for row in rows):
        return
    marks, grouped = set(), set()
    for row in rows:
        row[:] = map(_tidy, row)
        for cell in row:
            if _EITHER.fullmatch(cell):
                continue
            if _GROUPED_BY_POINTS.fullmatch(cell):
                grouped.add(".")
                marks.add(",")
            elif _COMMA.fullmatch(cell):
                marks.add(",")
            elif _GROUPED_BY_COMMAS.fullmatch(cell) or ("." in cell and _PLAIN.fullmatch(cell)):
                marks.add(".")
    if not marks and delimiter == ";":
        either = {cell[-4] for row in rows for cell in row if _EITHER.fullmatch(cell)}
        marks = either if len(either) == 1 else marks
    for line, row in zip(lines, rows, strict=True):
        for index, cell in enumerate(row):
            plain = _plain(cell, marks, "." in grouped)
            if plain is None:
                raise InputError(
                    f"{source}, line {line}: '{cell}' may be {cell[:-4]}{cell[-3:]} or "
                    f"{cell[:-4]}.{cell[-3:]}. Save the table with one decimal mark and without "
                    "thousands separators."
                )
            row[index] = plain


def _plain(cell: str, marks: set[str], points_group: bool) -> str | None:
    if _EITHER.fullmatch(cell):
        if "," in cell:
            return cell.replace(",", "." if "," in marks else "") if len(marks) == 1 else None
        if marks == {","}:
            return cell.replace(".", "") if points_group else None
        return cell
    if _COMMA.fullmatch(cell) or _GROUPED_BY_POINTS.fullmatch(cell):
        return cell.replace(".", "").replace(",", ".")
    return cell.replace(",", "") if _GROUPED_BY_COMMAS.fullmatch(cell) else cell


def to_numbers(cells: Iterable[str]) -> tuple[np.ndarray, np.ndarray]:
    """Plain numbers as floats, NaN elsewhere, and which cells are neither numbers nor missing."""
    texts = list(cells)
    try:
        if "_" not in "".join(texts):  # Python would read the label 1_2 as twelve
            return np.array(texts, dtype=float), np.zeros(len(texts), bool)
    except ValueError:
        pass
    numeric = [bool(_PLAIN.fullmatch(text)) for text in texts]
    values = [float(text) if ok else np.nan for text, ok in zip(texts, numeric, strict=True)]
    missing = np.array([text.casefold() in MISSING for text in texts], dtype=bool)
    return np.array(values), ~np.array(numeric, dtype=bool) & ~missing


def column_numbers(column: pd.Series, source: str) -> np.ndarray:
    """A column of text, indexed by line, as floats; NaN where a cell is missing."""
    values, wrong = to_numbers(column)
    for index in np.flatnonzero(wrong | np.isinf(values))[:1]:
        raise InputError(
            f"{source}, line {column.index[index]}: {column.name} = '{column.iloc[index][:40]}' "
            "is not a number. Correct it, or leave the cell empty."
        )
    return values


def column_dates(column: pd.Series, source: str, date_format: str | None = None) -> np.ndarray:
    """A column of text, indexed by line, as dates. Those with a time zone are put in UTC."""
    texts = column.str.replace(r"\s+", " ", regex=True)
    late = texts.str.contains(r"[ T]24:?00(?::00)?$")
    texts = texts.str.replace(r"[ T]24:?00(?::00)?$", " 00:00", regex=True)
    dayfirst = date_format is None and _day_first(texts, source)
    dated = texts.map(lambda text: bool(date_format or re.match(r"\d{8}", text) or is_date(text)))
    try:
        with exclusive():
            dates = pd.to_datetime(
                texts, format=date_format or "ISO8601", errors="coerce", utc=True
            )
            if date_format is None and dates.isna().any():
                year_first = texts.str.match(r"\d{4}")
                dates = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True).where(
                    year_first | (not dayfirst),
                    pd.to_datetime(texts, format="mixed", dayfirst=True, errors="coerce", utc=True),
                )
    except ValueError as error:
        raise InputError(f"{source}: date_format cannot be used: {error}.") from None
    for line in column.index[dates.isna() | ~dated][:1]:
        raise InputError(
            f"{source}, line {line}: '{column[line][:40]}' is not a date. Write it as "
            "2011-09-30 14:00, or give the key date_format, such as '%d/%m/%Y'."
        )
    dates = dates + pd.to_timedelta(late.astype(int), unit="D")
    return np.asarray(dates.dt.tz_localize(None), dtype="datetime64[ms]")


def _day_first(texts: pd.Series, source: str) -> bool:
    found = {line: match for line, text in texts.items() if (match := _YEAR_LAST.match(text))}
    day_first = any(int(match[1]) > 12 or match[2] == "." for match in found.values())
    month_first = any(int(match[3]) > 12 for match in found.values())
    if day_first == month_first:
        for line, match in found.items():
            if int(match[1]) != int(match[3]):
                year = "%Y" if len(match[4]) == 4 else "%y"
                raise InputError(
                    f"{source}, line {line}: '{match[0]}' may have the day or the month first. "
                    "Write dates as 2011-09-30, or give the key date_format, such as "
                    f"'{match[2].join(('%d', '%m', year))}'."
                )
    return day_first
