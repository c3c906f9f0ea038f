"""Noise whose size changes with the settings."""

import gpytorch
import torch
from torch import Tensor

from torchcal.emulation.config import Priors, RhoPrior
from torchcal.emulation.gp.hyperpriors import Hyperprior
from torchcal.emulation.gp.stationary import correlation

_JITTER = 1e-6
# No run's noise variance departs from the constant part by more than this logarithm.
_LIMIT = 15.0


class NoiseField(gpytorch.Module):
    """What each component adds to its log noise variance: a GP with a linear trend.

    The GP is held by its values at `knots (knots, parameters)`, which are the features of fine
    runs. Those values are `weights` times the Cholesky factor of their covariance, so the weights
    are standard normal.
    """

    knots: Tensor

    def __init__(self, knots: Tensor, components: int, priors: Priors) -> None:
        super().__init__()
        self.register_buffer("knots", knots)
        for key, shape, config in (
            ("log_lengthscale", knots.shape[1:], priors.lengthscale),
            ("log_sd", (1,), priors.signal_sd),
            ("weights", knots.shape[:1], RhoPrior(kind="normal", a=0.0, b=1.0)),
        ):
            prior = Hyperprior(config)
            start = knots.new_full((components, *shape), prior.centre)
            self.register_parameter(key, torch.nn.Parameter(start))
            self.register_prior(f"{key}_prior", prior, key)

    def forward(self, features: Tensor) -> Tensor:
        """`(components, runs)` at `features (runs, parameters)`."""
        factor = _factor(self._covariance(self.knots), _JITTER)
        amounts = torch.linalg.solve_triangular(factor.mT, self.weights[..., None], upper=True)
        return _LIMIT * ((self._covariance(features) @ amounts)[..., 0] / _LIMIT).tanh()

    def log_volume(self, runs: int) -> Tensor:
        """Laplace's correction `(components,)` for fitting the weights instead of integrating.

        A run carries one half of Fisher information about its log variance. Without this term
        the best fit gives every run a noise of its own.
        """
        information = 0.5 * runs / len(self.knots)
        factor = _factor(information * self._covariance(self.knots), 1.0)
        return -factor.diagonal(dim1=-2, dim2=-1).log().sum(dim=-1)

    def _covariance(self, features: Tensor) -> Tensor:
        scale = (-self.log_lengthscale[..., None, :]).exp()
        local = correlation("matern52", features * scale, self.knots * scale)
        return (2 * self.log_sd[..., None]).exp() * local + 1 + features @ self.knots.mT


def _factor(matrix: Tensor, diagonal: float) -> Tensor:
    """The Cholesky factor with `diagonal` added; NaN where there is none."""
    factor, failed = torch.linalg.cholesky_ex(
        matrix + diagonal * torch.eye(matrix.shape[-1]).to(matrix)
    )
    return factor.where(failed[..., None, None] == 0, torch.nan)
