"""The draws behind a projection, made a block of cells at a time, and the same at every pass."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch
from scipy import sparse

from torchcal.calibration.errors.field import ModelError
from torchcal.core.progress import task
from torchcal.core.study import Output
from torchcal.core.supports import Support
from torchcal.emulation.emulator import Emulator
from torchcal.projection.reality import Reality

# A block holds so many values, which is 32 MB.
_BLOCK_VALUES = 2**22


class Runs(Protocol):
    """The simulator's output at posterior draws."""

    def sampler(self) -> Callable[[slice], np.ndarray]:
        """A function from a block of cells to `(runs, cells)`."""

    def typical(self) -> np.ndarray:
        """The output `(cells,)` at the middle of the posterior."""


@dataclass(frozen=True, eq=False)
class Emulated:
    """An emulator's runs at `settings (runs, parameters)`, with its own error."""

    emulator: Emulator
    settings: np.ndarray
    seed: int

    def sampler(self) -> Callable[[slice], np.ndarray]:
        return self.emulator.sampler(self.settings, seed=self.seed)

    def typical(self) -> np.ndarray:
        emulator = self.emulator
        coefficients = emulator.coefficient_mean(
            torch.tensor(self.settings, device=emulator.device)
        )
        middle = coefficients.mean(dim=0, keepdim=True).cpu().numpy()
        return emulator.to_output(emulator.latent(middle))[0]


@dataclass(frozen=True, eq=False)
class Simulated:
    """The simulator's own `outputs (runs, cells)`."""

    outputs: np.ndarray

    def sampler(self) -> Callable[[slice], np.ndarray]:
        return lambda cells: self.outputs[:, cells]

    def typical(self) -> np.ndarray:
        return self.outputs.mean(axis=0)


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

    def reality(self) -> Reality | None:
        """What adds the error, at the start of its random numbers."""
        if self.error is None:
            return None
        typical, places = self.runs.typical(), self.places.repeat(self.repeats)
        return Reality(
            self.error, self.support, self.output, self.terrain, typical, places, self.seed
        )

    def blocks(self, description: str) -> Iterator[tuple[slice, np.ndarray]]:
        """Each block of cells with its `(draws, cells)`, under a progress bar."""
        sample, reality = self.runs.sampler(), self.reality()
        patches = len(self.error.centres) if self.error else 0  # kriging takes (cells, patches)
        size = max(1, _BLOCK_VALUES // max(len(self.places) * self.repeats, patches))
        with task(description, self.support.size) as advance:
            for start in range(0, self.support.size, size):
                cells = slice(start, start + size)
                draws = sample(cells)
                yield cells, reality(draws.repeat(self.repeats, 0), cells) if reality else draws
                advance(draws.shape[1])

    def readings(
        self, matrix: sparse.csr_array, above: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Rows of `matrix (readings, cells)`, some at a time, with their `(readings, draws)`.

        With levels `above (cells,)`, what is read is whether a cell exceeds its level. Model error
        is right only cell by cell, so the cells of one reading are taken to err together.
        """
        columns, left = matrix.tocsc(), np.diff(matrix.indptr).astype(int)
        begun, sums = np.zeros(0, int), np.zeros((0, len(self.places) * self.repeats))
        for cells, draws in self.blocks("Scoring the projection"):
            part = columns[:, cells]
            used = np.flatnonzero(np.diff(part.indptr))
            values = np.sort(draws.T[used], axis=1) if self.error else draws.T[used]
            if above is not None:
                values = values > above[cells][used, None]
            rows = np.union1d(begun, part.indices)
            totals = part[:, used].tocsr()[rows] @ values
            totals[np.searchsorted(rows, begun)] += sums
            np.subtract.at(left, part.indices, 1)
            done = left[rows] == 0
            begun, sums = rows[~done], totals[~done]
            yield rows[done], totals[done]
