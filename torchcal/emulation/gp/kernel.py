"""The covariance that couples levels of fidelity."""

from functools import reduce
from typing import Any, NamedTuple

import gpytorch
import torch
from torch import Tensor

from torchcal.emulation.config import KernelName, Priors
from torchcal.emulation.gp.hyperpriors import Hyperprior
from torchcal.emulation.gp.stationary import correlation


class Inputs(NamedTuple):
    """`features (..., runs, parameters)`, `trend (..., runs, terms)`, `level (runs,)`."""

    features: Tensor
    trend: Tensor
    level: Tensor

    def packed(self) -> Tensor:
        """The single tensor that GPyTorch passes around."""
        batch = torch.broadcast_shapes(self.features.shape[:-1], self.trend.shape[:-1])
        parts = (self.features, self.trend, self.level[:, None].to(self.features))
        return torch.cat([part.expand(*batch, -1) for part in parts], dim=-1)


class FidelityKernel(gpytorch.kernels.Kernel):
    """Each level is `rho` times the level below, plus a GP and a linear trend of its own.

    With `a[l](x)` the product of the `rho`s from level `l` up to the level of `x`, and zero if
    `x` lies below `l`,

        k(x, x') = sum over l of a[l](x) a[l](x') (sd[l]^2 c(r[l]) + h(x).h(x'))
        r[l] = |(x - x') / lengthscale[l]|

    The last term is the trend `h(x).beta[l]` with `beta[l] ~ N(0, I)` integrated out. Nothing
    requires a setting to be run at more than one level. A `separable` correlation is the product
    of one per parameter.
    """

    def __init__(
        self,
        name: KernelName,
        parameters: int,
        levels: int,
        priors: Priors,
        batch_shape: tuple[int, ...] = (),
        *,
        separable: bool = False,
    ) -> None:
        super().__init__(batch_shape=torch.Size(batch_shape))
        self.name, self.separable = name, separable
        for key, shape, config in (
            ("log_lengthscale", (levels, parameters), priors.lengthscale),
            ("log_sd", (levels,), priors.signal_sd),
            ("rho", (levels - 1,), priors.rho),
        ):
            prior = Hyperprior(config)
            start = torch.full((*batch_shape, *shape), prior.centre, dtype=torch.float64)
            self.register_parameter(key, torch.nn.Parameter(start))
            self.register_prior(f"{key}_prior", prior, key)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        """Covariance between `Inputs.packed()` rows, whose levels are the same across the batch."""
        first, second = self._unpack(x1), self._unpack(x2)
        covariance = self.covariance(first, second)
        return covariance.diagonal(dim1=-2, dim2=-1) if diag else covariance

    def _unpack(self, packed: Tensor) -> Inputs:
        size = self.log_lengthscale.shape[-1]
        level = packed[..., -1].reshape(-1, packed.shape[-2])[0].long()
        return Inputs(packed[..., :size], packed[..., size:-1], level)

    def loadings(self, level: Tensor) -> Tensor:
        """`a[l](x)` as `(..., levels, runs)`."""
        ones = self.rho.new_ones(*self.rho.shape[:-1], 1)
        rows = [ones * (level == own) for own in range(self.rho.shape[-1] + 1)]
        for step in reversed(range(self.rho.shape[-1])):
            rows[step] = rows[step] + self.rho[..., step, None] * rows[step + 1]
        return torch.stack(rows, dim=-2)

    def covariance(self, first: Inputs, second: Inputs) -> Tensor:
        """`(..., runs of first, runs of second)`."""
        left, right = self.loadings(first.level), self.loadings(second.level)
        total = self.trend_factor(first, left) @ self.trend_factor(second, right).mT
        for level in range(left.shape[-2]):
            i, j = first_row(first.level, level), first_row(second.level, level)
            scale = (-self.log_lengthscale[..., level, None, :]).exp()
            block = self.correlation(
                first.features[..., i:, :] * scale, second.features[..., j:, :] * scale
            )
            variance = (2 * self.log_sd[..., level, None]).exp()
            amplitudes = (variance * left[..., level, i:], right[..., level, j:])
            total = _AddScaled.apply(total, block, *amplitudes)
        return total

    def correlation(self, first: Tensor, second: Tensor) -> Tensor:
        """Between two sets of features, already divided by a level's lengthscales."""
        if not self.separable:
            return correlation(self.name, first, second)
        pairs = zip(first.split(1, dim=-1), second.split(1, dim=-1), strict=True)
        return reduce(torch.mul, (correlation(self.name, *pair) for pair in pairs))

    def trend_factor(self, inputs: Inputs, loadings: Tensor) -> Tensor:
        """`(..., runs, levels * terms)`, whose outer product is the trends' covariance."""
        return (loadings.mT[..., None] * inputs.trend[..., None, :]).flatten(-2)

    def variance(self, inputs: Inputs) -> Tensor:
        """The diagonal of `covariance(inputs, inputs)`."""
        own = (2 * self.log_sd[..., None]).exp() + inputs.trend.square().sum(-1)[..., None, :]
        return (self.loadings(inputs.level).square() * own).sum(dim=-2)


def first_row(levels: Tensor, level: int) -> int:
    """Rows before this one lie below `level`, so that level's GP does not reach them."""
    return int(((levels >= level).cumsum(0) == 0).sum())


class _AddScaled(torch.autograd.Function):
    """Adds `left[i] * block[i, j] * right[j]` to the bottom right corner of `total`, in place."""

    @staticmethod
    def forward(ctx: Any, total: Tensor, block: Tensor, left: Tensor, right: Tensor) -> Tensor:
        ctx.mark_dirty(total)
        outer = left[..., :, None] * right[..., None, :]
        ctx.save_for_backward(block, left, right, outer)
        _corner(total, block).addcmul_(block, outer)
        return total

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        block, left, right, outer = ctx.saved_tensors
        corner = _corner(upstream, block)
        weighted = corner * block
        to_left = (weighted @ right[..., :, None])[..., 0]
        to_right = (left[..., None, :] @ weighted)[..., 0, :]
        return upstream, torch.mul(corner, outer, out=weighted), to_left, to_right


def _corner(total: Tensor, block: Tensor) -> Tensor:
    return total[..., total.shape[-2] - block.shape[-2] :, total.shape[-1] - block.shape[-1] :]
