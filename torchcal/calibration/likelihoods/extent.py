"""A wet/dry image as an observation: the wet share of each of a few dozen patches of shoreline.

Pixels side by side err together, and so does the model under them. So the unit is a
patch, whose size depends on the flood and not on the image.
"""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from torchcal.calibration.constants import LEVEL_ERROR, PIXELS_BEFORE, SHORE_PATCHES
from torchcal.calibration.errors.patches import Patches
from torchcal.calibration.likelihoods.best_fit import BestFit
from torchcal.calibration.likelihoods.rows import Comparison, Part, Rows, Sightings
from torchcal.calibration.surrogate import Surrogate, typical_spread
from torchcal.core.blocks import column_squares, spans
from torchcal.core.errors import InputError, warn
from torchcal.core.observations import Extent
from torchcal.core.observing import place
from torchcal.core.supports import Grid, Mesh, Support
from torchcal.core.units import is_elevation
from torchcal.emulation.novelty import novelty

_MOST_CELLS = 2500
_WORST_RATE = 0.25
# So many settings' cells fit in a processor's cache.
_AT_A_TIME = 64
# Values held for each cell while it is sighted.
_SCRATCH = 32


class Shoreline:
    """An `Extent`, through the cells that are wet in some runs and dry in others."""

    kind = "extent"
    datum: tuple[float, float] | None = None

    def __init__(self, extent: Extent, emulator: Surrogate) -> None:
        self.source, self._emulator = extent.source, emulator
        if not isinstance(emulator.support, Grid | Mesh) or emulator.output.transform:
            raise InputError(
                f"{self.source} is a wet/dry image, which needs an emulator of maps without a log "
                "transform. Give another kind of observation."
            )
        ground = np.broadcast_to(0.0, emulator.support.size)
        if is_elevation(emulator.output.name):
            if emulator.terrain is None:
                raise InputError(
                    f"{self.source} cannot be compared with water elevations without the ground's. "
                    "Add 'terrain' to the study's finest level and train again."
                )
            ground = emulator.terrain
        known = np.isfinite(emulator.background + ground)
        self._all, self._all_seen, pixels = _by_cell(extent, emulator.support, known)
        self._level = LEVEL_ERROR * typical_spread(emulator)

        # An emulated dry cell is zero only to within its error, so wet starts above that. A signed
        # depth goes on below zero, and so tells the shore better; the maps are corrected without.
        blur, kind = self._blurred(emulator), emulator.support.precision
        waterline = ground + np.maximum(extent.threshold, 2 * blur)
        self._edge, self._all_blur = (each[self._all].astype(kind) for each in (waterline, blur))
        self._signed = emulator.signed
        if self._signed is not emulator:
            blur, waterline = self._blurred(self._signed), ground + extent.threshold
        self._waterline = waterline[self._all]
        always, never = self._settled(waterline)
        self._given = extent.error_rate
        self._missed = extent.error_rate or _rate(1 - self._all_seen[always])
        self._false = extent.error_rate or _rate(self._all_seen[never])
        wrong = _rate(np.r_[1 - self._all_seen[always], self._all_seen[never]])
        if wrong > _WORST_RATE:
            warn(
                f"{self.source} contradicts every run on much of the ground that is always wet or "
                "always dry. Check that 1 means wet, and that the image lies in the right place."
            )
        changing = np.flatnonzero(~always & ~never)
        if not len(changing):
            raise InputError(
                f"{self.source} shows only ground that is wet in every run or dry in every run, "
                "so it says nothing about the parameters. Give an image of the shoreline."
            )
        changing = changing[:: len(changing) // _MOST_CELLS + 1]
        cells, pixels = self._all[changing], pixels[changing]
        points = emulator.support.points_at(cells)
        patch = Patches.over(points, SHORE_PATCHES).of
        self._counts = np.bincount(patch, pixels)
        self._pool = np.eye(len(self._counts))[patch].T * pixels / self._counts[:, None]
        self._cells, self._columns, self._blur = cells, emulator.columns[cells], blur[cells]
        self._points = self._pool @ points
        self._seen = self._pool @ self._all_seen[changing]
        self._margin = self._signed.basis.mean[self._columns] - waterline[cells]
        self._vectors = self._signed.basis.vectors[:, self._columns]
        # Few cells would flood in steps, and each step would pass for a sharp observation.
        reach = np.ptp(emulator.fine_coefficients @ self._vectors, axis=0)
        steps = np.bincount(patch, reach) / np.bincount(patch) ** 2
        self._soft, self._least_gain = np.hypot(self._blur, steps[patch]), 1 / reach.mean()
        scaled = (3 * self._margin / self._soft, 3 * self._vectors / self._soft, self._pool.T)
        self._tensors = [torch.tensor(each.astype(kind), device=emulator.device) for each in scaled]

    def _blurred(self, emulator: Surrogate) -> np.ndarray:
        """The sd of each cell's emulated value."""
        blur = np.full(emulator.support.size, 0.1 * self._level)
        blur[emulator.varying] += np.sqrt(column_squares(emulator.errors) / len(emulator.errors))
        return blur

    def _settled(self, waterline: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of the cells that were seen are wet in every fine run, and which in none."""
        emulator, runs = self._signed, self._signed.fine_coefficients
        always = emulator.background > waterline
        never = ~always
        for span in spans(len(emulator.varying), max(runs.shape)):
            cells = emulator.varying[span]
            wet = (
                runs @ emulator.basis.vectors[:, span]
                > waterline[cells] - emulator.basis.mean[span]
            )
            always[cells], never[cells] = wet.all(axis=0), ~wet.any(axis=0)
        return always[self._all], never[self._all]

    def drivers(self, coefficients: Tensor) -> Tensor:
        """The share of each patch that should look wet, `(points, patches)`."""
        margin, vectors, pool = self._tensors
        shares = [
            torch.addmm(margin, some, vectors).clamp_(-30, 30).sigmoid_() @ pool
            for some in coefficients.to(margin).split(_AT_A_TIME)
        ]
        return self._false + (1 - self._false - self._missed) * torch.cat(shares).to(coefficients)

    def _shares(self, coefficients: np.ndarray) -> np.ndarray:
        points = torch.tensor(np.atleast_2d(coefficients), device=self._emulator.device)
        return self.drivers(points).cpu().numpy()

    def rough_fit(self, coefficients: Tensor) -> Tensor:
        misses = (self.drivers(coefficients) - coefficients.new_tensor(self._seen)).square()
        squares = misses @ coefficients.new_tensor(self._counts)
        return -0.5 * len(self._seen) * (squares + 1e-9).log()

    def rows(self, best: BestFit) -> Rows:
        # A patch's gain is how fast its wet share grows with the level: at the fit, plus on
        # average over the runs, since a large error moves the shore into other patches.
        wet = expit(3 * (self._margin + best.coefficients @ self._vectors) / self._soft)
        doubt = wet * (1 - wet)
        slopes = self._pool * 3 * doubt / self._soft
        gain = slopes.sum(axis=1) + self._least_gain
        offset = np.hypot(self._level, 2 * np.median(self._blur))
        rate = max(self._missed, self._false)
        variances = np.zeros((len(gain), len(Part)))
        variances[:, Part.GIVEN] = rate * (1 - rate) / self._counts + (gain * self._level) ** 2
        variances[:, Part.GIVEN] += self._pool**2 @ doubt
        variances[:, Part.EVEN] = variances[:, Part.GROWING] = gain**2
        shape = self._pool @ best.shape[self._cells]
        near = self._signed.errors[np.ix_(best.runs[best.runs >= 0], self._columns)] * best.weights
        unseen = best.unseen @ self._signed.basis.vectors[:, self._columns]
        return Rows(
            design=np.eye(len(gain)),
            target=self._seen,
            errors=slopes @ np.vstack([near, unseen]).T,
            own=gain[:, None] * offset,
            gain=gain * shape,
            shape=shape,
            level=np.ones(len(gain)),
            points=self._points,
            variances=variances,
            dry=np.zeros(len(gain), bool),
        )

    def sightings(self, best: BestFit) -> Iterator[Sightings]:
        wet, parts = self._all_seen >= 0.5, spans(len(self._all), _SCRATCH)
        side = np.zeros(self._emulator.support.size, np.int8)
        side[self._all] = np.where(wet, np.int8(1), np.int8(-1))
        # Mistakes that come in patches are left to the model's error; only lone ones are random.
        none_wet, none_dry = np.empty((2, len(wet)), bool)
        for span in parts:
            around = side[best.relief.around(self._all[span])]
            none_wet[span], none_dry[span] = around.max(axis=1) < 1, around.min(axis=1) > -1
        false, missed = self._given or _rate(wet[none_wet]), self._given or _rate(~wet[none_dry])
        for span in parts:
            cells = self._all[span]
            variances = np.zeros((len(cells), len(Part)))
            variances[:, Part.GIVEN] = np.square(self._all_blur[span], dtype=float)
            yield Sightings(
                cells=cells,
                values=self._edge[span],
                side=side[cells],
                rate=np.where(wet[span], false, missed),
                alone=np.ones(len(cells), bool),
                least_noise=np.zeros(len(cells)),
                variances=variances,
            )

    def compare(self, best: BestFit) -> Comparison:
        sd = np.sqrt(self.rows(best).variances[:, Part.GIVEN])
        residual = (self._seen - self._shares(best.coefficients)[0]) / sd
        fitted = self._signed.latent(best.coefficients[None])[0, self._all] > self._waterline
        support = self._emulator.support
        points = np.empty((len(fitted), 2))
        for span in spans(len(points), _SCRATCH):
            points[span] = support.points_at(self._all[span])
        runs = self._shares(self._emulator.fine_coefficients) / sd
        return Comparison(
            source=self.source,
            kind=self.kind,
            points=points,
            observed=self._all_seen,
            fitted=fitted.astype(support.precision),
            misfit=float(np.sqrt(np.mean(residual**2))),
            novelty=float(novelty(runs, self._seen / sd, 1.0)),
        )


def _by_cell(extent: Extent, support: Support, known: np.ndarray) -> tuple[np.ndarray, ...]:
    """The `known` cells that were seen, their wet shares, and how much of a pixel each is."""
    placed = place(extent, support).where_known(np.zeros(support.size))
    pixels = placed.matrix.sum(axis=0)
    cells = np.flatnonzero((pixels > 0) & known).astype(np.int32)
    shares = (placed.values @ placed.matrix)[cells] / pixels[cells]
    return cells, shares.astype(support.precision), pixels[cells]


def _rate(wrong: np.ndarray) -> float:
    return float(min((wrong.sum() + 1) / (len(wrong) + PIXELS_BEFORE), 0.45))
