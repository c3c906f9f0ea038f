"""Observations as rows of one linear Gaussian model, given a best fit."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchcal.calibration.likelihoods.best_fit import BestFit
from torchcal.calibration.surrogate import Surrogate, typical_spread
from torchcal.core.errors import warn
from torchcal.core.observations import Marks, Measured
from torchcal.core.observing import Placed, place
from torchcal.emulation.novelty import novelty

# Noise is cut off at the lower bound, so a map is read only where it is this many sds above it.
_CLEARANCE = 3
# Where the wet readings are not dense, dry ones still add something, and so many are kept.
_MOST_DRY = 100
# From this many readings on, a map or a series is dense: see `Readings.rows_at`.
_DENSE = 500
# Differences between neighbours tell noise from smooth misfit, given this many readings.
_ENOUGH_ORDERED = 30


@dataclass(frozen=True, eq=False)
class Rows:
    """`target = design @ drivers + errors @ z + own @ z' + gain * discrepancy(points) + sd * z''`.

    `design` is `(rows, drivers)`; `errors` and `own` have a column per pattern. The standard normal
    `z` is shared by all observations, `z'` by the rows of this one, and `z''` by none. A `dry` row
    says only that the right side stayed below its target. `noise` is `sd` if all of that was
    estimated. Dense rows also have a `scatter`, which joins `sd` once the noise is known.
    """

    design: np.ndarray
    target: np.ndarray
    errors: np.ndarray
    own: np.ndarray
    gain: np.ndarray
    points: np.ndarray
    sd: np.ndarray
    dry: np.ndarray
    noise: float | None = None
    scatter: np.ndarray | None = None

    def scaled(self, factor: float) -> "Rows":
        """With the noise multiplied."""
        return replace(self, sd=factor * self.sd, noise=self.noise and factor * self.noise)

    def scattered(self) -> "Rows":
        """With `scatter` joined to `sd`."""
        if self.scatter is None:
            return self
        return replace(self, sd=np.hypot(self.sd, self.scatter), scatter=None)

    def take(self, kept: np.ndarray) -> "Rows":
        arrays = {key: value for key, value in vars(self).items() if np.ndim(value)}
        return replace(self, **{key: value[kept] for key, value in arrays.items()})


@dataclass(frozen=True, eq=False)
class Comparison:
    """An observation beside the fit, at `points`, for the report and its warnings.

    `misfit` is the residual's size as a multiple of what noise and emulator error explain.
    `novelty` is the distance to the nearest run as a multiple of the widest gap between runs.
    """

    source: str
    kind: str
    points: np.ndarray
    observed: np.ndarray
    fitted: np.ndarray
    misfit: float
    novelty: float


class ObservationModel(Protocol):
    """One observation. Its `drivers` are what its rows are linear in."""

    source: str

    def rough_fit(self, coefficients: Tensor) -> Tensor:
        """A log likelihood `(points,)` that needs no best fit, to find the first one."""

    def rows_at(self, best: BestFit) -> tuple[Rows, "Drivers"]: ...

    def compare(self, best: BestFit) -> Comparison: ...


class Drivers(Protocol):
    def __call__(self, coefficients: Tensor) -> Tensor:
        """`(points, drivers)` from `(points, components)`."""


class Readings:
    """Observations that are linear in the coefficients: marks, maps, series and numbers."""

    def __init__(self, placed: Placed, emulator: Surrogate) -> None:
        self.source, self._placed, self._emulator = placed.source, placed, emulator
        self._matrix = placed.matrix[:, emulator.varying]
        self._offset = placed.matrix @ emulator.latent(np.zeros((1, len(emulator.basis))))[0]
        self.points = placed.matrix @ emulator.support.points
        self.varies = np.diff(self._matrix.indptr) > 0
        self.design = self._matrix @ emulator.basis.vectors.T
        self._values, self.sd = placed.values, placed.sd
        self._lower = (
            emulator.output.lower if placed.ordered and emulator.support.size > 1 else None
        )
        if emulator.output.transform == "log":
            self._values, self.sd = np.log(placed.values), placed.sd / placed.values
            self._lower = None
        self.target = self._values - self._offset
        self._floor = 1e-6 * typical_spread(emulator)
        used = self.varies | ~self.varies.any()
        stacked = np.column_stack([self.design[used], self.target[used]])
        self._gram, self._count = torch.tensor(stacked.T @ stacked), int(used.sum())

    @classmethod
    def of(cls, observation: Marks | Measured, emulator: Surrogate) -> "Readings":
        """Without the readings that the emulator has no value for."""
        placed = place(observation, emulator.support, emulator.output.name, emulator.terrain)
        placed = placed.where_known(emulator.background)
        if emulator.output.transform == "log" and (unusable := placed.values <= 0).any():
            warn(
                f"{placed.source}: {unusable.sum()} values at or below zero have no logarithm, "
                "and are left out."
            )
            placed = placed.take(~unusable)
        return cls(placed, emulator)

    def rough_fit(self, coefficients: Tensor) -> Tensor:
        extended = torch.cat([coefficients, -torch.ones_like(coefficients[:, :1])], dim=1)
        squares = ((extended @ self._gram.to(coefficients)) * extended).sum(dim=1)
        return -0.5 * self._count * (squares.clamp_min(0) + self._floor**2).log()

    def rows_at(self, best: BestFit) -> tuple[Rows, Drivers]:
        residual = self.target - self.design @ best.coefficients
        used, dry = self._usable(residual)
        wet = used & ~dry
        estimated = np.isnan(self.sd)
        noise = self._noise(residual[wet & estimated]) if estimated[used].any() else None
        patterns = self._matrix[used] @ best.patterns.T
        # The next error will not lie in the span of a few past ones, but it will be large in the
        # same cells. It is smooth, so it cannot average out over them: each cell's variance counts
        # as many times as there are cells for each pattern.
        scatter = None
        if self._placed.ordered and len(patterns) >= _DENSE:
            scatter = np.linalg.norm(patterns, axis=1) * np.sqrt(len(patterns) / patterns.shape[1])
        latent = np.nan_to_num(self._emulator.latent(best.coefficients[None])[0])
        doubts = [each[used] @ latent for each in self._placed.doubts()]
        rows = Rows(
            design=self.design[used],
            target=self.target[used],
            errors=np.hstack([patterns, self.design[used] * best.coefficient_sd]),
            own=np.reshape(doubts, (len(doubts), len(patterns))).T,
            gain=np.ones(len(patterns)),
            points=self.points[used],
            sd=np.where(estimated, noise or 0, self.sd)[used],
            dry=dry[used],
            noise=noise if estimated[used].all() else None,
            scatter=scatter,
        )
        return rows, lambda coefficients: coefficients

    def _usable(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which readings to use, and which of them as dry."""
        if self._lower is None:
            return np.ones(len(residual), bool), self._placed.dry
        height = self._values - self._lower
        above = height > 0
        clearance = _CLEARANCE * self._roughness(residual[above], self.sd[above])
        wet = (height - residual > clearance) | (height > 2 * clearance)
        if wet.sum() >= _DENSE:
            return wet, np.zeros_like(wet)
        dry = np.flatnonzero(~above & self.varies)
        used = above.copy()
        used[dry[:: len(dry) // _MOST_DRY + 1]] = True
        return used | ~used.any(), ~above

    def _roughness(self, residual: np.ndarray, sd: np.ndarray) -> float:
        """The size of the noise alone."""
        if len(sd) and np.isfinite(sd).all():
            return _rms(sd)
        if self._placed.ordered and len(residual) >= _ENOUGH_ORDERED:
            return max(_rms(np.diff(residual)) / 2**0.5, self._floor)
        return self._noise(residual)

    def _noise(self, residual: np.ndarray) -> float:
        """All that the fit leaves; a tenth of the runs' spread if too few readings can tell."""
        spare = len(residual) - len(self._emulator.space)
        if spare < 2:
            return 0.1 * typical_spread(self._emulator)
        return max(float(np.sqrt(residual @ residual / spare)), self._floor)

    def compare(self, best: BestFit) -> Comparison:
        rows, _ = self.rows_at(best)
        residual = rows.target - rows.design @ best.coefficients
        everywhere = self.target - self.design @ best.coefficients
        used, dry = self._usable(everywhere)
        noise = self._roughness(everywhere[used & ~dry], self.sd[used & ~dry])
        given = np.where(np.isnan(self.sd[used]), noise, self.sd[used])
        expected = np.sqrt(given**2 + np.square(np.hstack([rows.errors, rows.own])).sum(axis=1))
        residual[rows.dry] = residual[rows.dry].clip(max=0)
        runs = self._emulator.fine_coefficients @ rows.design.T
        return Comparison(
            source=self.source,
            kind="field" if self._placed.ordered else "marks",
            points=self.points,
            observed=self._placed.values,
            fitted=self._emulator.to_output(self._values - everywhere),
            misfit=_rms(residual / expected),
            novelty=float(novelty(runs, rows.target, noise)),
        )


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
