"""The default likelihood: every observation, with the emulator's local leave-one-out error."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchcal.calibration.anchor import Anchor
from torchcal.calibration.discrepancy import Bumps, candidates
from torchcal.calibration.evidence import Evidence
from torchcal.calibration.gaussian import Gaussian, Products
from torchcal.calibration.settings import DiscrepancySettings
from torchcal.calibration.surrogate import Surrogate, typical_spread

# Errors are heavier-tailed than a Gaussian, and those that mimic a change of parameters leave no
# residual to learn from. So their scale may rise when the fit is poor, but never fall below this.
_LEAST_ERROR_SCALE = 1.5
_ERROR_TAIL = 2.0
# Unless it is given, the discrepancy's sd is expected to be this share of the runs' spread.
DISCREPANCY_SHARE = 0.2
# The sd of the logarithm, in the priors of the discrepancy's sd and of unknown noise.
DISCREPANCY_SPREAD = 1.0
_NOISE_SPREAD = 1.5


class LocalLikelihood:
    """The observations are jointly Gaussian, because they share emulator error and discrepancy."""

    def __init__(
        self,
        emulator: Surrogate,
        evidence: Sequence[Evidence],
        anchor: Anchor,
        discrepancy: DiscrepancySettings,
    ) -> None:
        self._emulator = emulator
        self._one = torch.ones((), dtype=torch.float64, device=emulator.device)
        self._rows, self._drivers = zip(*(each.anchored(anchor) for each in evidence), strict=True)
        scores = self._one.new_tensor(anchor.scores[None])
        self._anchors = [drivers(scores) for drivers in self._drivers]
        self._estimated = [rows.noise for rows in self._rows]
        self.bumps: Bumps | None = None
        self._expected = discrepancy.sd or DISCREPANCY_SHARE * typical_spread(emulator)
        self._size, self._noise = 0.0, self._one
        if discrepancy.name == "none":
            self._gaussian = Gaussian(self._products(None), 0.0, emulator.device)
        else:
            self._choose_bumps(discrepancy.length)
        self._dry = []
        for index, rows in enumerate(self._rows):
            if rows.dry.any():
                dry = rows.take(rows.dry)
                shared = np.square(dry.errors).sum(axis=1) + self._size**2
                arrays = (dry.design, dry.target, dry.sd**2, shared)
                self._dry.append((index, *map(self._one.new_tensor, arrays)))

    def _products(self, bumps: Bumps | None) -> Products:
        return Products.of(self._rows, [each[0].cpu().numpy() for each in self._anchors], bumps)

    def _choose_bumps(self, length: float | None) -> None:
        """The most probable length, and the sd about which the sampled one varies."""
        points = np.concatenate([rows.points for rows in self._rows])
        still = torch.zeros_like(torch.cat(self._anchors, dim=1))
        noises = torch.logspace(-2.5, 0, 101).to(still) if any(self._estimated) else self._one[None]
        steps = torch.linspace(-4, 4, 33).to(still)[:, None]
        scales, best = (DISCREPANCY_SPREAD * steps).exp(), -math.inf
        for bumps in candidates(points, length, self._emulator.support.spacing):
            products = self._products(bumps)
            gaussian = Gaussian(products, self._expected, still.device)
            heights = gaussian.log_prob(still, noises, scales) - 0.5 * steps**2
            if (evidence := float(heights.logsumexp(dim=(0, 1)))) > best:
                row, column = divmod(int(heights.argmax()), len(noises))
                best, self.bumps, chosen = evidence, bumps, products
                self._size, self._noise = self._expected * float(scales[row]), noises[column]
        self._gaussian = Gaussian(chosen, self._size / _LEAST_ERROR_SCALE, still.device)

    def __call__(self, settings: Tensor) -> Tensor:
        sites = {}
        if any(self._estimated):
            sites["noise"] = pyro.sample(
                "noise", dist.LogNormal(self._noise.log(), self._noise_spread)
            )
        if self.bumps:
            centre = self._one * math.log(self._expected)
            sites["discrepancy"] = pyro.sample(
                "discrepancy", dist.LogNormal(centre, DISCREPANCY_SPREAD)
            )
        else:
            sites["error"] = pyro.sample("error", dist.Exponential(self._one * _ERROR_TAIL))
        return self._log_prob(self._emulator.score_mean(settings), *self._scales(sites))

    @property
    def _noise_spread(self) -> float:
        """Many readings outweigh any prior, and a narrow one saves the sampler a long way down."""
        return _NOISE_SPREAD if sum(len(rows.sd) for rows in self._rows) < 1000 else 0.3

    def _scales(self, sites: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        noise = sites.get("noise", self._one)
        if self.bumps:
            return noise, _LEAST_ERROR_SCALE * sites["discrepancy"] / self._size
        return noise, _LEAST_ERROR_SCALE * sites["error"].exp()

    def typical(self, scores: Tensor) -> Tensor:
        """The log likelihood with the error scales at their starting values."""
        return self._log_prob(scores, self._noise, self._one * _LEAST_ERROR_SCALE)

    def _log_prob(self, scores: Tensor, noise: Tensor, scale: Tensor) -> Tensor:
        drivers = [each(scores) for each in self._drivers]
        total = self._gaussian.log_prob(self._shifts(drivers), noise, scale)
        for index, design, limit, own, shared in self._dry:
            sd = (
                noise[..., None] ** 2 * own + (scale[..., None] / _LEAST_ERROR_SCALE) ** 2 * shared
            ).sqrt()
            total = total + torch.special.log_ndtr((limit - drivers[index] @ design.T) / sd).sum(-1)
        return total

    def _shifts(self, drivers: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(drivers), dim=1) - torch.cat(self._anchors, dim=1)

    def errors(self, sites: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The sampled error scales under the names and in the units that users see."""
        named = {}
        for index, noise in enumerate(self._estimated, start=1):
            if noise:
                name = "noise_sd" if len(self._estimated) == 1 else f"noise_sd_{index}"
                named[name] = noise * sites["noise"]
        if self.bumps:
            return named | {"discrepancy_sd": sites["discrepancy"]}
        return named | {"emulator_error_scale": self._scales(sites)[1]}

    def heights(self, settings: Tensor, sites: Mapping[str, Tensor]) -> np.ndarray:
        """The posterior mean height of each bump."""
        scores = self._emulator.score_mean(settings)
        shifts = self._shifts([each(scores) for each in self._drivers])
        return self._gaussian.heights(shifts, *self._scales(sites))
