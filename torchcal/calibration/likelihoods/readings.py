"""Observations that are linear in the coefficients: marks, maps, series and numbers."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from torch import Tensor

from torchcal.calibration.constants import CLEARANCE, SLIGHT
from torchcal.calibration.errors.suspects import suspects
from torchcal.calibration.likelihoods.best_fit import BestFit
from torchcal.calibration.likelihoods.rows import NOISE, Comparison, Part, Rows, Sightings
from torchcal.calibration.surrogate import Surrogate, typical_spread
from torchcal.core.errors import InputError, warn
from torchcal.core.observations import Marks, Measured
from torchcal.core.observing import Placed, place
from torchcal.core.supports import Grid, Mesh
from torchcal.emulation.novelty import novelty

# The first search looks at so many readings, and the likelihood at so many dry ones.
_MOST_ROUGH, _MOST_DRY = 512, 64
# Differences between neighbours tell noise from smooth misfit, given this many readings.
_ENOUGH_ORDERED = 30


@dataclass(frozen=True, eq=False)
class _Sorted:
    """The readings at a best fit: those read as values, as `dry` and not at all."""

    best: BestFit
    residual: np.ndarray
    noise: float
    variances: np.ndarray
    wet: np.ndarray
    dry: np.ndarray
    suspect: np.ndarray


class Readings:
    """`target` is `design (readings, components)` times the coefficients, give or take `sd`."""

    def __init__(self, observation: Marks | Measured, emulator: Surrogate) -> None:
        placed = place(observation, emulator.support, emulator.output.name, emulator.terrain)
        placed = placed.where_known(emulator.background)
        if emulator.output.transform == "log":
            placed = _positive(placed, emulator)
        self.source, self.kind = placed.source, "field" if placed.ordered else "marks"
        self._placed, self._emulator = placed, emulator
        self._matrix = placed.matrix[:, emulator.varying]
        self.points = placed.matrix @ emulator.support.points
        self.varies = np.diff(self._matrix.indptr) > 0
        self.design = self._matrix @ emulator.basis.vectors.T
        self._values, self.sd = placed.values, placed.sd
        if emulator.output.transform == "log":
            self._values, self.sd = np.log(placed.values), placed.sd / placed.values
        origin = emulator.latent(np.zeros((1, len(emulator.basis))))[0]
        self.target = self._values - placed.matrix @ origin
        self._spread = typical_spread(emulator)
        self._fitted = len(emulator.space) - bool(emulator.space.mixture)
        self._last: _Sorted | None = None
        self._runs, self.datum = emulator.fine_coefficients, None
        if observation.datum_offset == "infer":
            self.datum = self._datum_range()
            self.design = np.column_stack([self.design, -1.0 * ~placed.dry])

    def _datum_range(self) -> tuple[float, float]:
        """Wide enough for any run to fit, so that it tells nothing of the parameters."""
        emulator, wet = self._emulator, ~self._placed.dry
        mapped = self._placed.ordered and isinstance(emulator.support, Grid | Mesh)
        if emulator.output.transform or mapped or wet.sum() < 2:
            raise InputError(
                f"{self.source}: datum_offset=infer needs two or more marks or readings of a "
                "gauge, and an output without a log transform. Give the offset as a number."
            )
        offsets = self._runs @ self.design[wet].mean(axis=0) - np.median(self.target[wet])
        margin = np.ptp(offsets) + np.ptp(self.target[wet]) / 2 + self._spread
        return float(offsets.min() - margin), float(offsets.max() + margin)

    def _offsets(self, best: BestFit) -> np.ndarray:
        """What an inferred datum adds to each reading."""
        return best.coefficients[-1] * ~self._placed.dry * bool(self.datum)

    def _floor(self, best: BestFit) -> float | None:
        """The value at which a map or a series is cut off."""
        return best.relief.lower if self._placed.ordered and not self.datum else None

    def drivers(self, coefficients: Tensor) -> Tensor:
        return coefficients

    def rough_fit(self, coefficients: Tensor) -> Tensor:
        """By absolute misses, which a bad reading cannot sway."""
        rows = np.flatnonzero(self.varies | ~self.varies.any())
        some = rows[:: len(rows) // _MOST_ROUGH + 1]
        tensor = coefficients.new_tensor
        misses = coefficients @ tensor(self.design[some]).T - tensor(self.target[some])
        misses = misses.clamp_min(tensor(np.where(self._placed.dry[some], 0, -np.inf))).abs()
        sd = np.nan_to_num(self.sd[some], nan=1e-3 * self._spread)
        return -len(rows) * (misses / tensor(sd)).mean(dim=1).log1p()

    def _sorted(self, best: BestFit) -> _Sorted:
        if self._last is not None and self._last.best is best:
            return self._last
        residual, lower = self.target - self.design @ best.coefficients, self._floor(best)
        dry = self._placed.dry
        if lower is not None:
            dry = self._values <= lower
        noise = self._noise(residual[~dry], self.sd[~dry])
        clearance = CLEARANCE * np.where(np.isnan(self.sd), noise, self.sd)
        wet = ~dry | (residual < -clearance)  # a dry reading where the fit is wet is plainly a miss
        if lower is not None and dry.any():
            height = self._values - lower
            wet = (height - residual > clearance) | (height > 2 * clearance)
        variances = np.zeros((len(wet), len(Part)))
        level, unknown = self._placed.matrix @ best.level, np.isnan(self.sd)
        growing = unknown * level / (level[wet].mean() if level[wet].any() else 1)
        variances[:, NOISE] = np.column_stack([np.nan_to_num(self.sd) ** 2, unknown, growing])
        squares = np.square(self._errors(best, wet))
        variances[wet, Part.ROUGH : Part.EMULATOR] = self._model_shapes(best, wet)
        variances[wet, Part.EMULATOR] = squares @ (best.runs >= 0)
        variances[~wet, Part.ROUGH] = (self._placed.matrix @ best.shape)[~wet] ** 2
        sd = np.sqrt(variances[wet, Part.GIVEN] + squares.sum(axis=1))
        slack = np.hypot(2 * np.sqrt(variances[wet, Part.STEEP]), SLIGHT * self._spread)
        suspect = np.zeros_like(wet)
        suspect[wet] = suspects(residual[wet], self.points[wet], sd, slack, self._fitted)
        self._last = _Sorted(best, residual, noise, variances, wet & ~suspect, ~wet, suspect)
        return self._last

    def _noise(self, residual: np.ndarray, sd: np.ndarray) -> float:
        """The size of the noise alone, by medians."""
        if len(sd) and np.isfinite(sd).all():
            return float(np.median(sd))
        if len(residual) < len(self._emulator.space) + 2:
            return SLIGHT * self._spread
        if self._placed.ordered and len(residual) >= _ENOUGH_ORDERED:
            residual = np.diff(residual) / 2**0.5
        return max(float(np.median(abs(residual))) / 0.6745, 1e-6 * self._spread)

    def _model_shapes(self, best: BestFit, rows: np.ndarray) -> np.ndarray:
        matrix, steepness = self._placed.matrix[rows], np.zeros(len(best.shape))
        cells = np.unique(matrix.indices)
        steepness[cells] = best.relief.steepness(cells)
        return sparse.csr_array(matrix.power(2)) @ np.column_stack([best.shape**2, steepness])

    def _errors(self, best: BestFit, rows: np.ndarray) -> np.ndarray:
        return self._matrix[rows] @ best.patterns.T

    def rows(self, best: BestFit) -> Rows:
        found, target = self._sorted(best), self.target
        dry = np.flatnonzero(found.dry & self.varies)
        used = found.wet.copy()
        used[dry[:: len(dry) // _MOST_DRY + 1]] = True
        if (lower := self._floor(best)) is not None:
            limit = lower + 2 * CLEARANCE * np.nan_to_num(self.sd, nan=found.noise)
            target = np.where(found.dry, target - self._values + limit, target)
        latent = np.nan_to_num(best.relief.values)
        doubts = [each[used] @ latent for each in self._placed.doubts()]
        shape = (self._placed.matrix @ best.shape)[used]
        return Rows(
            design=self.design[used],
            target=target[used],
            errors=self._errors(best, used),
            own=np.reshape(doubts, (len(doubts), used.sum())).T,
            gain=shape,
            shape=shape,
            level=(self._placed.matrix @ best.level)[used],
            points=self.points[used],
            variances=found.variances[used],
            dry=found.dry[used],
        )

    def sightings(self, best: BestFit) -> Sightings:
        found, matrix = self._sorted(best), self._placed.matrix
        # A value within the noise of zero says only that the truth is not much larger.
        margin = found.dry * self._placed.ordered * np.nan_to_num(self.sd, nan=found.noise)
        seen = Sightings(
            cells=matrix.indices[matrix.indptr[:-1]],
            values=self._values + margin,
            side=-1 * found.dry,
            rate=np.zeros(len(margin)),
            alone=found.dry & (not self._placed.ordered),
            least_noise=found.noise**2 * np.isnan(self.sd) * self._placed.ordered,
            variances=found.variances,
        )
        # Under an unknown datum, one value alone says nothing of its cell.
        certain = ~found.suspect & (found.dry | (not self.datum))
        return seen.take((np.diff(matrix.indptr) == 1) & certain)

    def compare(self, best: BestFit) -> Comparison:
        found, rows = self._sorted(best), self.rows(best)
        residual = rows.target - rows.design @ best.coefficients
        residual[rows.dry] = residual[rows.dry].clip(max=0)
        noise = rows.variances[:, Part.GIVEN] + found.noise**2 * rows.variances[:, Part.EVEN]
        expected = noise + np.square(np.hstack([rows.errors, rows.own])).sum(axis=1)
        counted = ~rows.dry | rows.dry.all()
        seen = ~found.suspect & (self.varies | found.wet | ~self.varies.any())
        offsets = self._offsets(best)
        observed, runs = self._placed.values + offsets, self._runs
        runs = runs @ self.design[seen, : runs.shape[1]].T
        allowed = np.hypot(found.noise, SLIGHT * self._spread)
        fitted = self._emulator.to_output(self._values + offsets - found.residual)
        return Comparison(
            source=self.source,
            kind=self.kind,
            points=self.points,
            observed=observed,
            fitted=fitted,
            misfit=float(np.sqrt((residual**2 / expected)[counted].sum() / max(counted.sum(), 1))),
            novelty=float(novelty(runs, (self.target + offsets)[seen], allowed)),
            suspects=tuple(
                f"{self._placed.label(row)} ({observed[row]:.4g} where the fit has "
                f"{fitted[row]:.4g})"
                for row in np.argsort(-abs(found.residual) * found.suspect)[: found.suspect.sum()]
            ),
        )


def _positive(placed: Placed, emulator: Surrogate) -> Placed:
    """The readings that have a logarithm. A dry mark lies below the least value that tells."""
    least = np.exp(np.nanmin(emulator.latent(emulator.fine_coefficients)))
    placed = replace(placed, values=np.where(placed.dry, np.fmax(placed.sd, least), placed.values))
    if (unusable := placed.values <= 0).any():
        warn(
            f"{placed.source}: {unusable.sum()} values at or below zero have no logarithm, and are "
            "left out."
        )
    return placed.take(~unusable)
