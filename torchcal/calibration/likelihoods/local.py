"""The default likelihood: every observation, with the emulator's local leave-one-out error."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchcal.calibration.config import DiscrepancyConfig
from torchcal.calibration.likelihoods.best_fit import BestFit
from torchcal.calibration.likelihoods.discrepancy import Bumps, expected_sd
from torchcal.calibration.likelihoods.gaussian import Gaussian, Products
from torchcal.calibration.likelihoods.readings import ObservationModel
from torchcal.calibration.likelihoods.variances import fit_variances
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

    The least sizes of the discrepancy's layers are their most probable values at the anchor. So is
    unknown noise where a dense map settles it, or where there are several observations; otherwise
    that is sampled with the parameters.
    """

    def __init__(
        self,
        emulator: Surrogate,
        evidence: Sequence[ObservationModel],
        anchor: BestFit,
        discrepancy: DiscrepancyConfig,
    ) -> None:
        self._emulator = emulator
        self._bins = bins = torch.tensor(_BINS, device=emulator.device)
        self._scales = (bins[:-1, None] + bins.diff()[:, None] / 2).exp()
        self._log_masses = (-(-_TAIL * bins).exp().diff()).log()[:, None]
        self._rows, self._drivers = zip(*(each.anchored(anchor) for each in evidence), strict=True)
        self._anchors = [each(bins.new_tensor(anchor.scores[None])) for each in self._drivers]
        if len(evidence) > 1:  # one multiplier cannot serve several: each estimates its own noise
            self._rows = tuple(
                rows.scaled(
                    LocalLikelihood(emulator, [each], anchor, discrepancy).noise / rows.noise
                )
                if rows.noise
                else rows
                for each, rows in zip(evidence, self._rows, strict=True)
            )
        self.bumps: Bumps | None = None
        if discrepancy.name != "none":
            points = np.concatenate([rows.points for rows in self._rows])
            self.bumps = Bumps.over(points, discrepancy.length, emulator.support.spacing)
        self._free = len(evidence) == 1 and self._rows[0].noise is not None

        # The fit has absorbed all error that looks like a change of parameters, so those directions
        # would make errors seem small. They are left out, as in restricted maximum likelihood.
        nearby = bins.new_tensor(anchor.nearby)
        absorbed = self._shifts([each(nearby) for each in self._drivers]).cpu().numpy()
        residual, expected = self._products().blind_to(absorbed), expected_sd(discrepancy, emulator)
        sizes, multiplier = fit_variances(residual, self.bumps, expected, noise=self._free)
        self.bumps = self.bumps and self.bumps.sized(sizes * self.bumps.sds)
        self.noise: float = multiplier * (self._rows[0].noise or 0.0)
        self._rows = tuple(rows.scaled(multiplier) for rows in self._rows)
        if any(rows.scatter is not None for rows in self._rows):
            self._rows, self._free = tuple(rows.scattered() for rows in self._rows), False
        self._gaussian = Gaussian(self._products(), emulator.device)
        self._dry: list[tuple[int, list[Tensor]]] = []
        for index, rows in enumerate(self._rows):
            if rows.dry.any():
                dry = rows.take(rows.dry)
                shared = np.square(dry.errors).sum(axis=1) + (self.bumps.sd**2 if self.bumps else 0)
                arrays = (dry.design, dry.target, dry.sd**2, shared)
                self._dry.append((index, [bins.new_tensor(each) for each in arrays]))

    def _products(self) -> Products:
        return Products.of(
            self._rows, [each[0].cpu().numpy() for each in self._anchors], self.bumps
        )

    def __call__(self, settings: Tensor) -> Tensor:
        sites = {}
        for index, rows in enumerate(self._rows):
            if rows.noise:  # unless it is free, the site only reports the estimate's precision
                name = "noise_sd" if len(self._rows) == 1 else f"noise_sd_{index + 1}"
                spread = _NOISE_SPREAD if self._free else (2 * len(rows.sd)) ** -0.5
                prior = dist.LogNormal(settings.new_tensor(math.log(rows.noise)), spread)
                sites[name] = pyro.sample(name, prior)
        return self._by_scale(self._emulator.coefficient_mean(settings), sites).logsumexp(dim=0)

    def typical(self, scores: Tensor) -> Tensor:
        """The log likelihood with the noise at its most probable value."""
        return self._by_scale(scores, {"noise_sd": scores.new_tensor(self.noise)}).logsumexp(dim=0)

    def _multiplier(self, sites: Mapping[str, Tensor]) -> Tensor:
        return sites["noise_sd"] / self._rows[0].noise if self._free else self._bins.new_ones(())

    def _by_scale(self, scores: Tensor, sites: Mapping[str, Tensor]) -> Tensor:
        """The log density `(scales, points)` of the observations and of each scale."""
        drivers, noise = [each(scores) for each in self._drivers], self._multiplier(sites)
        total = self._gaussian.log_prob(self._shifts(drivers), noise, self._scales)
        for index, (design, limit, own, shared) in self._dry:
            sd = (noise[..., None] ** 2 * own + self._scales[..., None] ** 2 * shared).sqrt()
            total = total + torch.special.log_ndtr((limit - drivers[index] @ design.T) / sd).sum(-1)
        return total + self._log_masses

    def _shifts(self, drivers: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(drivers), dim=1) - torch.cat(self._anchors, dim=1)

    def _draw_scales(self, scores: Tensor, sites: Mapping[str, Tensor]) -> Tensor:
        """One scale `(points,)` for each point, given all else."""
        picks = []
        for rows in torch.arange(len(scores), device=scores.device).split(_BATCH):
            odds = self._by_scale(scores[rows], {name: sites[name][rows] for name in sites})
            picks.append(torch.multinomial(odds.T.softmax(dim=1), 1)[:, 0])
        pick = torch.cat(picks)
        return torch.lerp(
            self._bins[pick], self._bins[pick + 1], torch.rand_like(scores[:, 0])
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
        scores = self._emulator.coefficient_mean(settings)
        shifts = self._shifts([each(scores) for each in self._drivers])
        return self._gaussian.heights(
            shifts, self._multiplier(sites), self._draw_scales(scores, sites)
        )
