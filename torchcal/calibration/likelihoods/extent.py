"""A wet/dry image as an observation: the wet share of each of a few dozen patches of shoreline.

Pixels side by side err together, and so does the model under them. So the unit is a
patch, whose size depends on the flood and not on the image.
"""

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from torchcal.calibration.constants import LEVEL_ERROR, PIXELS_BEFORE, SHORE_PATCHES
from torchcal.calibration.errors.patches import Patches
from torchcal.calibration.likelihoods.best_fit import BestFit
from torchcal.calibration.likelihoods.rows import Comparison, Part, Rows, Sightings
from torchcal.calibration.surrogate import Surrogate, typical_spread
from torchcal.core.errors import InputError, warn
from torchcal.core.observations import Extent
from torchcal.core.observing import place
from torchcal.core.supports import Grid, Mesh
from torchcal.core.units import is_elevation
from torchcal.emulation.novelty import novelty

_MOST_CELLS = 2500
_WORST_RATE = 0.25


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
        placed = place(extent, emulator.support).where_known(np.zeros(emulator.support.size))
        matrix, seen = placed.matrix, placed.values
        ground = np.zeros(emulator.support.size)
        if is_elevation(emulator.output.name):
            if emulator.terrain is None:
                raise InputError(
                    f"{self.source} cannot be compared with water elevations without the ground's. "
                    "Add 'terrain' to the study's finest level and train again."
                )
            ground = emulator.terrain
        pixels = matrix.sum(axis=0)  # how much of a pixel each cell accounts for
        self._all = np.flatnonzero((pixels > 0) & np.isfinite(emulator.background + ground))
        self._all_seen = (seen @ matrix)[self._all] / pixels[self._all]
        self._level = LEVEL_ERROR * typical_spread(emulator)

        # An emulated dry cell is zero only to within its error, so wet starts above that. A signed
        # depth goes on below zero, and so tells the shore better; the maps are corrected without.
        blur = self._blurred(emulator)
        self._edge, self._all_blur = (
            ground + np.maximum(extent.threshold, 2 * blur),
            blur[self._all],
        )
        self._signed, self._waterline = emulator.signed, self._edge
        if self._signed is not emulator:
            blur, self._waterline = self._blurred(self._signed), ground + extent.threshold
        runs = self._wet(emulator.fine_coefficients)[:, self._all]
        always, never = runs.all(axis=0), ~runs.any(axis=0)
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
        cells = self._all[changing]
        patch = Patches.over(emulator.support.points[cells], SHORE_PATCHES).of
        self._counts = np.bincount(patch, pixels[cells])
        self._pool = np.eye(len(self._counts))[patch].T * pixels[cells] / self._counts[:, None]
        self._cells, self._columns, self._blur = cells, emulator.columns[cells], blur[cells]
        self._points = self._pool @ emulator.support.points[cells]
        self._seen = self._pool @ self._all_seen[changing]
        self._margin = self._signed.basis.mean[self._columns] - self._waterline[cells]
        self._vectors = self._signed.basis.vectors[:, self._columns]
        # Few cells would flood in steps, and each step would pass for a sharp observation.
        reach = np.ptp(emulator.fine_coefficients @ self._vectors, axis=0)
        steps = np.bincount(patch, reach) / np.bincount(patch) ** 2
        self._soft, self._least_gain = np.hypot(self._blur, steps[patch]), 1 / reach.mean()
        scaled = (self._margin / self._soft, self._vectors / self._soft, self._pool.T)
        self._tensors = [torch.tensor(each, device=emulator.device) for each in scaled]

    def _blurred(self, emulator: Surrogate) -> np.ndarray:
        """The sd of each cell's emulated value."""
        blur = np.full(emulator.support.size, 0.1 * self._level)
        blur[emulator.varying] += np.sqrt(np.square(emulator.errors).mean(axis=0))
        return blur

    def _wet(self, coefficients: np.ndarray) -> np.ndarray:
        return self._signed.latent(coefficients) > self._waterline

    def drivers(self, coefficients: Tensor) -> Tensor:
        """The share of each patch that should look wet, `(points, patches)`."""
        margin, vectors, pool = self._tensors
        wet = (3 * torch.addmm(margin, coefficients, vectors)).clamp(-30, 30).sigmoid()
        return self._false + (1 - self._false - self._missed) * (wet @ pool)

    def _shares(self, coefficients: np.ndarray) -> np.ndarray:
        return self.drivers(self._tensors[0].new_tensor(np.atleast_2d(coefficients))).cpu().numpy()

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

    def sightings(self, best: BestFit) -> Sightings:
        wet, variances = self._all_seen >= 0.5, np.zeros((len(self._all), len(Part)))
        variances[:, Part.GIVEN] = self._all_blur**2
        # Mistakes that come in patches are left to the model's error; only lone ones are random.
        image = np.full(len(self._edge), np.nan)
        image[self._all] = wet
        around = image[best.relief.around(self._all)]
        false = self._given or _rate(wet[(around != 1).all(axis=1)])
        missed = self._given or _rate(~wet[(around != 0).all(axis=1)])
        return Sightings(
            cells=self._all,
            values=self._edge[self._all],
            side=np.where(wet, 1, -1),
            rate=np.where(wet, false, missed),
            alone=np.ones(len(wet), bool),
            least_noise=np.zeros(len(wet)),
            variances=variances,
        )

    def compare(self, best: BestFit) -> Comparison:
        sd = np.sqrt(self.rows(best).variances[:, Part.GIVEN])
        residual = (self._seen - self._shares(best.coefficients)[0]) / sd
        fitted = self._wet(best.coefficients[None])[0]
        runs = self._shares(self._emulator.fine_coefficients) / sd
        return Comparison(
            source=self.source,
            kind=self.kind,
            points=self._emulator.support.points[self._all],
            observed=self._all_seen,
            fitted=fitted[self._all].astype(float),
            misfit=float(np.sqrt(np.mean(residual**2))),
            novelty=float(novelty(runs, self._seen / sd, 1.0)),
        )


def _rate(wrong: np.ndarray) -> float:
    return float(min((wrong.sum() + 1) / (len(wrong) + PIXELS_BEFORE), 0.45))
