"""USGS gauge records: RDB text, WaterML as JSON, and the tables and GeoJSON of the newer API."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchcal.core.errors import InputError
from torchcal.core.units import known_unit
from torchcal.formats.agencies.records import ELEVATION, FLOW, HEIGHT, Record
from torchcal.formats.tables.cells import plain_numbers
from torchcal.formats.tables.sheets import Sheet
from torchcal.formats.text import damaged, split_line

_MEANINGS = {
    (FLOW, "ft3/s"): "00060 00061 72137 peak_va discharge_va",
    (FLOW, "m3/s"): "30208 30209",
    (HEIGHT, "ft"): "00065 gage_ht gage_height_va",
    (HEIGHT, "m"): "00072 30207",
    (ELEVATION, "ft"): "00062 62614 62615 62619 62620 63158 63160 72279",
    (ELEVATION, "m"): "62616 62617 63159 63161",
    ("highest stage of the year", "ft"): "ag_gage_ht",
}
_PARAMETERS = {code: meaning for meaning, codes in _MEANINGS.items() for code in codes.split()}
_STATISTICS = {"00001": "maximum", "00002": "minimum", "00003": "mean", "00008": "median"}
_GAP = -999999.0
_DESCRIBED = re.compile(r"#\s+(\d+)\s+(\d{5})\s+(?:(\d{5})\s+)?([A-Za-z].*)")
_FORMATS = re.compile(r"(?:\b\d*[sdn]\b ?){3}")  # 5s 15s 20d
_DATES = re.compile(r"date(_?time)?|.*_dt")
_NO_VALUES = re.compile(r"site_no|date(_?time)?|.*_(cd|dt|tm)|column_\d+")
_LONG = {"parameter_code", "time", "value"}  # the newer API has a row for every value


def is_usgs_header(names: Sequence[str]) -> bool:
    """Whether these are the columns of a gauge record, in either layout."""
    lower = set(map(_plain, names))
    measured = any(name in _PARAMETERS or re.search(r"(^|_)\d{5}(_|$)", name) for name in lower)
    dated = any(map(_DATES.fullmatch, lower))
    return lower >= _LONG or ("site_no" in lower and dated and measured)


def _plain(name: str) -> str:
    return re.sub(r"[ .-]", "_", name.casefold())


def read_rdb(text: str, separator: str, source: str) -> list[Record]:
    """Each site's table has its own comments, header and row of column formats."""
    tables: list[tuple[list[str], dict[int, list[str]]]] = []
    described = {}
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if line.lstrip('" ').startswith("#"):
            if parts := _DESCRIBED.match(line.strip('" \t,;')):
                described["_".join(filter(None, parts.groups()[:3]))] = parts[4]
            continue
        cells = split_line(line, separator, f"{source}, line {number}")
        if {"site_no", "parameter_code"} & set(map(_plain, cells)):
            tables.append((cells, {}))
        elif tables and any(cells) and not _FORMATS.search(" ".join(cells)):
            header, rows = tables[-1]
            if any(cells[len(header) :]) or (number == len(lines) and len(cells) < len(header)):
                raise damaged(source, f"line {number} has {len(cells)} cells, not {len(header)}")
            rows[number] = (cells + [""] * len(header))[: len(header)]
    records = []
    for header, rows in tables:
        plain_numbers(list(rows.values()), list(rows), separator, source)
        table = np.array(list(rows.values()), dtype=object).reshape(-1, len(header))
        records += table_records(Sheet(table, list(rows), header, source), described)
    return records


def table_records(sheet: Sheet, described: Mapping[str, str]) -> list[Record]:
    """The series in a table. `described` has what a file's comments say of its columns."""
    table = sheet.frame().rename(columns=_plain)
    if table.columns.has_duplicates:
        raise InputError(f"{sheet.source} has two columns of one name. Rename one.")
    if set(table) >= _LONG:
        return _long_records(table)
    dates = [name for name in table if _DATES.fullmatch(name)]
    if not dates or "site_no" not in table:
        raise InputError(f"{sheet.source} lacks the column datetime or site_no. Download it again.")
    clock = table.get(dates[0].removesuffix("_dt") + "_tm", "")
    times = (table[dates[0]] + " " + clock).str.strip()
    table = table[~times.str.match(r"\d{4}-(?:\d\d-)?00")]  # historic peaks on an unknown day
    return [
        _record(name, described.get(name), site, times[rows.index], rows[name], rows.get("tz_cd"))
        for site, rows in table.groupby("site_no", sort=False)
        for name in table
        if not _NO_VALUES.fullmatch(name)
    ]


def _long_records(table: pd.DataFrame) -> list[Record]:
    keys = ["monitoring_location_id", "parameter_code", "statistic_id", "unit_of_measure"]
    table = table.assign(**{key: "" for key in [*keys, "time_series_id"] if key not in table})
    records = []
    for (site, code, statistic, units, _), rows in table.groupby(
        [*keys, "time_series_id"], sort=False
    ):
        column = "_".join(part.zfill(5) for part in (code, statistic) if part)
        about = f"parameter {code}, {units}" if units else None
        records.append(_record(column, about, site.split("-")[-1], rows["time"], rows["value"]))
    return records


def _record(
    column: str,
    description: str | None,
    site: str,
    times: pd.Series,
    values: pd.Series,
    zones: pd.Series | None = None,
    gap: float = _GAP,
) -> Record:
    """`column` is such as 01_00060_00003, and `description` 'Discharge, cubic feet per second'."""
    parts = column.split("_")
    # A series' own number comes first, and may look like a parameter's.
    code = next((part for part in [column, *parts[1:], parts[0]] if part in _PARAMETERS), "")
    about, _, stated = re.sub(r"\s*[(\[].*", "", description or "").rpartition(", ")
    name, units = _PARAMETERS.get(code, (about.lower() or column, stated if about else None))
    statistic = _STATISTICS.get(parts[-1], parts[-1])
    units = known_unit(stated.removeprefix("in ")) or units
    return Record(name, units, times, values, site, (column, statistic), gap, zones)


def json_records(document: Any, source: str) -> list[Record]:
    """The series in WaterML, or in the features of the newer API."""
    try:
        if "features" in document:
            table = pd.DataFrame([feature["properties"] for feature in document["features"]])
            table.index += 1
            return _long_records(table.astype(object).where(table.notna(), "").map(str))
        return [record for each in document["value"]["timeSeries"] for record in _waterml(each)]
    except (TypeError, KeyError, IndexError, AttributeError, ValueError) as error:
        raise damaged(source, f"it is not laid out as the USGS writes it ({error!r})") from None


def _waterml(series: Any) -> list[Record]:
    variable = series["variable"]
    code = str(variable["variableCode"][0]["value"])
    options = (variable.get("options") or {}).get("option") or [{}]
    column = "_".join(filter(None, (code, options[0].get("optionCode", "").replace("00000", ""))))
    name = str(variable.get("variableDescription", code)).rpartition(", ")[0] or code
    about = f"{name}, {variable['unit']['unitCode']}"
    site = str(series["sourceInfo"]["siteCode"][0]["value"])
    gap = float(variable.get("noDataValue") or _GAP)
    records = []
    for sensor in series["values"]:
        rows = [(str(each["dateTime"]), str(each["value"])) for each in sensor["value"]]
        table = pd.DataFrame(rows, range(1, len(rows) + 1), ["time", "value"], dtype=object)
        number = (sensor.get("method") or [{}])[0].get("methodID")
        own = f"{number}_{column}" if len(series["values"]) > 1 else column
        records.append(_record(own, about, site, table["time"], table["value"], gap=gap))
    return records
