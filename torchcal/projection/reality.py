"""From draws of the simulator to draws of the real flood."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from torchcal.calibration.errors.field import ModelError, landmarks
from torchcal.calibration.errors.likeness import likeness
from torchcal.calibration.errors.shapes import Relief
from torchcal.core.study import Output
from torchcal.core.supports import Support

# Ground that is this many sds from flooding is left dry.
_REACH = 6


@dataclass(frozen=True, eq=False)
class _Flood:
    relief: Relief
    freeboard: np.ndarray

    @classmethod
    def of(cls, relief: Relief, terrain: np.ndarray | None) -> "_Flood":
        return cls(relief, relief.freeboard(terrain))


class Reality:
    """Adds model error to the simulator's draws of a flood with this `typical (cells,)` output.

    `draws` are their places in the posterior. Only each cell's own distribution is right: the
    errors of neighbouring cells are drawn apart.
    """

    def __init__(
        self,
        error: ModelError,
        support: Support,
        output: Output,
        terrain: np.ndarray | None,
        typical: np.ndarray,
        draws: np.ndarray,
        seed: int,
    ) -> None:
        self._error, self._output, self._draws = error, output, draws
        self._points, self._random = support.points, np.random.default_rng([seed, 1])
        lower = None if output.transform else output.lower
        relief = Relief(support, self._latent(typical), lower, error.damp)
        self._now = self._then = _Flood.of(relief, terrain)
        own, theirs = landmarks(support), error.landmarks
        self.corrected = own.shape == theirs.shape and np.allclose(
            own, theirs, 0, 1e-3 * support.spacing
        )
        self._shape = error.shape if self.corrected else np.ones(support.size)
        then = np.exp(error.reference) if output.transform else error.reference
        both = likeness([then, typical], output, terrain, self.corrected)
        self._kept, self._growth = both[1] / both[0, 0]
        if self.corrected:
            self._then = _Flood.of(replace(relief, values=error.reference), terrain)
            # Water that was measured on ground that the fit left dry has got there already.
            reached = error.cells[error.side == 0]
            now, before = self._now.freeboard, self._then.freeboard
            now[reached], before[reached] = (now - before)[reached].clip(0), 0

    def _latent(self, values: np.ndarray) -> np.ndarray:
        return np.log(values) if self._output.transform else values

    def __call__(self, values: np.ndarray, cells: slice) -> np.ndarray:
        """From the simulator's `values (draws, cells)` in a block of cells."""
        error, numbers = self._error, np.arange(len(self._points))[cells]
        even = (error.kernel.variance + error.rough) * self._shape[cells] ** 2
        steep = error.steep * self._now.relief.steepness(numbers)
        reach = _REACH * np.sqrt(max(self._growth, 1) * even + steep)
        near = np.isfinite(values[0]) & (self._now.freeboard[cells] <= reach)
        latent, numbers, steep = self._latent(values[:, near]), numbers[near], steep[near]
        new = (1 - self._kept**2 / self._growth) * (self._growth * even[near] + steep)
        change = np.sqrt(new.clip(0)) * self._random.standard_normal(latent.shape, np.float32)
        if self.corrected:
            change += self._kept * self._learned(numbers, latent - self._now.relief.values[numbers])
        latent = self._changed(latent, change, numbers)
        real = np.exp(latent) if self._output.transform else latent
        values = values.copy()
        values[:, near] = real if self._output.lower is None else real.clip(self._output.lower)
        return values

    def _changed(self, latent: np.ndarray, change: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """A rise must pass the freeboard first. Behind the shore only the depth's share counts."""
        whole = latent + np.maximum(change - self._now.freeboard[cells], change.clip(max=0))
        relief, share = self._now.relief, self._error.depth_share
        if share == 1:
            return whole
        if relief.lower is None:
            return latent + share * change
        shelter, shore = relief.shelter[cells], relief.lower + relief.shore
        whole = whole + shelter
        edge = np.where(shelter > 0, np.minimum(shore, relief.values[cells]), shore)
        return np.where(whole <= edge, whole, np.maximum(latent + share * change, edge))

    def _learned(self, cells: np.ndarray, departure: np.ndarray) -> np.ndarray:
        """Draws of the calibrated flood's error, where the simulator's had this `departure`."""
        error, then, shape = self._error, self._then, self._shape[cells]
        mean, variance = error.kriged(self._points[cells], self._draws)
        variance = (variance + error.rough) * shape**2 + error.steep * then.relief.steepness(cells)
        simulated = then.relief.values[cells] - then.freeboard[cells] + departure
        if error.depth_share < 1:
            simulated += then.relief.shelter[cells]
        white = self._random.standard_normal(mean.shape)
        real = simulated + shape * mean + np.sqrt(variance) * white
        pending = np.flatnonzero(np.isin(error.cells, cells))
        while len(pending):  # a cell may have been seen more than once
            seen = pending[np.unique(error.cells[pending], return_index=True)[1]]
            pending = np.setdiff1d(pending, seen)
            for rows, update in (
                (seen[error.side[seen] == 0], self._read),
                (seen[error.side[seen] != 0], self._sided),
            ):
                columns = np.searchsorted(cells, error.cells[rows])
                real[:, columns] = update(real[:, columns], rows)
        return np.nan_to_num(real - simulated)

    def _read(self, real: np.ndarray, rows: np.ndarray) -> np.ndarray:
        error = self._error
        noise = np.sqrt(error.noise[rows]) * self._random.standard_normal(real.shape)
        return real + error.trust[rows] * (error.values[rows] + noise - real)

    def _sided(self, real: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Give the draws the mean and variance that they have once the side is known."""
        error, mean, variance = self._error, real.mean(axis=0), real.var(axis=0)
        side, rate, sd = error.side[rows], error.rate[rows], np.sqrt(variance + error.noise[rows])
        z = (side * (mean - error.values[rows]) / sd.clip(1e-300)).clip(-8, 8)
        pull = (1 - rate) * np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi) / (rate + (1 - rate) * ndtr(z))
        share = variance / sd.clip(1e-150) ** 2
        narrowing = np.sqrt((1 - share * pull * (pull + z)).clip(0))
        return mean + side * share * sd * pull + (real - mean) * narrowing
