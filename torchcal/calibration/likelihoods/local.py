"""The default likelihood: every observation, with the emulator's local leave-one-out error."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from torchcal.calibration.config import DiscrepancyConfig
from torchcal.calibration.likelihoods.best_fit import BestFit
from torchcal.calibration.likelihoods.gaussian import Gaussian, Products
from torchcal.calibration.likelihoods.readings import ObservationModel, Rows
from torchcal.calibration.likelihoods.variances import size_errors
from torchcal.calibration.surrogate import Surrogate

# An error that mimics a change of parameters leaves no residual to learn from. So the scale of the
# shared errors may rise when the fit is poor, with a Pareto tail of this index, but never falls.
_TAIL = 2.0
# The scale is summed out over these bins of its logarithm. Sampled, it would make a funnel whose
# neck tempering loses when there are many parameters.
_BINS = 0.25 * (1.18 ** np.arange(25) - 1)
# The sd of the logarithm of unknown noise, about its first estimate.
_NOISE_SPREAD = 1.5
_BATCH = 512


class LocalLikelihood:
    """The observations are jointly Gaussian, because they share emulator error and discrepancy.

    The least sizes of the discrepancy's layers are their most probable values at the best fit. So
    is unknown noise where a dense map settles it, or where there are several observations; else
    that is sampled with the parameters.
    """

    def __init__(
        self,
        emulator: Surrogate,
        observed: Sequence[ObservationModel],
        best: BestFit,
        discrepancy: DiscrepancyConfig,
    ) -> None:
        self._emulator = emulator
        self._bins = bins = torch.tensor(_BINS, device=emulator.device)
        self._scales = (bins[:-1, None] + bins.diff()[:, None] / 2).exp()
        self._log_masses = (-(-_TAIL * bins).exp().diff()).log()[:, None]
        rows, self._drivers = zip(*(each.rows_at(best) for each in observed), strict=True)
        self._fitted = [each(bins.new_tensor(best.coefficients[None])) for each in self._drivers]
        self._rows, self.bumps = size_errors(emulator, rows, self._drivers, best, discrepancy)
        self._noise = self._rows[0].noise or 0.0
        self._free = len(rows) == 1 and rows[0].noise is not None and rows[0].scatter is None
        products = Products.of(self._rows, [a[0].cpu().numpy() for a in self._fitted], self.bumps)
        self._gaussian = Gaussian(products, emulator.device)
        self._dry = {i: self._censored(each) for i, each in enumerate(self._rows) if each.dry.any()}
        self.scales: dict[str, Any] = {}
        for index, each in enumerate(self._rows):
            if each.noise:  # unless it is free, the site only reports the estimate's precision
                name = "noise_sd" if len(rows) == 1 else f"noise_sd_{index + 1}"
                spread = _NOISE_SPREAD if self._free else (2 * len(each.sd)) ** -0.5
                self.scales[name] = dist.LogNormal(bins.new_tensor(math.log(each.noise)), spread)

    def _censored(self, rows: Rows) -> list[Tensor]:
        """The dry rows' design, limit, own variance and shared variance."""
        dry = rows.take(rows.dry)
        shared = np.square(dry.errors).sum(axis=1) + (self.bumps.sd**2 if self.bumps else 0)
        return [self._bins.new_tensor(each) for each in (dry.design, dry.target, dry.sd**2, shared)]

    def __call__(self, settings: Tensor, sites: Mapping[str, Tensor]) -> Tensor:
        return self._by_scale(self._emulator.coefficient_mean(settings), sites).logsumexp(dim=0)

    def typical(self, coefficients: Tensor) -> Tensor:
        """The log likelihood with the noise at its most probable value."""
        noise = coefficients.new_tensor(self._noise)
        return self._by_scale(coefficients, {"noise_sd": noise}).logsumexp(dim=0)

    def _multiplier(self, sites: Mapping[str, Tensor]) -> Tensor:
        return sites["noise_sd"] / self._noise if self._free else self._bins.new_ones(())

    def _by_scale(self, coefficients: Tensor, sites: Mapping[str, Tensor]) -> Tensor:
        """The log density `(scales, points)` of the observations and of each scale."""
        drivers, noise = [each(coefficients) for each in self._drivers], self._multiplier(sites)
        total = self._gaussian.log_prob(self._shifts(drivers), noise, self._scales)
        for index, (design, limit, own, shared) in self._dry.items():
            sd = (noise[..., None] ** 2 * own + self._scales[..., None] ** 2 * shared).sqrt()
            total = total + torch.special.log_ndtr((limit - drivers[index] @ design.T) / sd).sum(-1)
        return total + self._log_masses

    def _shifts(self, drivers: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(drivers), dim=1) - torch.cat(self._fitted, dim=1)

    def _draw_scales(self, coefficients: Tensor, sites: Mapping[str, Tensor]) -> Tensor:
        """One scale `(points,)` for each point, given all else."""
        picks = []
        for rows in torch.arange(len(coefficients), device=coefficients.device).split(_BATCH):
            odds = self._by_scale(coefficients[rows], {name: sites[name][rows] for name in sites})
            picks.append(torch.multinomial(odds.T.softmax(dim=1), 1)[:, 0])
        pick = torch.cat(picks)
        return torch.lerp(
            self._bins[pick], self._bins[pick + 1], torch.rand_like(coefficients[:, 0])
        ).exp()

    def errors(self, settings: Tensor, sites: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Draws of the error scales, under the names and in the units that users see."""
        distinct, repeats = settings.unique_consecutive(dim=0, return_inverse=True)
        scales = self._draw_scales(self._emulator.coefficient_mean(distinct)[repeats], sites)
        return {**sites} | (
            {"discrepancy_sd": self.bumps.sd * scales} if self.bumps else {"error_scale": scales}
        )

    def heights(self, settings: Tensor, sites: Mapping[str, Tensor]) -> np.ndarray:
        """The posterior mean height of each bump."""
        coefficients = self._emulator.coefficient_mean(settings)
        shifts = self._shifts([each(coefficients) for each in self._drivers])
        return self._gaussian.heights(
            shifts, self._multiplier(sites), self._draw_scales(coefficients, sites)
        )
