"""LISFLOOD-FP's hydrographs: `.stage`, `.discharge` and `.velocity`, a column for each gauge."""

import re

import numpy as np

from torchcal.core.errors import InputError
from torchcal.core.fields import Field
from torchcal.core.supports import TimeAxis
from torchcal.formats.tables.cells import to_numbers
from torchcal.formats.text import MAX_TEXT_BYTES, FilePath, damaged, marked_encoding, read_text

_TITLE = re.compile(r"\s*(stage|discharge|velocity) output,", re.IGNORECASE)
_COLUMNS = re.compile(r"^ *time; *\w+ 1 to (\d{1,6})\s*$", re.IGNORECASE | re.MULTILINE)
_QUANTITIES = {
    "stage": ("depth", "m"),
    "discharge": ("discharge", "m3/s"),
    "velocity": ("velocity", "m/s"),
}
# Ground without data is -9999, or 1e10 once the simulator has walled it off.
_NO_GROUND = 9998


def is_gauge_file(head: bytes) -> bool:
    """Whether a file that starts with these bytes is one."""
    return bool(_TITLE.match(head.decode(marked_encoding(head) or "latin-1", "ignore")))


def read_gauge(path: FilePath, gauge: str | None = None) -> Field:
    """One gauge's series against seconds. Gauges count from 1; a lone one needs no number.

    A `.stage` file holds depths. Their `terrain` is the ground, or river bed, under the gauge.
    """
    text = read_text(path, MAX_TEXT_BYTES)
    title, columns = _TITLE.match(text), _COLUMNS.search(text)
    if title is None or columns is None:
        raise damaged(path, "it lacks the line above its numbers, such as 'Time; stages 1 to 3'")
    header, count = text[: columns.end()], int(columns[1])
    number = _chosen(gauge, count, path)
    lines, times, cells = _rows(text[columns.end() :], header.count("\n") + 1, count, number, path)
    if set(cells) == {"-"}:
        raise InputError(
            f"{path}: gauge {number} lies outside the model. Correct its place in the simulator's "
            "list of gauges, and run it again."
        )
    values = to_numbers(cells)[0]
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        raise InputError(
            f"{path}, line {lines[row]}: gauge {number} reads '{cells[row][:40]}', so the run "
            "probably diverged. Run it again."
        )
    name, units = _QUANTITIES[title[1].lower()]
    ground = np.full(len(values), _ground(header, number)) if name == "depth" else None
    return Field(values, TimeAxis(np.array(times)), None, name, units, ground, str(path))


def _chosen(gauge: str | None, count: int, path: FilePath) -> int:
    if gauge is None and count == 1:
        return 1
    number = to_numbers([(gauge or "").strip()])[0][0]
    if not 1 <= number <= count or number % 1:
        asked = "" if gauge is None else f", and no '{gauge}'"
        raise InputError(
            f"{path} has the gauges 1 to {count}{asked}. Pick one by its number: with 'gauge' in "
            "the study's output, or else with 'variable'."
        )
    return int(number)


def _rows(
    body: str, first: int, count: int, gauge: int, path: FilePath
) -> tuple[list[int], list[float], list[str]]:
    """The line, the time and the gauge's cell of each row.

    A run that restarts from a checkpoint writes some times again, and the later rows count.
    """
    rows: list[tuple[int, float, str]] = []
    restarted = False
    # A gauge outside the model is a dash, with no space before it.
    for line, text in enumerate(re.sub(r"-(?!\S)", " - ", body).split("\n"), first):
        words = text.split()
        if not words or words[0].startswith("#"):
            restarted |= bool(words)
            continue
        if len(words) != count + 1 or not re.fullmatch(r"\d{1,12}(\.\d*)?", words[0], re.ASCII):
            raise damaged(path, f"line {line} is not a time and {count} values")
        time = float(words[0])
        if rows and time < rows[-1][1] and not restarted:
            raise damaged(path, f"time runs backwards on line {line}")
        while rows and rows[-1][1] >= time:
            rows.pop()
        rows.append((line, time, words[gauge]))
        restarted = False
    if not rows:
        raise damaged(path, "it has no rows; massint must be shorter than sim_time")
    # Every value has as many decimals, so an unfinished last one shows.
    decimals = {len(cell.partition(".")[2]) for _, _, cell in rows[-2:]}
    if not body[-1].isspace() and (len(decimals) > 1 or len(rows) == 1):
        raise damaged(path, f"line {rows[-1][0]} is cut short")
    lines, times, cells = map(list, zip(*rows, strict=True))
    return lines, times, cells


def _ground(header: str, gauge: int) -> float:
    for words in map(str.split, header.split("\n")):
        if len(words) == 4 and words[0] == str(gauge):
            height = to_numbers(words[3:])[0][0]
            return float(height) if abs(height) < _NO_GROUND else np.nan
    return np.nan
