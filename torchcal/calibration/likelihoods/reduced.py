"""The published likelihood: equations 5 and 6 of Roth et al. (2023)."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from torchcal.calibration.config import DiscrepancyConfig
from torchcal.calibration.likelihoods.bumps import Bumps, span
from torchcal.calibration.likelihoods.readings import Readings
from torchcal.calibration.surrogate import Surrogate, typical_spread

# The authors' inverse-gamma prior on the noise variance, in the output's units squared.
_NOISE_SHAPE = _NOISE_RATE = 0.2
# The prior of the discrepancy's sd: its median over the runs' spread, and the sd of its logarithm.
_DISCREPANCY_SHARE, _DISCREPANCY_SPREAD = 0.2, 1.0


class ReducedLikelihood:
    """The observation's least-squares coefficients on the basis and the discrepancy's bumps.

    With `K` both sets of vectors, they are Gaussian about the emulator's mean and zero, with
    covariance `diag(emulator's variance, discrepancy's variance) + noise^2 (K'K)^-1`. That is
    written here in orthonormal coordinates of the span of `K`, which also holds when gaps make
    `K'K` singular.
    """

    def __init__(
        self, emulator: Surrogate, readings: Readings, discrepancy: DiscrepancyConfig
    ) -> None:
        self._emulator, self._components = emulator, len(emulator.basis)
        self._one = torch.ones((), dtype=torch.float64, device=emulator.device)
        self._known = bool(np.isfinite(readings.sd).all())
        columns, self.bumps = [readings.design], None
        if discrepancy.name != "none":
            points = readings.points[readings.varies]
            length = discrepancy.length or span(points) / 2
            self.bumps = Bumps.over(points, length, emulator.support.spacing)
            columns.append(self.bumps(readings.points) * readings.varies[:, None])
        sd = readings.sd if self._known else np.ones(len(readings.sd))
        vectors = np.hstack(columns) / sd[:, None]
        squares, directions = np.linalg.eigh(vectors.T @ vectors)
        kept = squares > 1e-12 * squares[-1]
        directions, lengths = directions[:, kept].T, np.sqrt(squares[kept])
        self._loadings = self._one.new_tensor(lengths[:, None] * directions)
        self._target = self._one.new_tensor(
            directions @ (vectors.T @ (readings.target / sd)) / lengths
        )
        self.scales: dict[str, Any] = {}
        if not self._known:
            self.scales["precision"] = dist.Gamma(self._one * _NOISE_SHAPE, _NOISE_RATE)
        if self.bumps:
            expected = self._one * math.log(
                discrepancy.sd or _DISCREPANCY_SHARE * typical_spread(emulator)
            )
            self.scales["discrepancy"] = dist.LogNormal(expected, _DISCREPANCY_SPREAD)

    def __call__(self, settings: Tensor, sites: Mapping[str, Tensor]) -> Tensor:
        residual, factor = self._residual(settings, sites)
        white = torch.linalg.solve_triangular(factor, residual, upper=False)
        return -0.5 * white.square().sum(dim=(1, 2)) - factor.diagonal(0, 1, 2).log().sum(dim=1)

    def _residual(self, settings: Tensor, sites: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The residual `(points, size, 1)`, and the Cholesky factor of its covariance."""
        basis, bumps = self._loadings[:, : self._components], self._loadings[:, self._components :]
        covariance = (basis * self._emulator.coefficient_variance(settings)[:, None]) @ basis.T
        noise = 1 / sites.get("precision", self._one)
        covariance = covariance + noise[..., None, None] * torch.eye(len(basis)).to(basis)
        if self.bumps:
            covariance = covariance + sites["discrepancy"][:, None, None] ** 2 * (bumps @ bumps.T)
        factor, failed = torch.linalg.cholesky_ex(covariance)
        residual = self._target - self._emulator.coefficient_mean(settings) @ basis.T
        return residual.where(failed[:, None] == 0, torch.nan)[..., None], factor

    def errors(self, sites: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The sampled error scales under the names and in the units that users see."""
        named = {} if self._known else {"noise_sd": sites["precision"].rsqrt()}
        return named | ({"discrepancy_sd": sites["discrepancy"]} if self.bumps else {})
