"""Recognising and reading an agency's gauge file."""

import re

from torchcal.core.fields import Field
from torchcal.core.output import Output
from torchcal.formats.agencies.archives import read_grdc, read_nrfa
from torchcal.formats.agencies.records import Record, choose
from torchcal.formats.agencies.usgs import is_usgs_header, json_records, read_rdb
from torchcal.formats.text import MAX_TEXT_BYTES, FilePath, head_text, read_json, read_text

GAUGES = ("USGS RDB", "USGS JSON", "GRDC", "NRFA")

_HEAD = 2**17  # an RDB file's comments name every site in it, at some 70 bytes each
_HEADERS = {
    "USGS RDB": r'[^#\n]{0,400}?\b(?:site[_ .]no|parameter[_ .]code)[" ]*([\t,;|])',
    "GRDC": r'[" ]*YYYY-MM-DD[" ]*([\t,;|])[" ]*hh:mm',
    "NRFA": r'[" ]*dataType[" ]*([\t,;|])[" ]*(?:id|units)',
}
_READERS = {"USGS RDB": read_rdb, "GRDC": read_grdc, "NRFA": read_nrfa}


def gauge_kind(path: FilePath) -> str | None:
    """Which of `GAUGES` a file is, if any."""
    return _layout(path)[0]


def _layout(path: FilePath) -> tuple[str | None, str]:
    """The kind of file, and its separator."""
    head = head_text(path, _HEAD)
    if re.match(r"\s*(```\w*\s*)?\{", head):
        newer = '"parameter_code"' in head and '"time"' in head
        older = re.search(r'"timeSeries"|cuahsi\.waterml', head) and '"features"' not in head
        return "USGS JSON" if newer or older else None, ""
    lower = head.lower()
    if "\0" in head.rstrip("\0") or not any(
        word in lower for word in ("site", "parameter", "hh:mm", "datatype")
    ):
        return None, ""
    for kind, pattern in _HEADERS.items():
        for header in re.finditer(rf"(?im)^{pattern}.*", head):
            names = [name.strip('" ') for name in header[0].split(header[1])]
            if kind != "USGS RDB" or is_usgs_header(names):
                return kind, header[1]
    return None, ""


def read_records(path: FilePath) -> list[Record]:
    """Every series in a file that `gauge_kind` knows."""
    kind, separator = _layout(path)
    if kind in _READERS:
        return _READERS[kind](read_text(path, MAX_TEXT_BYTES), separator, str(path))
    return json_records(read_json(path, MAX_TEXT_BYTES), str(path))


def read_gauge(path: FilePath, variable: str | None = None) -> Field:
    """The series that `variable` names, or else the flow, in the file's units."""
    return choose(read_records(path), variable, Output("flow"), str(path)).field(str(path))
