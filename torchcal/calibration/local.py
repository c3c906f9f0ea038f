"""The default likelihood: every observation, with the emulator's local leave-one-out error."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchcal.calibration.anchor import Anchor
from torchcal.calibration.discrepancy import SPREAD, Bumps, candidates, expected_sd
from torchcal.calibration.evidence import Evidence
from torchcal.calibration.gaussian import Gaussian, Products
from torchcal.calibration.settings import DiscrepancySettings
from torchcal.calibration.surrogate import Surrogate

# An error that mimics a change of parameters leaves no residual to learn from. So the scale of the
# shared errors may rise when the fit is poor, with a Pareto tail of this index, but never falls.
_TAIL = 2.0
# The sd of the logarithm of unknown noise, about its first estimate.
_NOISE_SPREAD = 1.5


class LocalLikelihood:
    """The observations are jointly Gaussian, because they share emulator error and discrepancy.

    The discrepancy's length and least size are their most probable values at the anchor. So is
    the noise where a dense map settles it; otherwise that is sampled with the parameters.
    """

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
        self._anchors = [each(self._one.new_tensor(anchor.scores[None])) for each in self._drivers]
        self._unknown = any(rows.noise for rows in self._rows)
        self._settled = any(rows.scatter is not None for rows in self._rows)
        self.bumps: Bumps | None = None
        self._size, self._noise = 0.0, 1.0
        products = self._most_probable(discrepancy)
        if self._settled:
            self._rows = tuple(
                replace(rows, sd=np.hypot(rows.sd * (self._noise if rows.noise else 1), scatter))
                for rows in self._rows
                for scatter in [0 if rows.scatter is None else rows.scatter]
            )
            products = self._products(self.bumps)
        self._gaussian = Gaussian(products, self._size, emulator.device)
        self._dry = []
        for index, rows in enumerate(self._rows):
            if rows.dry.any():
                dry = rows.take(rows.dry)
                shared = np.square(dry.errors).sum(axis=1) + self._size**2
                arrays = (dry.design, dry.target, dry.sd**2, shared)
                self._dry.append((index, *map(self._one.new_tensor, arrays)))

    def _products(self, bumps: Bumps | None) -> Products:
        return Products.of(self._rows, [each[0].cpu().numpy() for each in self._anchors], bumps)

    def _most_probable(self, discrepancy: DiscrepancySettings) -> Products:
        """Set the bumps, their size and the noise's multiplier from grids at the anchor."""
        still = torch.zeros_like(torch.cat(self._anchors, dim=1))
        noises = torch.logspace(-2.5, 0.1, 521).to(still) if self._unknown else self._one[None]
        steps = torch.linspace(-4, 4, 17).to(still)[:, None]

        def heights(products: Products, size: float, log_scales: Tensor) -> Tensor:
            """The log density `(scales, noises)`."""
            gaussian = Gaussian(products, size, still.device)
            prior = -0.5 * (noises.log() / _NOISE_SPREAD) ** 2
            return prior + gaussian.log_prob(still, noises, log_scales.exp())

        sizes = {0.0: 0.0}
        if discrepancy.name == "none":
            products = self._products(None)
        else:
            expected = expected_sd(discrepancy, self._emulator)
            sizes = {expected * math.exp(SPREAD * z): -0.5 * z**2 for z in steps[:, 0].tolist()}
            points = np.concatenate([rows.points for rows in self._rows])
            options = candidates(points, discrepancy.length, self._emulator.support.spacing)
            self.bumps, products = max(
                ((bumps, self._products(bumps)) for bumps in options),
                key=lambda option: float(
                    (heights(option[1], expected, SPREAD * steps) - 0.5 * steps**2).max()
                ),
            )
        rises = steps[steps[:, 0] >= 0] / 2
        grids = {
            size: heights(products, size, rises) - _TAIL * rises + sizes[size] for size in sizes
        }
        self._size = max(grids, key=lambda size: float(grids[size].max()))
        self._noise = float(noises[grids[self._size].amax(dim=0).argmax()])
        return products

    def __call__(self, settings: Tensor) -> Tensor:
        sites = {"rise": pyro.sample("rise", dist.Exponential(self._one * _TAIL))}
        if self._unknown:
            readings = sum(len(rows.sd) for rows in self._rows if rows.noise)
            spread = (2 * readings) ** -0.5 if self._settled else _NOISE_SPREAD
            sites["noise"] = pyro.sample("noise", dist.LogNormal(0 * self._one, spread))
        return self._log_prob(self._emulator.score_mean(settings), *self._scales(sites))

    def _scales(self, sites: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The multipliers of the rows' own sd and of their shared errors."""
        noise = self._one if self._settled else self._noise * sites.get("noise", self._one)
        return noise, sites["rise"].exp()

    def typical(self, scores: Tensor) -> Tensor:
        """The log likelihood with the error scales at their starting values."""
        return self._log_prob(scores, *self._scales({"rise": 0 * self._one}))

    def _log_prob(self, scores: Tensor, noise: Tensor, scale: Tensor) -> Tensor:
        drivers = [each(scores) for each in self._drivers]
        total = self._gaussian.log_prob(self._shifts(drivers), noise, scale)
        for index, design, limit, own, shared in self._dry:
            sd = (noise[..., None] ** 2 * own + scale[..., None] ** 2 * shared).sqrt()
            total = total + torch.special.log_ndtr((limit - drivers[index] @ design.T) / sd).sum(-1)
        return total

    def _shifts(self, drivers: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(drivers), dim=1) - torch.cat(self._anchors, dim=1)

    def errors(self, sites: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The sampled error scales under the names and in the units that users see."""
        named = {}
        for index, rows in enumerate(self._rows, start=1):
            if rows.noise:
                name = "noise_sd" if len(self._rows) == 1 else f"noise_sd_{index}"
                named[name] = rows.noise * self._noise * sites["noise"]
        if self.bumps:
            return named | {"discrepancy_sd": self._size * sites["rise"].exp()}
        return named | {"error_scale": sites["rise"].exp()}

    def heights(self, settings: Tensor, sites: Mapping[str, Tensor]) -> np.ndarray:
        """The posterior mean height of each bump."""
        scores = self._emulator.score_mean(settings)
        shifts = self._shifts([each(scores) for each in self._drivers])
        return self._gaussian.heights(shifts, *self._scales(sites))
