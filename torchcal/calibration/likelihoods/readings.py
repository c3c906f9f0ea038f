"""Observations that are linear in the coefficients: marks, maps, series and numbers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from torch import Tensor

from torchcal.calibration.constants import CLEARANCE, SLIGHT
from torchcal.calibration.errors.shapes import Relief
from torchcal.calibration.errors.suspects import suspects
from torchcal.calibration.likelihoods.best_fit import BestFit
from torchcal.calibration.likelihoods.rows import Comparison, Part, Rows, Sightings
from torchcal.calibration.surrogate import Surrogate, typical_spread
from torchcal.core.blocks import Matrix, row_squares, spans, sparse_product
from torchcal.core.errors import InputError, warn
from torchcal.core.observations import Marks, Measured
from torchcal.core.observing import Placed, place
from torchcal.core.supports import Grid, Mesh
from torchcal.core.units import is_elevation
from torchcal.emulation.novelty import novelty

# The first search looks at so many readings, and the likelihood at so many dry ones.
_MOST_ROUGH, _MOST_DRY = 512, 64
# Differences between neighbours tell noise from smooth misfit, given this many readings.
_ENOUGH_ORDERED = 30
# The likelihood uses so many readings where the runs differ, and as many elsewhere. Their noise
# then averages to a three-hundredth, far below the errors that they share.
MOST_READINGS = 2**17
# More are thinned in stretches of so many, since the steps between neighbours tell the noise.
_STRETCH = 8


@dataclass(frozen=True)
class _Scales:
    """The `noise`, the mean `level` where it is wet, and whether any value is `cut` off."""

    noise: float
    level: float
    cut: bool


@dataclass(frozen=True, eq=False)
class _Sorted:
    """Some `placed` readings at a best fit: those read as values, as `dry` and not at all."""

    placed: Placed
    values: np.ndarray
    sd: np.ndarray
    residual: np.ndarray
    scales: _Scales
    variances: np.ndarray
    wet: np.ndarray
    dry: np.ndarray
    suspect: np.ndarray


class Readings:
    """`target` is `design (readings, components)` times the coefficients, give or take `sd`.

    Of a very large map these are a sample. All of it is compared with the fit, and corrects it.
    """

    def __init__(self, observation: Marks | Measured, emulator: Surrogate) -> None:
        whole = place(observation, emulator.support, emulator.output.name, emulator.terrain)
        whole = whole.where_known(emulator.background)
        if emulator.output.transform == "log":
            whole = _positive(whole, emulator)
        self.source, self.kind = whole.source, "field" if whole.ordered else "marks"
        self._whole, self._emulator = whole, emulator
        self._placed = placed = _thinned(whole, emulator)
        self.points, self.varies = placed.points, _varies(placed, emulator)
        self.design = self._read(placed, emulator.basis.vectors)
        (values, self.sd), columns = self._latent(placed), emulator.columns[placed.cells]
        mean, background = emulator.basis.mean[columns], emulator.background[placed.cells]
        self.target = values - placed.summed(np.where(columns >= 0, mean, background))
        self._spread = typical_spread(emulator)
        self._fitted = len(emulator.space) - bool(emulator.space.mixture)
        self._last: tuple[BestFit, _Sorted, Rows] | None = None
        surveyed = isinstance(observation, Marks) and observation.quantity == "elevation"
        self._converted = surveyed and not is_elevation(emulator.output.name)
        self._runs, self.datum = emulator.fine_coefficients, None
        if observation.datum_offset == "infer":
            self.datum = self._datum_range()
            self.design = np.column_stack([self.design, -1.0 * ~placed.dry])

    def _read(self, placed: Placed, patterns: Matrix) -> np.ndarray:
        """The readings `(readings, patterns)` of `patterns (patterns, varying cells)`."""
        columns, matrix = self._emulator.columns[placed.cells], placed.matrix
        ends = np.r_[0, np.cumsum(columns >= 0)][matrix.indptr]
        own = (matrix.data[columns >= 0], columns[columns >= 0], ends)
        return sparse_product(sparse.csr_array(own, (len(ends) - 1, patterns.shape[1])), patterns)

    def _latent(self, placed: Placed) -> tuple[np.ndarray, np.ndarray]:
        """The values and their sds, after any transform."""
        if self._emulator.output.transform == "log":
            return np.log(placed.values), placed.sd / placed.values
        return placed.values, placed.sd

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

    def _offsets(self, placed: Placed, best: BestFit) -> np.ndarray:
        """What an inferred datum adds to each reading."""
        return best.coefficients[-1] * ~placed.dry * bool(self.datum)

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

    def _sample(self, best: BestFit) -> tuple[_Sorted, Rows]:
        if self._last is None or self._last[0] is not best:
            found = self._sorted(self._placed, best)
            self._last = best, found, self._rows(found, best)
        return self._last[1:]

    def _all(self, best: BestFit) -> Iterator[_Sorted]:
        """All readings, a part at a time."""
        found = self._sample(best)[0]
        if self._placed is self._whole:
            return iter([found])
        return (self._sorted(part, best, found.scales) for part in self._whole.split(MOST_READINGS))

    def _sorted(self, placed: Placed, best: BestFit, scales: _Scales | None = None) -> _Sorted:
        """The `scales` are these readings' own unless given."""
        (values, given), lower = self._latent(placed), self._floor(best)
        residual = values + self._offsets(placed, best) - placed.matrix @ best.relief.values
        dry, unknown = placed.dry if lower is None else values <= lower, np.isnan(given)
        noise = scales.noise if scales else self._noise(residual[~dry], given[~dry])
        cut = scales.cut if scales else dry.any()
        clearance = CLEARANCE * np.where(unknown, noise, given)
        wet = ~dry | (residual < -clearance)  # a dry reading where the fit is wet is plainly a miss
        if lower is not None and cut:
            height = values - lower
            wet = (height - residual > clearance) | (height > 2 * clearance)
        level = placed.matrix @ best.level
        scales = scales or _Scales(noise, level[wet].mean() if level[wet].any() else 1, bool(cut))
        variances, suspect = np.zeros((len(wet), len(Part)), order="F"), np.zeros_like(wet)
        variances[:, Part.GIVEN], variances[:, Part.EVEN] = np.nan_to_num(given) ** 2, unknown
        variances[:, Part.GROWING] = unknown * level / scales.level
        variances[:, Part.ROUGH] = (placed.matrix @ best.shape) ** 2
        if wet.any():
            some = placed.take(wet)
            squares = np.square(self._read(some, best.patterns))
            steep = some.summed(best.relief.steepness(some.cells), 2)
            variances[wet, Part.ROUGH] = some.summed(best.shape[some.cells] ** 2, 2)
            variances[wet, Part.STEEP] = steep
            variances[wet, Part.EMULATOR] = squares @ (best.runs >= 0)
            sd = np.sqrt(variances[wet, Part.GIVEN] + squares.sum(axis=1))
            if self._converted:
                steep = np.fmin(steep, self._surface_steepness(some, best))
            slack = np.hypot(2 * np.sqrt(steep), SLIGHT * self._spread)
            suspect[wet] = suspects(residual[wet], some.points, sd, slack, self._fitted)
        return _Sorted(
            placed, values, given, residual, scales, variances, wet & ~suspect, ~wet, suspect
        )

    def _surface_steepness(self, marks: Placed, best: BestFit) -> np.ndarray:
        """NaN where the fit is dry. A bank excuses no elevation: the ground cancels in its miss."""
        relief = best.relief
        surface = np.where(relief.wet, relief.values + self._emulator.terrain, np.nan)
        steepness = Relief(relief.support, surface, None, 0).steepness(marks.cells)
        return steepness + 0 * surface[marks.cells]

    def _noise(self, residual: np.ndarray, sd: np.ndarray) -> float:
        """The size of the noise alone, by medians."""
        if len(sd) and np.isfinite(sd).all():
            return float(np.median(sd))
        if len(residual) < len(self._emulator.space) + 2:
            return SLIGHT * self._spread
        if self._placed.ordered and len(residual) >= _ENOUGH_ORDERED:
            residual = np.diff(residual) / 2**0.5
        return max(float(np.median(abs(residual))) / 0.6745, 1e-6 * self._spread)

    def rows(self, best: BestFit) -> Rows:
        return self._sample(best)[1]

    def _rows(self, found: _Sorted, best: BestFit) -> Rows:
        placed, target = self._placed, self.target
        dry = np.flatnonzero(found.dry & self.varies)
        used = found.wet.copy()
        used[dry[:: len(dry) // _MOST_DRY + 1]] = True
        if (lower := self._floor(best)) is not None:
            limit = lower + 2 * CLEARANCE * np.nan_to_num(self.sd, nan=found.scales.noise)
            target = np.where(found.dry, target - found.values + limit, target)
        doubts = [each[used] @ np.nan_to_num(best.relief.values) for each in placed.doubts()]
        some = placed.rows(used)
        shape = some.matrix @ best.shape
        return Rows(
            design=self.design[used],
            target=target[used],
            errors=self._read(some, best.patterns),
            own=np.reshape(doubts, (len(doubts), used.sum())).T,
            gain=shape,
            shape=shape,
            level=some.matrix @ best.level,
            points=self.points[used],
            variances=found.variances[used],
            dry=found.dry[used],
        )

    def sightings(self, best: BestFit) -> Iterator[Sightings]:
        for found in self._all(best):
            matrix, ordered, noise = found.placed.matrix, found.placed.ordered, found.scales.noise
            # A value within the noise of zero says only that the truth is not much larger.
            margin = found.dry * ordered * np.where(np.isnan(found.sd), noise, found.sd)
            seen = Sightings(
                cells=matrix.indices[matrix.indptr[:-1]],
                values=found.values + margin,
                side=-1 * found.dry,
                rate=np.zeros(len(margin)),
                alone=found.dry & (not ordered),
                least_noise=noise**2 * np.isnan(found.sd) * ordered,
                variances=found.variances,
            )
            # Under an unknown datum, one value alone says nothing of its cell.
            kept = (np.diff(matrix.indptr) == 1) & ~found.suspect & (found.dry | (not self.datum))
            yield seen if kept.all() else seen.take(kept)

    def compare(self, best: BestFit) -> Comparison:
        count, start = len(self._whole.values), 0
        named: list[tuple[float, str, int]] = []
        points = np.empty((count, self.points.shape[1]))
        observed, fitted = np.empty((2, count), self._emulator.support.precision)
        for found in self._all(best):
            placed, offsets = found.placed, self._offsets(found.placed, best)
            part, bad = slice(start, start := start + len(offsets)), np.flatnonzero(found.suspect)
            points[part], observed[part] = placed.points, placed.values + offsets
            fitted[part] = self._emulator.to_output(found.values + offsets - found.residual)
            named += zip(
                -abs(found.residual[bad]), placed.names(bad), part.start + bad, strict=True
            )
        what = "a depth of " * self._converted
        return Comparison(
            source=self.source,
            kind=self.kind,
            points=points,
            observed=observed,
            fitted=fitted,
            misfit=self._misfit(best),
            novelty=self._novelty(best),
            suspects=tuple(
                f"{name} ({what}{observed[row]:.4g} where the fit has {fitted[row]:.4g})"
                for _, name, row in sorted(named)
            ),
            labels=self._whole.labels,
        )

    def _misfit(self, best: BestFit) -> float:
        found, rows = self._sample(best)
        residual = rows.target - rows.design @ best.coefficients
        residual[rows.dry] = residual[rows.dry].clip(max=0)
        noise = rows.variances[:, Part.GIVEN] + found.scales.noise**2 * rows.variances[:, Part.EVEN]
        expected = noise + row_squares(rows.errors) + row_squares(rows.own)
        counted = ~rows.dry | rows.dry.all()
        return float(np.sqrt((residual**2 / expected)[counted].sum() / max(counted.sum(), 1)))

    def _novelty(self, best: BestFit) -> float:
        """Distances are taken in the few dimensions that the runs and the readings span."""
        found, runs = self._sample(best)[0], self._runs
        seen = ~found.suspect & (self.varies | found.wet | ~self.varies.any())
        target = self.target + self._offsets(self._placed, best)
        columns = np.column_stack([self.design[seen, : runs.shape[1]], target[seen]])
        squares, axes = np.linalg.eigh(columns.T @ columns / len(columns))
        root = axes * np.sqrt(squares.clip(0) * len(squares))
        allowed = np.hypot(found.scales.noise, SLIGHT * self._spread)
        return float(novelty(runs @ root[:-1], root[-1], allowed))


def _varies(placed: Placed, emulator: Surrogate) -> np.ndarray:
    return placed.summed((emulator.columns >= 0)[placed.cells]) > 0


def _thinned(placed: Placed, emulator: Surrogate) -> Placed:
    """About `MOST_READINGS` at most where the runs differ, and as many elsewhere."""
    if len(placed.values) <= MOST_READINGS or not placed.ordered:
        return placed
    varies = np.concatenate([_varies(part, emulator) for part in placed.split(8 * MOST_READINGS)])
    lots = np.random.default_rng(0).random(len(varies) // _STRETCH + 1)
    inside, outside = (
        (lots * each.sum() < MOST_READINGS).repeat(_STRETCH)[: len(varies)]
        for each in (varies, ~varies)
    )
    return placed.take(np.where(varies, inside, outside))


def _positive(placed: Placed, emulator: Surrogate) -> Placed:
    """The readings that have a logarithm. A dry mark lies below the least value that tells."""
    if placed.dry.any():
        limit = np.fmax(placed.sd, np.exp(_least(emulator)))
        placed = replace(placed, values=np.where(placed.dry, limit, placed.values))
    if (unusable := placed.values <= 0).any():
        warn(
            f"{placed.source}: {unusable.sum()} values at or below zero have no logarithm, and are "
            "left out."
        )
    return placed.take(~unusable)


def _least(emulator: Surrogate) -> float:
    """The least latent value of any fine run."""
    runs, basis, lows = emulator.fine_coefficients, emulator.basis, emulator.background.copy()
    for span in spans(len(emulator.varying), max(runs.shape)):
        lows[emulator.varying[span]] = basis.mean[span] + (runs @ basis.vectors[:, span]).min(0)
    return float(np.nanmin(lows))
