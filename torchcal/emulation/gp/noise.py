"""A simulator's noise: the GP's likelihood."""

from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from torchcal.emulation.config import Priors, ScalePrior
from torchcal.emulation.gp.cholesky import back_solved, ridged_factor
from torchcal.emulation.gp.hyperpriors import add_hyperparameter, normal
from torchcal.emulation.gp.matern import correlation

_JITTER = 1e-6
# No run's noise variance departs from the constant part by more than this logarithm.
_LIMIT = 15.0


class LevelLikelihood(gpytorch.likelihoods._GaussianLikelihoodBase):
    """Gaussian noise for each component and level; `field`, once set, varies the finest level's.

    `noise_at(settings, level)` is the GP's, since the field and the jitter need its features. The
    runs may be left out of a call on a distribution that the GP returned.
    """

    def __init__(
        self, components: int, levels: int, prior: ScalePrior, noise_at: Callable[..., Tensor]
    ) -> None:
        super().__init__(noise_covar=None)
        add_hyperparameter(self, "log_noise", (components, levels), prior)
        self.field: NoiseField | None = None
        self.noise_at = noise_at

    def variance(self, features: Tensor, level: Tensor) -> Tensor:
        """`(..., runs)` at `features (runs, features)` and `level (runs,)`."""
        log_noise = self.log_noise[..., level]
        if self.field is not None:
            log_noise = log_noise + self.field(features) * (level == self.log_noise.shape[-1] - 1)
        return log_noise.exp()

    def marginal(self, function_dist: MultivariateNormal, *runs: Any) -> MultivariateNormal:
        return super().marginal(function_dist, *(runs or function_dist.runs))

    def _shaped_noise_covar(self, _: torch.Size, *runs: Any) -> DiagLinearOperator:
        listed = isinstance(runs[0], list | tuple)  # as GPyTorch's prediction strategy gives them
        return DiagLinearOperator(self.noise_at(*(runs[0] if listed else runs)))


class NoiseField(gpytorch.Module):
    """What each component adds to its log noise variance: a GP with a linear trend.

    The GP is held by its values at `knots (knots, features)`, which are the features of fine
    runs. Those values are `weights` times the Cholesky factor of their covariance, so the weights
    are standard normal.
    """

    knots: Tensor

    def __init__(self, knots: Tensor, components: int, priors: Priors) -> None:
        super().__init__()
        self.register_buffer("knots", knots)
        count, width = knots.shape
        add_hyperparameter(self, "log_lengthscale", (components, width), priors.lengthscale)
        add_hyperparameter(self, "log_sd", (components, 1), priors.signal_sd)
        add_hyperparameter(self, "weights", (components, count), normal(1.0))
        self.to(knots.device)

    def forward(self, features: Tensor) -> Tensor:
        """`(components, runs)` at `features (runs, features)`."""
        factor = ridged_factor(self._covariance(self.knots), _JITTER)
        amounts = back_solved(self.weights[..., None], factor)
        return _LIMIT * ((self._covariance(features) @ amounts)[..., 0] / _LIMIT).tanh()

    def log_volume(self, runs: int) -> Tensor:
        """Laplace's correction `(components,)` for fitting the weights instead of integrating.

        A run carries one half of Fisher information about its log variance. Without this term
        the best fit gives every run a noise of its own.
        """
        information = 0.5 * runs / len(self.knots)
        factor = ridged_factor(information * self._covariance(self.knots), 1.0)
        return -factor.diagonal(dim1=-2, dim2=-1).log().sum(dim=-1)

    def _covariance(self, features: Tensor) -> Tensor:
        scale = (-self.log_lengthscale[..., None, :]).exp()
        local = correlation("matern52", features * scale, self.knots * scale)
        return (2 * self.log_sd[..., None]).exp() * local + 1 + features @ self.knots.mT
