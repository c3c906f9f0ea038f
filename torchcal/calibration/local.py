"""The default likelihood: every observation, with the emulator's local leave-one-out error."""

import math
from collections.abc import Mapping, Sequence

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
    unknown noise where a dense map settles it, or where there are several observations; otherwise
    that is sampled with the parameters.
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
        self.bumps: Bumps | None = None
        self._size, self._noise = 0.0, 1.0
        self._free = len(evidence) == 1 and self._rows[0].noise is not None
        if len(evidence) > 1:  # one multiplier cannot serve several: each estimates its own noise
            self._rows = tuple(
                rows.scaled(
                    LocalLikelihood(emulator, [each], anchor, discrepancy).noise / rows.noise
                )
                if rows.noise
                else rows
                for each, rows in zip(evidence, self._rows, strict=True)
            )
        products = self._most_probable(discrepancy)
        if any(rows.scatter is not None for rows in self._rows):
            self._rows = tuple(rows.scaled(self._noise).scattered() for rows in self._rows)
            self._free, self._noise, products = False, 1.0, self._products(self.bumps)
        self._gaussian = Gaussian(products, self._size, emulator.device)
        self._dry = []
        for index, rows in enumerate(self._rows):
            if rows.dry.any():
                dry = rows.take(rows.dry)
                shared = np.square(dry.errors).sum(axis=1) + self._size**2
                arrays = (dry.design, dry.target, dry.sd**2, shared)
                self._dry.append((index, *map(self._one.new_tensor, arrays)))

    @property
    def noise(self) -> float:
        """The most probable noise of the first observation, if that was unknown."""
        return self._noise * (self._rows[0].noise or 0.0)

    def _products(self, bumps: Bumps | None) -> Products:
        return Products.of(self._rows, [each[0].cpu().numpy() for each in self._anchors], bumps)

    def _most_probable(self, discrepancy: DiscrepancySettings) -> Products:
        """Set the bumps, their size and the noise's multiplier from grids at the anchor."""
        still = torch.zeros_like(torch.cat(self._anchors, dim=1))
        noises = torch.logspace(-2.5, 0.1, 521).to(still) if self._free else self._one[None]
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
        for index, rows in enumerate(self._rows):
            if rows.noise:  # unless it is free, the site only reports the estimate's precision
                spread = _NOISE_SPREAD if self._free else (2 * len(rows.sd)) ** -0.5
                prior = dist.LogNormal(self._one * math.log(rows.noise), spread)
                sites[self._name(index)] = pyro.sample(self._name(index), prior)
        return self._log_prob(self._emulator.score_mean(settings), *self._scales(sites))

    def _name(self, index: int) -> str:
        return "noise_sd" if len(self._rows) == 1 else f"noise_sd_{index + 1}"

    def _scales(self, sites: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The multipliers of the rows' own sd and of their shared errors."""
        noise = sites["noise_sd"] / self._rows[0].noise if self._free else self._one
        return noise, sites["rise"].exp()

    def typical(self, scores: Tensor) -> Tensor:
        """The log likelihood with the error scales at their most probable values."""
        return self._log_prob(scores, self._noise * self._one, self._one)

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
        named = {name: values for name, values in sites.items() if name != "rise"}
        if self.bumps:
            return named | {"discrepancy_sd": self._size * sites["rise"].exp()}
        return named | {"error_scale": sites["rise"].exp()}

    def heights(self, settings: Tensor, sites: Mapping[str, Tensor]) -> np.ndarray:
        """The posterior mean height of each bump."""
        scores = self._emulator.score_mean(settings)
        shifts = self._shifts([each(scores) for each in self._drivers])
        return self._gaussian.heights(shifts, *self._scales(sites))
