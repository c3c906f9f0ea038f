"""Finding a table's header among titles, comments, units and totals."""

import re
from collections.abc import Sequence

from torchcal.core.errors import InputError, note
from torchcal.core.units import known_unit
from torchcal.formats.tables.cells import MISSING, is_date, is_number

SAMPLE = 200  # rows that decide the separator and the header

Lines = dict[int, list[str]]  # the cells of each line that has any, by line number

_TOTALS = {"total", "totals", "sum", "mean", "average"}


def is_data(row: list[str]) -> bool:
    """Whether a row holds a number or a date, or is a lone gap."""
    return row in (["NA"], ["#N/A"]) or any(is_number(cell) or is_date(cell) for cell in row[:50])


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def split_header(
    rows: Lines, expected: Sequence[str], source: str
) -> tuple[list[str] | None, Lines]:
    """The header, if there is one, and the rows of data below it."""
    comments = {line: row for line, row in rows.items() if row[0] == "#" or row[0][:2] == "# "}
    if rows[min(rows)][0] == "#" and len(rows[min(rows)]) == len(rows[max(rows)]):
        del comments[min(rows)]  # a column of numbers headed '#'
    rows = {line: row for line, row in rows.items() if line not in comments}
    if not rows:
        raise InputError(f"{source} holds only comments. Add the table's rows.")
    sample = {line: rows[line] for line in list(rows)[:SAMPLE]}
    names = {name.casefold() for name in expected}
    naming = [
        line for line, row in sample.items() if names and names <= set(map(str.casefold, row))
    ]
    top = naming[0] if naming else _header_line(sample)
    if top is None:
        start = next(line for line, row in sample.items() if not _is_title(row, sample))
        rows = {line: row for line, row in rows.items() if line >= start}
        return _commented_header(comments, start, len(rows[start])), rows
    header = [" ".join(name.split()) for name in rows[top]]
    rows = {line: row for line, row in rows.items() if line > top and row != rows[top]}
    if len(rows) > 1 and _is_units(rows[min(rows)]) and is_data(rows[max(rows)]):
        for index, unit in enumerate(rows.pop(min(rows))[: len(header)]):
            header[index] += f" ({unit.strip('()[]')})" if known_unit(unit) else ""
    if len(rows) > 2 and rows[max(rows)][0].casefold().rstrip(":") in _TOTALS:
        note(f"{source}: line {max(rows)} is a summary row, and is left out.")
        del rows[max(rows)]
    return header, rows


def _usual(sample: Lines) -> int:
    """How many cells most rows fill."""
    return sorted(map(_filled, sample.values()))[len(sample) // 2]


def _is_title(row: list[str], sample: Lines) -> bool:
    numeric = all(is_number(cell) or cell.casefold() in MISSING for cell in row)
    return not numeric and not is_date(row[0]) and _filled(row) < _usual(sample)


def _header_line(sample: Lines) -> int | None:
    """The last full row of names above the data; the first, if the table is all text."""
    usual = _usual(sample)
    # A row such as "Exported, 2024-05-01" is a title if a full row of names follows it.
    names = [line for line, row in sample.items() if not is_data(row)]
    names = [line for line in names if not _is_units(sample[line])] or names
    full = [line for line in names if _filled(sample[line]) >= usual]
    wide = [line for line, row in sample.items() if is_data(row) and _filled(row) >= usual]
    details = [line for line in wide if full and line < full[0]]
    if len(details) < 12 and not any(
        is_number(sample[i][0]) or is_date(sample[i][0]) for i in details
    ):
        wide = [line for line in wide if line not in details] or wide
    if not wide or len(full) > max(4, len(wide)):
        return full[0] if full else None
    above = [
        line
        for line in names
        if line < wide[0]
        and _filled(sample[line]) >= max(usual - 1, min(usual, 2) - _row_names(sample))
    ]
    if above:
        most = min(max(_filled(sample[line]) for line in above), usual)
        return [line for line in above if _filled(sample[line]) >= most][-1]
    first, *others = (sample[line] for line in wide)
    return wide[0] if others and _names_numbers(first, others) else None


def _row_names(sample: Lines) -> bool:
    """Whether the last rows are counted in their first column, as R and pandas do."""
    firsts = [row[0] for row in list(sample.values())[-2:]]
    return all(map(str.isdigit, firsts)) and int(firsts[-1]) - int(firsts[0]) == 1


def _names_numbers(first: list[str], others: list[list[str]]) -> bool:
    """Whether a row such as `run,0,1,2` has a name above a column of numbers."""
    if first[0].casefold() in ("run", "id", "name", "event"):
        return True
    return any(
        not is_data([cell])
        and cell.casefold() not in MISSING
        and all(is_data(row[index : index + 1]) for row in others)
        for index, cell in enumerate(first[:50])
    )


def _is_units(row: list[str]) -> bool:
    """A row of units under the header, or the column formats of a USGS gauge file."""
    other = r"[(\[].*[)\]]|-*|\d+[sdn]|deg(rees)?|°|utc|units?"
    return all(known_unit(cell) or re.fullmatch(other, cell, re.IGNORECASE) for cell in row)


def _commented_header(comments: Lines, start: int, width: int) -> list[str] | None:
    """NumPy writes its header as a comment."""
    row = comments.get(start - 1, [""])
    names = [row[0].lstrip("# "), *row[1:]]
    names = names if names[0] else names[1:]
    return names if len(names) == width and not is_data(names) else None


def widened(header: list[str], rows: Lines, source: str) -> list[str]:
    """A header that is shorter than its rows: R leaves out the column of row names."""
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
