"""A study's parameters and their ranges, from its designs."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchcal.core.errors import InputError, listing
from torchcal.formats.study.designs import pattern_columns
from torchcal.formats.tables.sheets import find_column
from torchcal.guessing.draft import Draft
from torchcal.guessing.patterns import Match
from torchcal.guessing.tables import NAMES_RUNS, Table

_LOG_RATIO = 10  # over a narrower range, a log scale changes little and is hard to tell
# Shares of a range, at each end: enough to round it, and no more than an emulator can extrapolate.
_WIDENING = (0.005, 0.1)
_SHARE_ROUNDING = 0.005  # of a share typed with two decimals
_REMEDY = "Correct the table, or list the parameters' columns with the key 'parameters'."


def guess_parameters(draft: Draft, matches: list[Match], given: Sequence[str] | None) -> None:
    """The parameters are those of the finest design; their ranges span every level's."""
    tables, fine = [match.table for match in matches], matches[-1].table
    labels = _labels(matches[-1])
    if given is None:
        columns = [column for column in fine.text if column not in labels]
    else:
        columns = [find_column(fine.text, name, fine.name) for name in given]
    for column in columns:
        name = re.sub(r"\s*[(\[].{0,30}[)\]]$", "", column) or column
        name = name if fine.column(name) == column else column
        draft.parameters[name] = _entry(draft, name, [each for each in tables if each.column(name)])
    _mixture(draft, fine, tables)
    checks = draft.checks["parameters"]
    if columns and given is None:
        checks.append(
            f"{listing(columns, 50)} of {fine.name} are taken as parameters. Remove any that is a "
            "result or a label, and no input of the simulator."
        )
    left = {name: labels.get(name, "not listed") for name in fine.text if name not in columns}
    if unsure := [f"{name} ({why})" for name, why in left.items() if why != NAMES_RUNS]:
        checks.append(f"These columns are not taken as parameters: {listing(unsure, 50)}.")
    if any("low" in entry for entry in draft.parameters.values()):
        checks.insert(
            0,
            "The ranges are the designs', rounded outwards, and every value in them is "
            "equally likely beforehand. Correct them, and add a 'prior' where you know more.",
        )
    if columns and len(matches[-1].rows) < len(columns) + 2:
        checks.append(
            f"{len(matches[-1].rows)} runs are too few to train on {len(columns)} parameters. Make "
            "more: ten for each parameter are usual."
        )
    for level, match in zip(draft.levels[:-1], matches, strict=False):
        _compare(draft, level, match)


def _labels(match: Match) -> dict[str, str]:
    """Whole numbers that alone name the files are labels, if something else varies."""
    table, named = match.table, set(pattern_columns(match.pattern))
    column = table.column(named.pop()) if len(named) == 1 else None
    whole = column in table.numbers and all(map(float.is_integer, table.numbers[column]))
    if column and whole and column in table.varied and len(table.varied) > 1:
        return table.labels | {column: "numbers the files"}
    return table.labels


def _compare(draft: Draft, level: dict[str, Any], match: Match) -> None:
    """Note what a coarse level's design lacks, and what else it varies."""
    table, names = match.table, list(draft.parameters)
    absent = [name for name in names if not table.column(name)]
    used = [table.column(name) for name in names]
    extra = [column for column in table.text if column not in (*used, *_labels(match))]
    if absent and (extra or absent == names):
        raise InputError(
            f"{draft.path.parent / table.name} has no column for {listing(absent)}, which the "
            f"finest design varies, but has {listing(extra) or 'no other'}. Give a parameter one "
            "name, or choose levels with the keys 'design' and 'outputs'."
        )
    if absent:
        level["absent"] = absent
        draft.checks["levels"].append(f"{table.name} has no {listing(absent)}, taken as absent.")
    if extra:
        draft.checks["levels"].append(f"{listing(extra)} of {table.name} vary, but are ignored.")


