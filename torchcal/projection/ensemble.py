"""The draws behind a projection, made a block of cells at a time, and the same at every pass."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np
from scipy import sparse

from torchcal.calibration.errors.field import ModelError
from torchcal.core.progress import tracked
from torchcal.core.study import Output
from torchcal.core.supports import Support
from torchcal.core.workers import threaded
from torchcal.emulation.emulator import Emulator
from torchcal.emulation.predictions import Sampler
from torchcal.projection.reality import Reality

Result = TypeVar("Result")

# Values in a block: few enough for a processor's cache, and enough to hide Python's overheads.
_BLOCK_VALUES = 2**19
# However few the draws, a block also holds each of its cells for up to thousands of fine runs.
_MOST_CELLS = 2**12
# Readings that no draw changes are scored so many at a time.
_SETTLED = 2**18


class Runs(Protocol):
    """The simulator's output at posterior draws."""

    @property
    def typical(self) -> np.ndarray:
        """The output `(cells,)` at the middle of the posterior."""

    @property
    def varying(self) -> np.ndarray:
        """The mask `(cells,)` outside which every run is `typical`."""

    def at(self, cells: np.ndarray) -> np.ndarray:
        """`(runs, cells)` at some increasing cells."""


@dataclass(frozen=True, eq=False)
class Emulated:
    """An emulator's runs at `settings (runs, parameters)`, with its own error."""

    emulator: Emulator
    settings: np.ndarray
    seed: int

    @cached_property
    def _sampler(self) -> Sampler:
        kind = self.emulator.support.precision
        return self.emulator.sampler(self.settings, seed=self.seed, dtype=kind)

    @cached_property
    def typical(self) -> np.ndarray:
        return self.emulator.to_output(self.emulator.latent(self._sampler.centre[None]))[0]

    @property
    def varying(self) -> np.ndarray:
        return self.emulator.columns >= 0

    def at(self, cells: np.ndarray) -> np.ndarray:
        return self._sampler(cells)


@dataclass(frozen=True, eq=False)
class Simulated:
    """The simulator's own `outputs (runs, cells)`."""

    outputs: np.ndarray

    @cached_property
    def typical(self) -> np.ndarray:
        return np.where(self.varying, self.outputs.mean(axis=0), self.outputs.max(axis=0))

    @cached_property
    def varying(self) -> np.ndarray:
        return np.ptp(self.outputs, axis=0) > 0

    def at(self, cells: np.ndarray) -> np.ndarray:
        return self.outputs[:, cells]


@dataclass(frozen=True, eq=False)
class Ensemble:
    """`runs` at these `places` in the posterior, each with `repeats` draws of any model `error`."""

    runs: Runs
    places: np.ndarray
    support: Support
    output: Output
    terrain: np.ndarray | None
    seed: int
    error: ModelError | None = None
    repeats: int = 1

    def with_error(self, error: ModelError, draws: int) -> "Ensemble":
        """Errors cost less than runs, so a few runs are used again to make up `draws`."""
        return replace(self, error=error, repeats=max(1, draws // len(self.places)))

    @property
    def count(self) -> int:
        """The number of draws."""
        return len(self.places) * self.repeats

    def blocks(
        self,
        summary: Callable[[np.ndarray, np.ndarray], Result],
        description: str,
        wanted: np.ndarray | bool = True,
    ) -> tuple[np.ndarray, Iterator[tuple[np.ndarray, Result]]]:
        """The mask of the `wanted` cells in which draws differ, and those cells block by block.

        With each block comes `summary(draws (cells, draws), cells)`, under a progress bar. In the
        other cells every draw is the runs' `typical` output.
        """
        reality = self._reality()
        drawn = wanted & (self.runs.varying | (reality.near if reality else False))
        patches = len(self.error.centres) if self.error else 0  # kriging takes (cells, patches)
        size = int(np.clip(_BLOCK_VALUES // max(self.count, patches), 1, _MOST_CELLS))
        every = np.flatnonzero(drawn)

        def block(start: int) -> tuple[np.ndarray, Result]:
            cells = every[start : start + size]
            draws = np.ascontiguousarray(self.runs.at(cells).T, self.support.precision)
            draws = draws.repeat(self.repeats, axis=1) if self.repeats > 1 else draws
            return cells, summary(reality(draws, cells) if reality else draws, cells)

        starts = range(0, len(every), size)
        return drawn, tracked(description, threaded(block, starts), len(starts))

    def _reality(self) -> Reality | None:
        if self.error is None:
            return None
        typical, places = self.runs.typical, self.places.repeat(self.repeats)
        return Reality(
            self.error, self.support, self.output, self.terrain, typical, places, self.seed
        )

    def readings(
        self, matrix: sparse.csr_array, above: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Rows of `matrix (readings, cells)`, some at a time, with their `(readings, draws)`.

        Those that no draw changes come with one draw. With levels `above (cells,)`, what is read
        is whether a cell exceeds its level. Model error is right only cell by cell, so the cells of
        one reading are taken to err together.
        """

        def read(draws: np.ndarray, cells: np.ndarray) -> np.ndarray:
            values = np.sort(draws, axis=1) if self.error else draws
            return values if above is None else values > above[cells, None]

        wanted, typical = np.zeros(self.support.size, bool), self.runs.typical
        wanted[matrix.indices] = True
        drawn, blocks = self.blocks(read, "Scoring the projection", wanted)
        settled = matrix @ np.where(drawn, 0, typical if above is None else typical > above)
        columns, left = matrix.tocsc(), np.zeros(len(settled), np.int32)
        np.add.at(left, columns.indices[drawn.repeat(np.diff(columns.indptr))], np.int32(1))
        for start in range(0, len(left), _SETTLED):
            rows = start + np.flatnonzero(left[start : start + _SETTLED] == 0)
            yield rows, settled[rows, None]
        begun, sums = np.zeros(0, int), np.zeros((0, self.count))
        for cells, values in blocks:
            part = columns[:, cells]
            rows = np.union1d(begun, part.indices)
            local = (part.data, np.searchsorted(rows, part.indices), part.indptr)
            totals = sparse.csc_array(local, shape=(len(rows), len(cells))) @ values
            totals[np.searchsorted(rows, begun)] += sums
            np.subtract.at(left, part.indices, np.int32(1))
            done = left[rows] == 0
            begun, sums = rows[~done], totals[~done]
            yield rows[done], totals[done] + settled[rows[done], None]
