"""Series in text files and workbooks: one down a column, or many, one per row."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchcal.core.errors import InputError, listing
from torchcal.core.fields import Field
from torchcal.core.supports import Scalar, Support, TimeAxis, support_for
from torchcal.core.units import unit_in, words
from torchcal.formats.tables.cells import column_dates, column_numbers, is_date, to_numbers
from torchcal.formats.tables.sheets import Sheet, find_column

SPREADSHEET_1970 = 25_569  # its number for 1 January 1970

_TIME_WORDS = {"time", "t", "date", "datetime", "timestamp", "step", "day", "hour", "datum"}
_TIME_WORDS |= {"times", "dates", "steps", "days", "hours", "seconds", "minutes", "timestep"}
_LABEL_WORDS = {"run", "id", "name", "event", "member", "sample", "case", "label", "site", "series"}
_ERROR_WORDS = {"sd", "std", "stdev", "sigma", "error", "err", "uncertainty"}


@dataclass(frozen=True)
class Rows:
    """Many outputs in one file: `values (rows, ...)`, and the columns that label the rows."""

    values: np.ndarray
    labels: pd.DataFrame
    times: TimeAxis | None = None


def counts_steps(support: Support) -> bool:
    """Whether the support is the plain steps 0, 1, 2, ..."""
    return isinstance(support, TimeAxis) and support.matches(TimeAxis(np.arange(support.size)))


def is_error_column(name: str) -> bool:
    """Whether a column's name says that it holds a measurement error."""
    return bool(_ERROR_WORDS & set(words(name)))


def _frame(sheet: Sheet) -> pd.DataFrame:
    """The table, with numbered columns if it has no header."""
    return replace(sheet, header=sheet.header or [""] * sheet.cells.shape[1]).frame()


def time_columns(sheet: Sheet) -> list[str]:
    """The columns that give each row's time: a date, a date and a time of day, or numbers."""
    if not sheet.lines or sheet.cells.shape[1] > 50:
        return []
    frame = _frame(sheet)
    first = frame.iloc[0]
    dates = [name for name in frame if is_date(first[name])][:1]
    if dates:
        clock = re.compile(r"\d\d?:\d\d(:\d\d)?( ?[AaPp][Mm])?")
        return dates + [name for name in frame if clock.fullmatch(first[name])][:1]
    named = {" ".join(words(name)): name for name in frame}
    if {"year", "month", "day"} <= set(named):
        return [named[part] for part in ("year", "month", "day", "hour", "minute") if part in named]
    timed = [name for name in frame if _TIME_WORDS & set(words(name)[:1])]
    numbered = len(timed) > 2  # day_1, day_2, ...: a series along each row
    return [] if numbered or frame.shape[1] == 1 else timed[:1]


def _times(frame: pd.DataFrame, source: str, date_format: str | None) -> np.ndarray:
    column = frame.iloc[:, 0]
    if frame.shape[1] > 2:
        parts = {words(name)[0]: column_numbers(frame[name], source) for name in frame}
        dates = pd.to_datetime(pd.DataFrame(parts), errors="coerce")
        return column_dates(pd.Series(dates.map(str).to_numpy(), frame.index), source)
    if frame.shape[1] == 2:
        column = column + " " + frame.iloc[:, 1]
    compact = column.str.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d{4}|\d{6})?").all()
    if date_format or compact or to_numbers(column.iloc[:1])[1].any():
        return column_dates(column, source, date_format)
    times = column_numbers(column, source)
    for line in column.index[np.isnan(times)][:1]:
        raise InputError(f"{source}, line {line} has no {column.name}. Fill it in or remove it.")
    return times


def time_order(sheet: Sheet, date_format: str | None) -> np.ndarray:
    """The rows of a table that has time columns, in the order that `read_series` gives them."""
    return np.argsort(_times(_frame(sheet)[time_columns(sheet)], sheet.source, date_format))


def spreadsheet_dates(days: np.ndarray) -> np.ndarray:
    """A spreadsheet's day numbers as dates, to the second."""
    seconds = np.round((days - SPREADSHEET_1970) * 86_400).astype(int)
    return seconds.astype("datetime64[s]").astype("datetime64[ms]")


def sorted_rows(times: np.ndarray, written: pd.Series, source: str) -> np.ndarray:
    """The order of rows by time. `written` has each time as text, indexed by line."""
    order = np.argsort(times, kind="stable")
    for index in order[1:][np.diff(times[order]).astype(float) == 0][:1]:
        raise InputError(
            f"{source}, line {written.index[index]} repeats the time '{written.iloc[index]}'. "
            "Keep one row for each time."
        )
    return order


