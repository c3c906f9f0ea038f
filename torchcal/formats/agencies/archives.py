"""Daily flows from the Global Runoff Data Centre and the UK's National River Flow Archive."""

import re

import pandas as pd

from torchcal.core.errors import warn
from torchcal.core.units import si_unit
from torchcal.formats.agencies.records import FLOW, HEIGHT, Record
from torchcal.formats.tables.cells import plain_numbers, to_numbers
from torchcal.formats.text import damaged, split_line

_GRDC_GAP = -999.0
_NOT_RECOMMENDED = "99"  # a flag of the GRDC's older layout


def read_grdc(text: str, separator: str, source: str) -> list[Record]:
    """Comments, a header, then `date;time;value`, or the original and the corrected value."""
    rows = _rows(text, separator, source)
    top = next((line for line, row in rows.items() if row[0].upper() == "YYYY-MM-DD"), 0)
    header = [name.casefold() for name in rows.get(top, []) if name]
    if len(set(header)) < max(len(header), 3):
        raise damaged(source, "its header is not YYYY-MM-DD;hh:mm;Value")
    table = _table({line: row for line, row in rows.items() if line > top}, separator, source)
    table = table.reindex(columns=range(len(header)), fill_value="").set_axis(header, axis=1)
    count = _comment(text, r"data lines", r"\d{1,9}")
    *_, before, last = "", *text.split("\n")
    aligned = separator + "  " in before  # so the last line must be as long as the one before
    if last and aligned and len(last.rstrip()) < len(before.rstrip()):
        raise damaged(source, "its last line is cut short")
    if count and len(table) < int(count):
        _ends_early(text, f"it has {len(table)} of the {count} lines that it announces", source)
    clock = table[header[1]].mask(table[header[1]].str.contains("--"), "")
    times = (table[header[0]] + " " + clock).str.strip()
    gap = float(_comment(text, r"missing values are indicated by", r"-\d+\.?\d*") or _GRDC_GAP)
    columns = {name: table[name] for name in header[2:] if name != "flag"}
    if {"original", "calculated"} <= set(columns):
        lacking = to_numbers(table["calculated"])[0] == gap
        best = table["calculated"].mask(lacking, table["original"])
        doubted = table["flag"] == _NOT_RECOMMENDED if "flag" in table else lacking & False
        columns["calculated"] = best.mask(doubted, "")
    # The superscript of m3/s is what a wrong code page spoils.
    units = re.sub(r"^m[^\x00-\x7f]+/", "m3/", _comment(text, r"unit(?: of measure)?") or "m3/s")
    site = _comment(text, r"grdc-no\.?", r"\d+") or ""
    return [
        Record("original values" if name == "original" and len(columns) > 1 else FLOW, units,
               times, values, site, (name,), gap)
        for name, values in columns.items()
    ]  # fmt: skip


def read_nrfa(text: str, separator: str, source: str) -> list[Record]:
    """Rows of `group,key,value` that describe the series, then `date,value,flag`."""
    rows = _rows(text, separator, source)
    about = {
        (row[0].casefold(), row[1].casefold()): row[2]
        for row in rows.values()
        if row[0].isalpha() and len(row) > 2
    }
    start = max((line for line, row in rows.items() if _describes(row)), default=0)
    table = _table({line: row for line, row in rows.items() if line > start}, separator, source)
    table = table.reindex(columns=[0, 1], fill_value="")
    last = about.get(("data", "last"))
    if last and not table[0].str.startswith(last[:10]).any():
        _ends_early(text, f"it ends before {last[:20]}, the last day that it announces", source)
    units = about.get(("datatype", "units"))
    name = about.get(("datatype", "parameter"), "flow").lower()
    name = FLOW if si_unit(units) == "m3/s" else HEIGHT if name in ("stage", "level") else name
    return [Record(name, units, table[0], table[1], about.get(("station", "id"), ""))]


def _describes(row: list[str]) -> bool:
    return row[0].casefold() in ("file", "database", "station", "datatype", "data")


def _rows(text: str, separator: str, source: str) -> dict[int, list[str]]:
    lines = {n: line for n, line in enumerate(text.split("\n"), 1) if line.lstrip('" ')[:1] != "#"}
    rows = {n: split_line(line, separator, f"{source}, line {n}") for n, line in lines.items()}
    return {number: row for number, row in rows.items() if any(row)}


def _table(rows: dict[int, list[str]], separator: str, source: str) -> pd.DataFrame:
    plain_numbers(list(rows.values()), list(rows), separator, source)
    cells = [(row + [""] * 8)[:8] for row in rows.values()]  # no layout has more columns
    return pd.DataFrame(cells, index=list(rows), columns=range(8), dtype=object)


def _comment(text: str, key: str, value: str = r'[^\s;,"]+') -> str | None:
    found = re.search(rf'(?im)^"?#[ \t]*{key}(?::|(?<=by))[ \t]*({value})', text)
    return found[1] if found else None


def _ends_early(text: str, cause: str, source: str) -> None:
    """Whole lines may have been removed on purpose, to leave one flood."""
    if not text.endswith("\n"):
        raise damaged(source, cause)
    warn(f"{source}: {cause}. Unless you shortened it, download it again.")
