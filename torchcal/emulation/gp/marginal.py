"""The marginal likelihood that fitting maximises."""

import math
from functools import reduce
from typing import Any, NamedTuple

import gpytorch
import torch
from torch import Tensor

from torchcal.emulation.gp.cholesky import back_solved, factorise, whitened
from torchcal.emulation.gp.hyperpriors import Slots

# The losses `(problems,)`, alone or with their curvatures `(problems, values, values)`.
Evaluated = Tensor | tuple[Tensor, Tensor]


class Below(NamedTuple):
    """What lower levels predict at a level's runs: `(..., runs)` and `(..., runs, runs)`."""

    mean: Tensor
    covariance: Tensor


class Solved(NamedTuple):
    """The kernel's inputs, the Cholesky factor of the runs' covariance, and their residuals."""

    x: Tensor
    factor: Tensor
    residuals: Tensor


class LogPosterior(gpytorch.mlls.MarginalLogLikelihood):
    """A `MultiFidelityGP`'s exact log marginal likelihood, plus the log priors of what it trains.

    Unlike `ExactMarginalLogLikelihood` it is not divided by the number of runs, always factorises,
    has a closed-form gradient, and gives NaN for a failed member of a batch instead of raising.
    It serves one fit: the GP's runs and frozen parameters must stay as they are.
    """

    def __init__(self, gp: gpytorch.models.ExactGP) -> None:
        super().__init__(gp.likelihood, gp)
        self.slots = Slots(gp)
        priors = () if gp.fixed_trend else gp.named_priors()
        self._terms = [each[1:4] for each in priors if each[3](each[1]).requires_grad]
        learning = any(each.requires_grad for each in gp.input_map.parameters())
        self._x = None if learning else gp.inputs(*gp.train_inputs)

    def forward(self, residuals: Tensor, below: Below | None = None) -> Tensor:
        """Of `residuals (..., runs)` about the mean, summed over all batch axes but the first.

        With `below`, they lie about the GP's `coupling` times that prediction. A robust model
        integrates the coupling out about its value.
        """
        return self.solve(residuals, below)[0]

    def solve(self, residuals: Tensor, below: Below | None = None) -> tuple[Tensor, Solved]:
        """`forward`, and what it found on the way."""
        gp, free = self.model, None
        x = gp.inputs(*gp.train_inputs) if self._x is None else self._x
        covariance = gp.covar_module.forward(x, x)
        noise = gp.noise(x, covariance.diagonal(0, -2, -1))
        if below is not None:
            residuals = residuals - gp.coupling[:, None] * below.mean
            covariance = covariance.addcmul(gp.coupling[:, None, None] ** 2, below.covariance)
            free = gp.config.priors.rho.b * below.mean if gp.config.robust else None
        value, factor = _LogMarginal.apply(covariance, noise, residuals, free)
        terms = [value, *(prior.log_prob(of(owner)) for owner, prior, of in self._terms)]
        if gp.likelihood.field is not None:
            terms.append(gp.likelihood.field.log_volume(len(gp.rows(gp.levels - 1))))
        rows = (term.reshape(len(term) if term.ndim else 1, -1) for term in terms if term.numel())
        return reduce(torch.add, (row.sum(dim=1) for row in rows)), Solved(x, factor, residuals)

    def loss(self, values: dict[str, Tensor], *arguments: Any) -> Evaluated:
        """Minus `forward`, with `values` in place of the GP's parameters of those names."""
        with self.slots.holding(values):
            return -self.forward(*arguments)


class _LogMarginal(torch.autograd.Function):
    """The gradient by the covariance is (w w' - inverse) / 2, with w = inverse @ targets.

    A `free` regressor f takes log(1 + f' inverse f) / 2 from the value.
    """

    @staticmethod
    def forward(
        ctx: Any, covariance: Tensor, noise: Tensor, targets: Tensor, free: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        factor, failed = factorise(covariance, noise)
        white = whitened(targets[..., None], factor)
        value = -0.5 * white.square().sum(dim=(-2, -1)) - factor.diagonal(0, -2, -1).log().sum(-1)
        if free is not None:
            loose = whitened(free[..., None], factor)
            volume = (1 + loose.square().sum(dim=-2, keepdim=True)).sqrt()
            value, white = value - volume.log()[..., 0, 0], torch.cat([white, loose / volume], -1)
        ctx.save_for_backward(factor, white)
        ctx.mark_non_differentiable(factor)
        ctx.set_materialize_grads(False)
        value = value - 0.5 * targets.shape[-1] * math.log(2 * math.pi)
        return value.where(~failed, torch.nan), factor

    @staticmethod
    def backward(ctx: Any, upstream: Tensor, _: None) -> tuple[Tensor, Tensor, Tensor, None]:
        factor, white = ctx.saved_tensors
        weights = back_solved(white, factor)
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
