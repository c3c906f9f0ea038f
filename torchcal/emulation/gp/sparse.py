"""The same coupled GP, carried by some of its runs, for more runs than an exact one can take.

With `u` the GP at the inducing runs, `K = L L'` its covariance and `k(x)` its covariance with `x`,

    v(x) = inverse(L) k(x)        run = v(x).w + noise        w ~ N(0, I)

All runs inform `w`, by least squares. A prediction also has the variance that `u` leaves open,
`k(x, x) - v(x).v(x)`. That is the posterior of Titsias (2009), and of GPyTorch's SGPR.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from torchcal.core import progress
from torchcal.emulation.gp.cholesky import back_solved, least_squares, sure_factor, whitened
from torchcal.emulation.gp.exact import MultiFidelityGP
from torchcal.emulation.gp.kernel import FidelityKernel
from torchcal.emulation.gp.predictor import BLOCK, in_parts

# Added to the inducing runs' variances, as a share of them: it keeps Cholesky safe in float64.
_JITTER = 1e-12


class SparseFidelityGP(MultiFidelityGP):
    """A `MultiFidelityGP` whose prior at its runs is that of GPyTorch's `InducingPointKernel`.

    `inducing` has the settings and the levels, cheapest first, of the runs that carry it. Until
    they are chosen, and in a `subset`, it is exact.
    """

    inducing: tuple[Tensor, Tensor] | None = None
    prediction_strategy: "Cache | None"

    def inducing_runs(self) -> tuple[Tensor, Tensor]:
        """`inducing`, on whichever device the GP now is."""
        assert self.inducing is not None
        return self.inducing[0].to(self.settings), self.inducing[1].to(self.level)

    def inducing_inputs(self) -> Tensor:
        return self.inputs(*self.inducing_runs())

    def forward(self, settings: Tensor, level: Tensor) -> MultivariateNormal:
        if self.inducing is None or not self.training:
            return super().forward(settings, level)
        x, kernel = self.inputs(settings, level), _InducedKernel(self)
        return MultivariateNormal(self.mean(settings, level), kernel.forward(x, x))

    def __call__(self, settings: Tensor, level: Tensor | int | None = None) -> MultivariateNormal:
        """GPyTorch's own posterior would hold all runs at once, and round small noise away."""
        if self.inducing is None or self.training or gpytorch.settings.prior_mode.on():
            return super().__call__(settings, level)
        with gpytorch.settings.prior_mode(True):
            prior = super().__call__(settings, level)
        self.prediction_strategy = self.prediction_strategy or Cache(Conditioned.of(self))
        known = self.prediction_strategy.known
        cross = self.covar_module.forward(known.x, self.inputs(*prior.runs))
        explained = whitened(cross, known.factor)
        doubt = whitened(explained, known.precision)
        result = MultivariateNormal(
            prior.mean + (explained.mT @ known.weights)[..., 0],
            prior.lazy_covariance_matrix + (doubt.mT @ doubt - explained.mT @ explained),
        )
        result.runs = prior.runs
        return result

    def subset(self, rows: Tensor, components: slice = slice(None)) -> Self:
        part = super().subset(rows, components)
        part.inducing = None
        return part


class _InducedKernel(gpytorch.kernels.InducingPointKernel):
    """With inducing points that follow the input map, instead of being parameters."""

    inducing_points: Tensor

    def __init__(self, gp: SparseFidelityGP) -> None:
        points = gp.inducing_inputs()
        super().__init__(gp.covar_module, points, gp.likelihood)
        del self.inducing_points
        self.inducing_points = points

    @property
    def _inducing_mat(self) -> Tensor:
        covariance = self.base_kernel.forward(self.inducing_points, self.inducing_points)
        return covariance + torch.diag_embed(_JITTER * covariance.diagonal(0, -2, -1))

    def forward(self, x1: Tensor, x2: Tensor, **_: Any) -> Any:
        return self._get_covariance(x1, x2)


@dataclass(frozen=True, eq=False)
class Conditioned:
    """All that the runs say, about the inducing inputs `x`.

    `factor` is `L`, and `precision` the Cholesky factor of the precision of `w`, both
    `(components, inducing, inducing)`. `weights (components, inducing, 1)` are the mean of `w`.
    """

    x: Tensor
    factor: Tensor
    precision: Tensor
    weights: Tensor
    log_likelihood: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, gp: SparseFidelityGP) -> "Conditioned":
        """In one pass over the runs for each component, a block at a time."""
        known, x = gp.inducing_inputs(), gp.inputs(*gp.train_inputs)
        factor = inducing_factor(gp.covar_module, known)
        size = min(max(BLOCK // len(known), 256), len(x))
        precision, weights = torch.empty_like(factor), torch.empty_like(factor[..., :1])
        sd = torch.cat([gp.noise(block) for block in x.split(size)], dim=1).sqrt()
        targets = (gp.train_targets - gp.mean(*gp.train_inputs)) / sd
        misfit = torch.empty_like(sd[:, 0])

        def blocks(some: slice, kernel: FidelityKernel) -> Iterable[tuple[Tensor, Tensor]]:
            for first in range(0, len(x), size):
                rows = slice(first, first + size)
                features = whitened(kernel.forward(x[rows], known).mT, factor[some])
                yield features.div_(sd[some, None, rows]), targets[some, rows, None]
                advance(targets[some, rows].numel())

        with progress.task("Conditioning on all runs", targets.numel()) as advance:
            for some, kernel in in_parts(gp.covar_module, size * len(known)):
                precision[some], weights[some], left = least_squares(blocks(some, kernel))
                misfit[some] = left[:, 0]
        volume = precision.diagonal(0, 1, 2).log().sum(dim=1) + sd.log().sum(dim=1)
        likelihood = -0.5 * (misfit + len(x) * math.log(2 * math.pi)) - volume
        return cls(known, factor, precision, weights, likelihood)

    def amounts(self) -> Tensor:
        """What the covariances with the inducing runs are multiplied by, to give the mean."""
        return back_solved(self.weights, self.factor)


@dataclass(frozen=True, eq=False)
class Cache:
    """What a GP in eval mode remembers."""

    known: Conditioned

    def __deepcopy__(self, _: Any) -> None:
        """As with GPyTorch's own caches, a copy of the GP starts without."""


def inducing_factor(whole: FidelityKernel, x: Tensor) -> Tensor:
    """The Cholesky factors `(components, inducing, inducing)` of the covariance at inputs `x`."""
    factor = x.new_empty(*whole.batch_shape, len(x), len(x)).mT
    for some, kernel in in_parts(whole, len(x) ** 2):
        covariance = kernel.forward(x, x)
        factor[some] = sure_factor(covariance, _JITTER * covariance.diagonal(0, 1, 2), least=-11)
    return factor
