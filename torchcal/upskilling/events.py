"""A study's flood events, each as a coarse and a fine run with the same snapshots."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchcal.core.errors import InputError, listing, note, warn
from torchcal.core.fields import Field
from torchcal.core.names import spellings
from torchcal.core.study import Level, Study
from torchcal.core.supports import Grid, Mesh, TimeAxis
from torchcal.core.units import is_elevation, known_unit
from torchcal.formats.tables.stacked import label_keys

_CACHE_BYTES = 2**29
_BLOCK_VALUES = 2**22


@dataclass(frozen=True, eq=False)
class Event:
    """Depths `(times, cells)` at both levels."""

    coarse: np.ndarray
    fine: np.ndarray
    times: TimeAxis


class Events:
    """Reads events when they are needed, and keeps as many as fit in a small cache.

    `design` has a row per event, and `names` a name for each. Once one is read, `gaps` has the
    cells `(cells,)` that each level's runs leave without data, by its name.
    """

    def __init__(self, study: Study) -> None:
        if len(study.levels) < 2:
            raise InputError(
                f"{study.source} has only the level '{study.fine.name}'. Upskilling needs the "
                "same events at a coarse level and at a fine one."
            )
        if is_elevation(study.output.name):
            raise InputError(
                f"The output of {study.source} is '{study.output.name}', but upskilling works on "
                "depths. Name the output 'depth', and give files of depth."
            )
        self.output, self.source = study.output, study.source
        self.coarse, self.fine = study.levels[0], study.fine
        if len(study.levels) > 2:
            note(f"Upskilling from level '{self.coarse.name}' to '{self.fine.name}'.")
        self._pairs = _paired_rows(self.coarse, self.fine)
        self.design = self.fine.design.iloc[[fine for _, fine in self._pairs]]
        self.names = _names(self.design)
        self._cache: dict[tuple[int, int], Event] = {}
        self.gaps: dict[str, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self._pairs)

    def __iter__(self) -> Iterator[Event]:
        for pair in self._pairs:
            event = self._cache.get(pair) or self._read(*pair)
            held = sum(each.coarse.nbytes + each.fine.nbytes for each in self._cache.values())
            if held + event.coarse.nbytes + event.fine.nbytes <= _CACHE_BYTES:
                self._cache[pair] = event
            yield event

    def take(self, rows: Sequence[int] | np.ndarray) -> "Events":
        """Only these events, sharing the cache."""
        some = copy.copy(self)
        some._pairs = [self._pairs[row] for row in rows]
        some.names = [self.names[row] for row in rows]
        some.design = self.design.iloc[list(rows)]
        return some

    def _read(self, coarse_row: int, fine_row: int) -> Event:
        coarse, fine = self.coarse.field(coarse_row), self.fine.field(fine_row)
        times, others = times_of(coarse), times_of(fine)
        if not _same_steps(times, others):
            raise InputError(
                f"The levels differ in their time steps: {coarse.source} is a {times.describe()}, "
                f"but {fine.source} is a {others.describe()}. Restore any missing snapshot, or "
                "have both models write at the same times."
            )
        depths = []
        for level, field in ((self.coarse, coarse), (self.fine, fine)):
            if self.output.units is None and known_unit(field.units) not in (None, "m"):
                raise InputError(
                    f"{field.source} is in {field.units}, but {self.source} states no units. Add "
                    "'units: m' to its output, and the depths will be converted."
                )
            gaps = self.gaps.setdefault(level.name, np.isnan(field.flat).all(axis=0))
            depths.append(depths_of(field, gaps))
        return Event(depths[0], depths[1], times)


def blocks(snapshots: int, cells: int) -> list[slice]:
    """Runs of snapshots small enough to copy freely."""
    length = max(_BLOCK_VALUES // cells, 1)
    return [slice(start, start + length) for start in range(0, snapshots, length)]


def times_of(field: Field) -> TimeAxis:
    """The times of a field, which must be maps through time."""
    if field.times is None or not isinstance(field.support, Grid | Mesh):
        raise InputError(
            f"{field.source} is one {field.support.describe()}, not maps through time. Give a file "
            "that holds every snapshot of the event, or a pattern such as 'event-*.wd'."
        )
    return field.times


def elapsed(times: TimeAxis) -> np.ndarray:
    """Time since the first snapshot: seconds for dates, and otherwise in the times' own units."""
    since = times.times - times.times[0]
    return since / np.timedelta64(1, "s") if times.dated else since


def depths_of(field: Field, gaps: np.ndarray) -> np.ndarray:
    """Depths `(times, cells)` in single precision. Only the cells in `gaps` may lack data."""
    depths = np.empty(field.flat.shape, dtype=np.float32)
    for rows in blocks(len(depths), len(gaps)):
        broken = ~np.isfinite(field.flat[rows]) & ~gaps
        for row in np.flatnonzero(broken.any(axis=1))[:1]:
            raise InputError(
                f"{field.source} has no finite value in {broken[row].sum()} cells of snapshot "
                f"{rows.start + row + 1} of {len(depths)}. If the run failed, run it again; if "
                "nodata means dry, train with 'fill: 0' in the study's output."
            )
        np.fmax(field.flat[rows], 0, out=depths[rows], casting="same_kind")
    depths[:, gaps] = 0
    return depths


def _same_steps(coarse: TimeAxis, fine: TimeAxis) -> bool:
    if coarse.dated == fine.dated or coarse.size != fine.size:
        return coarse.matches(fine)
    one, other = elapsed(coarse), elapsed(fine)  # dates against a count: only the rhythm can agree
    return bool(np.allclose(one * other[-1], other * one[-1], rtol=1e-3))


def _paired_rows(coarse: Level, fine: Level) -> list[tuple[int, int]]:
    """Rows of the same event: by the columns that both designs have, or else in order."""
    spelt = {
        name: spellings(str(name), coarse.design, map(str, fine.design)) for name in fine.design
    }
    shared = [
        name for name, found in spelt.items() if len(found) == 1 and name not in coarse.absent
    ]
    theirs_by = {name: label_keys(list(map(str, coarse.design[spelt[name][0]]))) for name in shared}
    ours_by = {name: label_keys(list(map(str, fine.design[name]))) for name in shared}
    for columns in [shared, *([name] for name in shared)] if shared else []:
        theirs, ours = (
            list(zip(*(keys[name] for name in columns), strict=True))
            for keys in (theirs_by, ours_by)
        )
        rows = {key: row for row, key in enumerate(theirs)}
        if len(rows) == len(theirs) and len(set(ours)) == len(ours) and set(ours) & set(rows):
            cells = fine.design[columns].astype(str).to_numpy()
            alone = [" ".join(cells[row]) for row, key in enumerate(ours) if key not in rows]
            if alone:
                warn(
                    f"Level '{coarse.name}' has no run of {listing(alone)}, so these are left out."
                )
            return [(rows[key], row) for row, key in enumerate(ours) if key in rows]
    if theirs_by != ours_by or not len(coarse) == len(fine) > 0:
        raise InputError(
            f"The events of {coarse.source} cannot be paired with those of {fine.source}. Give "
            "both designs a column, such as 'event', that names each event once."
        )
    return [(row, row) for row in range(len(fine))]


def _names(design: pd.DataFrame) -> list[str]:
    for name in sorted(design, key=lambda name: design[name].dtype.kind in "iu"):
        if design[name].dtype.kind != "f" and design[name].is_unique:
            return [str(value) for value in design[name]]
    return [str(row + 1) for row in range(len(design))]
