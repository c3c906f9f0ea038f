"""The marginal likelihood that fitting maximises."""

import math
from functools import reduce
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchcal.emulation.gp.hyperpriors import call_with


class LogPosterior(gpytorch.mlls.MarginalLogLikelihood):
    """A `MultiFidelityGP`'s exact log marginal likelihood, plus its log priors if it uses them.

    Unlike `ExactMarginalLogLikelihood` it is not divided by the number of runs, always factorises,
    has a closed-form gradient, and gives NaN for a failed member of a batch instead of raising.
    """

    def __init__(self, gp: gpytorch.models.ExactGP) -> None:
        super().__init__(gp.likelihood, gp)

    def forward(
        self, residuals: Tensor, known: Tensor | None = None, free: Tensor | None = None
    ) -> Tensor:
        """Of `residuals (..., runs)` about the mean, summed over all batch axes but the first.

        `known (..., runs, runs)` is added to the covariance. `free (..., runs)` is a regressor
        times the prior sd of its coefficient, which is then integrated out about its best value.
        """
        gp = self.model
        x = gp.inputs(*gp.train_inputs)
        covariance = gp.covar_module.forward(x, x)
        if known is not None:
            covariance = covariance + known
        terms = [_LogMarginal.apply(covariance, gp.noise(x), residuals, free)]
        if gp.likelihood.field is not None:
            terms.append(gp.likelihood.field.log_volume(len(gp.rows(gp.levels - 1))))
        if not gp.fixed_trend:
            terms += [prior.log_prob(of(owner)) for _, owner, prior, of, _ in gp.named_priors()]
        return reduce(
            torch.add, (torch.atleast_2d(term[..., None]).flatten(1).sum(1) for term in terms)
        )

    def loss(self, values: dict[str, Tensor], *arguments: Tensor | None) -> Tensor:
        """Minus `forward`, with `values` in place of the GP's parameters of those names."""
        return -call_with(self, {f"model.{key}": values[key] for key in values}, *arguments)


def factorise(covariance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Cholesky factors of covariance plus noise, and which of them failed."""
    noisy = covariance.clone()
    noisy.diagonal(dim1=-2, dim2=-1).add_(noise)
    # The transpose of a symmetric matrix is itself, laid out as LAPACK wants it.
    factor, failed = torch.linalg.cholesky_ex(noisy.mT)
    if failed.any():
        factor[failed > 0] = torch.eye(factor.shape[-1]).to(factor)
    return factor, failed > 0


class _LogMarginal(torch.autograd.Function):
    """The gradient by the covariance is (w w' - inverse) / 2, with w = inverse @ targets.

    A `free` regressor f takes log(1 + f' inverse f) / 2 from the value.
    """

    @staticmethod
    def forward(
        ctx: Any, covariance: Tensor, noise: Tensor, targets: Tensor, free: Tensor | None
    ) -> Tensor:
        factor, failed = factorise(covariance, noise)
        white = torch.linalg.solve_triangular(factor, targets[..., None], upper=False)
        value = -0.5 * white.square().sum(dim=(-2, -1)) - factor.diagonal(0, -2, -1).log().sum(-1)
        if free is not None:
            loose = torch.linalg.solve_triangular(factor, free[..., None], upper=False)
            volume = (1 + loose.square().sum(dim=-2, keepdim=True)).sqrt()
            value, white = value - volume.log()[..., 0, 0], torch.cat([white, loose / volume], -1)
        ctx.save_for_backward(factor, white)
        return (value - 0.5 * targets.shape[-1] * math.log(2 * math.pi)).where(~failed, torch.nan)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        factor, white = ctx.saved_tensors
        weights = torch.linalg.solve_triangular(factor.mT, white, upper=True)
        gradient = torch.cholesky_inverse(factor).mT
        for column in weights.split(1, dim=-1):
            gradient.addcmul_(column, column.mT, value=-1)
        gradient.mul_(-0.5 * upstream[..., None, None])
        return (
            gradient,
            gradient.diagonal(0, -2, -1).clone(),
            -upstream[..., None] * weights[..., 0],
            None,
        )


def trend_factors(factor: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
    """A fixed trend's `terms (runs, terms)` whitened by a Cholesky factor, and their inverse.

    With `explained` a cross covariance whitened alike, `inverse' (new terms' - white' explained)`
    is a factor of the covariance that universal kriging adds for the unknown trend.
    """
    white = torch.linalg.solve_triangular(factor, terms, upper=False)
    return white, torch.linalg.pinv(white, rtol=1e-10)