def _entry(draft: Draft, name: str, tables: list[Table]) -> dict[str, Any]:
    columns = [(table, str(table.column(name))) for table in tables]
    if columns[-1][1] not in tables[-1].numbers:
        spelt = {cell.casefold(): cell for table, column in columns for cell in table.text[column]}
        draft.checks["parameters"].append(f"{name} is text that repeats, so taken as a category.")
        return {"choices": sorted(spelt.values())}
    for table, column in columns:
        known = np.isfinite(table.numbers.get(column, np.full(len(table), np.nan)))
        for line in table.text.index[~known][:1]:
            raise InputError(
                f"{draft.path.parent / table.name}, line {line}: {column} = "
                f"'{table.text[column][line]}' is not a number. {_REMEDY}"
            )
    samples = [table.numbers[column] for table, column in columns]
    values, longest = np.concatenate(samples), max(samples, key=len)
    distinct = np.unique(values)
    if len(distinct) < 2:
        raise InputError(f"{name} is {distinct[0]:g} in every run of {tables[-1].name}. {_REMEDY}")
    if 2 * len(distinct) <= len(longest) and (np.diff(distinct) == 1).all() and not distinct[0] % 1:
        draft.checks["parameters"].append(f"{name} has only whole values, so taken as an integer.")
        return {"low": distinct[0], "high": distinct[-1], "integer": True}
    if _is_logged(distinct):
        draft.checks["parameters"].append(
            f"{name} is spread evenly over its logarithm, so is emulated on that scale. Add "
            "'prior: log-uniform' if that is also your belief."
        )
        low, high = np.exp(_widened(np.log(values), np.log(longest)))
        return _rounded(values, low, high) | {"log": True}
    low, high = _widened(values, longest)
    # Zero is seldom a value that a positive parameter can take.
    return _rounded(values, max(low, distinct[0] / 2) if distinct[0] > 0 else low, high)


def _is_logged(distinct: np.ndarray) -> bool:
    if distinct[0] <= 0 or distinct[-1] < _LOG_RATIO * distinct[0] or len(distinct) < 3:
        return False
    even = np.linspace(0, 1, len(distinct))
    plain, logged = (abs((v - v[0]) / np.ptp(v) - even).max() for v in (distinct, np.log(distinct)))
    return bool(logged < plain / 2)


def _widened(values: np.ndarray, longest: np.ndarray) -> tuple[float, float]:
    """How far the true ends may lie. A sample of n misses them by about 1/n of the range, unless
    it has them, as an end that repeats shows."""
    slack = np.ptp(values) * np.clip(2 / len(longest), *_WIDENING)
    low, high = values.min(), values.max()
    below, above = (slack * (end != 0 and (longest == end).sum() < 2) for end in (low, high))
    return low - below, high + above


def _rounded(values: np.ndarray, low: float, high: float) -> dict[str, Any]:
    return {"low": roundest(values.min(), low), "high": roundest(values.max(), high)}


def roundest(start: float, limit: float) -> float:
    """The number with the fewest digits from `start` to `limit`, and of those the nearest."""
    if start == limit:
        return float(start)
    outwards = math.ceil if limit > start else math.floor
    top = math.ceil(math.log10(max(abs(start), abs(limit))))
    for power in range(top + 1, top - 16, -1):
        for step in (10.0**power, 10.0**power / 2):
            value = float(f"{outwards(round(start / step, 9)) * step:.15g}") + 0.0
            if min(start, limit) <= value <= max(start, limit):
                return value
    return float(start)


def _mixture(draft: Draft, fine: Table, tables: list[Table]) -> None:
    """Shares are the parameters whose sum is one in every row."""
    columns = {name: fine.numbers.get(str(fine.column(name))) for name in draft.parameters}
    parts = {
        name: values
        for name, values in columns.items()
        if values is not None and values.min() >= 0 and values.max() <= 1
    }
    if not 1 < len(parts) < len(fine):
        return
    matrix = np.column_stack(list(parts.values()))
    shares = np.linalg.lstsq(matrix, np.ones(len(fine)))[0] > 0.5
    if shares.sum() < 2 or abs(matrix @ shares - 1).max() > _SHARE_ROUNDING * shares.sum():
        return
    draft.mixture = [name for name, share in zip(parts, shares, strict=True) if share]
    for name in draft.mixture:
        samples = [each.numbers[column] for each in tables if (column := each.column(name))]
        values = np.concatenate(samples)
        low, high = _widened(values, max(samples, key=len))
        draft.parameters[name] = _rounded(values, max(low, 0), min(high, 1))
    draft.checks["mixture"].append("These sum to one in every run, so are taken as shares.")