def read_series(
    sheet: Sheet, variable: str | None = None, date_format: str | None = None, name: str = ""
) -> Field:
    """One series or number. Without a time column, its times are the steps 0, 1, 2, ...

    Of several columns of numbers, `variable` is taken, or else the one that is called `name`.
    """
    source, frame = sheet.source, _frame(sheet)
    if frame.empty:
        raise InputError(f"{source} has no rows of numbers. Add the values below its header.")
    timed = time_columns(sheet)
    if not timed and sheet.header is None and frame.shape[1] == 2 < len(frame):
        steps = np.diff(to_numbers(frame.iloc[:, 0])[0])
        timed = [frame.columns[0]] if (steps > 0).all() else []
    if not timed and variable is None and (sheet.header is None or len(frame) == 1):
        values = read_rows(sheet).values
        values = values.ravel() if 1 in values.shape else values
        if values.size > 1 or sheet.header is None:
            return Field(values, support_for(values.shape), source=source)
    name = _value_column(frame.drop(columns=timed), variable, name, source)
    values = column_numbers(frame[name], source)
    if timed:
        times = _times(frame[timed], source, date_format)
        order = sorted_rows(times, frame[timed[0]], source)
        values, axis = values[order], TimeAxis(times[order])
    else:
        axis = TimeAxis(np.arange(len(values)))
    support = axis if timed or len(values) > 1 else Scalar()
    label = name if sheet.header else None
    return Field(values, support, name=label, units=unit_in(name), source=source)


def _value_column(frame: pd.DataFrame, variable: str | None, wanted: str, source: str) -> str:
    if variable is not None:
        return find_column(frame.columns, variable, source)
    names = [str(name) for name in frame if np.isfinite(to_numbers(frame[name])[0]).any()]
    if len(names) > 1:
        labels = _LABEL_WORDS | {"station", "no", "index", "flag", "quality", "code", "cd"}
        names = [n for n in names if not is_error_column(n) and not labels & set(words(n))] or names
    names = [n for n in names if wanted and set(words(wanted)) <= set(words(n))] or names
    if not names:
        raise InputError(f"{source} has no column of numbers. Check the file.")
    if len(names) > 1:
        raise InputError(
            f"{source} has several columns of numbers: {listing(names)}. Pick one with the key "
            "'variable'."
        )
    return names[0]


def read_rows(sheet: Sheet, labels: tuple[str, ...] = ()) -> Rows:
    """A table with an output along each row. Columns named in `labels` are no part of it."""
    cells, lines, header = sheet.cells, sheet.lines, sheet.header
    if not lines:
        raise InputError(f"{sheet.source} has no rows of numbers. Add them below its header.")
    if header is None and len(lines) > 1 and _heads_columns(cells[0], cells[1]):
        header, cells, lines = list(cells[0]), cells[1:], lines[1:]
    names = header or [f"column {index + 1}" for index in range(cells.shape[1])]
    values, wrong = (each.reshape(cells.shape) for each in to_numbers(cells.ravel()))
    known = {label.casefold() for label in labels} | _LABEL_WORDS | {""}
    tags = np.array([name.casefold() in known for name in names]) | wrong.all(axis=0)
    for column in np.flatnonzero(wrong.any(axis=0) & ~tags)[:1]:
        column_numbers(pd.Series(cells[:, column], lines, name=names[column]), sheet.source)
    if tags.all():
        raise InputError(f"{sheet.source} has no column of numbers. Check the file.")
    kept, times = _in_time_order(names, np.flatnonzero(~tags), sheet.source)
    tagged = {names[index] or "row": cells[:, index] for index in np.flatnonzero(tags)}
    return Rows(values[:, kept], pd.DataFrame(tagged, index=range(len(lines))), times)


def _in_time_order(
    names: list[str], columns: np.ndarray, source: str
) -> tuple[np.ndarray, TimeAxis | None]:
    """Columns headed by dates, or by `t0, t1, ...`, sorted by them; others as they stand."""
    heads = pd.Series([names[column] for column in columns])
    if len(heads) > 1 and heads.map(is_date).all():
        dates = column_dates(heads, f"The header of {source}")
        return columns[np.argsort(dates)], TimeAxis(np.sort(dates))
    parts = heads.str.extract(r"^(\D*?)(-?\d+(?:\.\d+)?)$")
    one_stem = parts[0].notna().all() and parts[0].nunique() == 1
    if one_stem and not parts[1].str.startswith("-").any():
        columns = columns[np.argsort(parts[1].to_numpy(dtype=float), kind="stable")]
    return columns, None


def _heads_columns(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether a first row that holds numbers or dates is a header, as in `run,0,1,2`."""
    if len(first) > 1 and is_date(first[-1]) and not is_date(second[-1]):
        return True
    steps = first[1:] if not first[0] else first
    counted = any(list(steps) == [str(i + s) for i in range(len(steps))] for s in (0, 1))
    return counted and len(steps) > 2 and not all(cell.isdigit() for cell in second)
