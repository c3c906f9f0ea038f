"""A study's design tables. They only ever grow, so finished runs keep their rows and names."""

import re
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from torchcal.core.checks import check_choice, checked_seed
from torchcal.core.errors import InputError, note
from torchcal.formats.atomic import result_folder
from torchcal.formats.study.designs import fill_pattern, pattern_columns, read_design
from torchcal.formats.study.ledger import Ledger, exact
from torchcal.formats.study.schema import LevelEntry, StudyFile, read_study_file
from torchcal.formats.tables.sheets import read_sheet, write_table
from torchcal.formats.text import FilePath
from torchcal.simulation.designs.filling import MOST_RUNS, Method, nested_designs

_RUNS_PER_PARAMETER = 10
_COARSE_RUNS_PER_FINE = 4

Counts = int | Sequence[int] | None


def design(
    study: FilePath,
    *,
    runs: Counts = None,
    extend: Counts = None,
    method: Method = "lhs",
    seed: int | None = 0,
) -> pd.DataFrame:
    """Fill each level's table up to its `runs`, or `extend` it by so many; a number per level.

    Without either, the study's own `runs` count. A new table without one gets ten runs for each
    parameter, and four times as many for each coarser level. `method` is `lhs` or `sobol`, and a
    `seed` of None gives another design at every call. Returns the added rows.
    """
    check_choice(method, get_args(Method), "method")
    file, seed = read_study_file(study), checked_seed(seed)
    if not file.parameters:
        raise InputError(f"{file.path} has no parameters to design for. Add them.")
    if runs is not None and extend is not None:
        raise InputError("Give runs or extend, not both.")
    tables = [_settings(file, level) for level in file.levels]
    if extend is not None:
        more = _per_level(file, extend, "extend")
        counts = [len(table) + count for table, count in zip(tables, more, strict=True)]
    elif runs is not None:
        counts = _per_level(file, runs, "runs")
    else:
        counts, usual = [], _RUNS_PER_PARAMETER * len(file.space)
        for level, table in reversed(list(zip(file.levels, tables, strict=True))):
            counts.insert(0, level.runs or len(table) or usual)
            usual = min(counts[0] * _COARSE_RUNS_PER_FINE, MOST_RUNS)
    paths = [file.resolve(level.design).resolve() for level in file.levels]
    counts = [max(c for c, p in zip(counts, paths, strict=True) if p == path) for path in paths]
    designs = nested_designs(file.space, counts, method=method, seed=seed, existing=tables)
    grown, added = {}, []
    for level, path, table, settings in zip(file.levels, paths, tables, designs, strict=True):
        new = settings[len(table) :]
        if len(new):
            grown[path] = _grown(file, level, new)
        total = len(grown[path]) if path in grown else len(table)
        note(f"Level '{level.name}': {total} runs, {len(new)} new, in {level.design}")
        added.append(file.space.table(new).assign(level=level.name))
    for path, text in grown.items():
        _save(text, path)
    return pd.concat(added, ignore_index=True)


def append_settings(study: StudyFile, level: LevelEntry, settings: np.ndarray) -> int:
    """Add `settings (runs, parameters)` to a level's table. Returns how many rows it then has."""
    text = _grown(study, level, study.space.matrix(settings, "the new settings"))
    if len(settings):
        _save(text, study.resolve(level.design))
    return len(text)


def _per_level(study: StudyFile, counts: Any, key: str) -> list[int]:
    listed = list(counts) if isinstance(counts, Iterable) else [counts] * len(study.levels)
    whole = [int(n) for n in listed if np.issubdtype(type(n), np.integer) and n >= 0]
    if not len(whole) == len(listed) == len(study.levels):
        names = ", ".join(level.name for level in study.levels)
        raise InputError(
            f"{key}={counts} does not fit {study.path}. Give a whole number for each of its "
            f"levels ({names}), as in {key}=[{','.join(['10'] * len(study.levels))}]."
        )
    return whole


def _settings(study: StudyFile, level: LevelEntry) -> np.ndarray:
    path = study.resolve(level.design)
    if path.exists() and read_sheet(path).lines:
        return read_design(study, level).settings
    return np.zeros((0, len(study.space)))


def _grown(study: StudyFile, level: LevelEntry, settings: np.ndarray) -> pd.DataFrame:
    """The table's text with more rows. Columns that name the outputs count on from the highest."""
    path, names = study.resolve(level.design), study.space.names
    parameters = {name.casefold(): column for column, name in enumerate(names)}
    counters = [n for n in pattern_columns(level.outputs) if n.casefold() not in parameters]
    if path.exists():
        text = read_sheet(path).frame()
    else:
        text = pd.DataFrame(columns=[*dict.fromkeys(counters or ["run"]), *names])
    counted = {name.casefold() for name in (*counters, "run")}
    new = pd.DataFrame("", index=range(len(settings)), columns=text.columns)
    for column in text:
        if column.casefold() in parameters:
            new[column] = [exact(value) for value in settings[:, parameters[column.casefold()]]]
        elif column.casefold() in counted:
            new[column] = _next_names(text[column].tolist(), len(settings))
    for name in fill_pattern(level.outputs, new, str(path)) if counters else []:
        ledger = Ledger(study.resolve(name))
        if ledger.files() and not ledger.record():
            raise InputError(
                f"{ledger.output} exists, but {path} has no row for it, so a new row would claim "
                "a run made with other values. Restore its row, or move the file away."
            )
    return pd.concat([text, new], ignore_index=True)


def _next_names(names: list[str], count: int) -> list[str]:
    """Names in the style of the last one, such as `r008` after `r007`."""
    style = re.fullmatch(r"(.*?)(\d{1,15})", names[-1]) if names else None
    stem, width = (style[1], len(style[2]) * style[2].startswith("0")) if style else ("", 0)
    numbered = (re.fullmatch(re.escape(stem) + r"(\d{1,15})", name) for name in names)
    first = max((int(match[1]) for match in numbered if match), default=len(names)) + 1
    return [f"{stem}{number:0{width}d}" for number in range(first, first + count)]


def _save(text: pd.DataFrame, path: Path) -> None:
    """Write a table. An earlier one that is not simply its first lines is kept in `previous`."""
    with result_folder(path.parent) as staging:
        draft = staging / path.name
        write_table(text, draft)
        if not path.exists() or draft.read_bytes().startswith(path.read_bytes()):
            shutil.move(draft, path)
