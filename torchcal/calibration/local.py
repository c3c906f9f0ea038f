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
# The scale is summed out over these bins of its logarithm. Sampled, it would make a funnel whose
# neck tempering loses when there are many parameters.
_BINS = 0.25 * (1.18 ** np.arange(25) - 1)
# The sd of the logarithm of unknown noise, about its first estimate.
_NOISE_SPREAD = 1.5
_BATCH = 512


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
        self._free = len(evidence) == 1 and self._rows[0].noise is not None
        products, self._size, multiplier = self._most_probable(discrepancy)
        self.noise: float = multiplier * (self._rows[0].noise or 0.0)
        if any(rows.scatter is not None for rows in self._rows):
            self._rows = tuple(rows.scaled(multiplier).scattered() for rows in self._rows)
            self._free, products = False, self._products(self.bumps)
        self._gaussian = Gaussian(products, self._size, emulator.device)
        self._dry: list[tuple[int, list[Tensor]]] = []
        for index, rows in enumerate(self._rows):
            if rows.dry.any():
                dry = rows.take(rows.dry)
                shared = np.square(dry.errors).sum(axis=1) + self._size**2
                arrays = (dry.design, dry.target, dry.sd**2, shared)
                self._dry.append((index, [bins.new_tensor(each) for each in arrays]))

    def _products(self, bumps: Bumps | None) -> Products:
        return Products.of(self._rows, [each[0].cpu().numpy() for each in self._anchors], bumps)

    def _most_probable(self, discrepancy: DiscrepancySettings) -> tuple[Products, float, float]:
        """Choose the bumps on a grid at the anchor, with their size and the noise's multiplier."""
        still = torch.zeros_like(torch.cat(self._anchors, dim=1))
        noises = (torch.logspace(-2.5, 0.1, 521) if self._free else torch.ones(1)).to(still)

        def heights(products: Products, size: float, scales: Tensor) -> Tensor:
            """The log density `(scales, noises)`."""
            prior = -0.5 * (noises.log() / _NOISE_SPREAD) ** 2
            return prior + Gaussian(products, size, still.device).log_prob(still, noises, scales)

        if discrepancy.name == "none":
            products, sizes = self._products(None), {0.0: 0.0}
        else:
            expected = expected_sd(discrepancy, self._emulator)
            steps = torch.linspace(-4, 4, 17).to(still)[:, None]
            sizes = {expected * math.exp(SPREAD * z): -0.5 * z**2 for z in steps[:, 0].tolist()}
            points = np.concatenate([rows.points for rows in self._rows])
            options = candidates(points, discrepancy.length, self._emulator.support.spacing)

            def merit(option: tuple[Bumps, Products]) -> float:
                found = heights(option[1], expected, (SPREAD * steps).exp())
                return float((found - 0.5 * steps**2).max())

            self.bumps, products = max(((b, self._products(b)) for b in options), key=merit)
        scales = self._scales[::3]
        grids = {
            size: heights(products, size, scales) - _TAIL * scales.log() + prior
            for size, prior in sizes.items()
        }
        size = max(grids, key=lambda size: float(grids[size].max()))
        return products, size, float(noises[grids[size].amax(dim=0).argmax()])

    def __call__(self, settings: Tensor) -> Tensor:
        sites = {}
        for index, rows in enumerate(self._rows):
            if rows.noise:  # unless it is free, the site only reports the estimate's precision
                name = "noise_sd" if len(self._rows) == 1 else f"noise_sd_{index + 1}"
                spread = _NOISE_SPREAD if self._free else (2 * len(rows.sd)) ** -0.5
                prior = dist.LogNormal(settings.new_tensor(math.log(rows.noise)), spread)
                sites[name] = pyro.sample(name, prior)
        return self._by_scale(self._emulator.score_mean(settings), sites).logsumexp(dim=0)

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
        scales = self._draw_scales(self._emulator.score_mean(distinct)[repeats], sites)
        return {**sites} | (
            {"discrepancy_sd": self._size * scales} if self.bumps else {"error_scale": scales}
        )

    def heights(self, settings: Tensor, sites: Mapping[str, Tensor]) -> np.ndarray:
        """The posterior mean height of each bump."""
        scores = self._emulator.score_mean(settings)
        shifts = self._shifts([each(scores) for each in self._drivers])
        return self._gaussian.heights(
            shifts, self._multiplier(sites), self._draw_scales(scores, sites)
        )
