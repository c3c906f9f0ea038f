"""The built-in base kernels, as functions of distance `r`, with closed-form gradients.

rbf       exp(-r^2 / 2)
matern12  exp(-r)
matern32  (1 + s) exp(-s)            with s = sqrt(3) r
matern52  (1 + s + s^2 / 3) exp(-s)  with s = sqrt(5) r
"""

import math
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchcal.emulation.config import KernelName

# Powers of two are quicker than those of e, so distances are measured in halvings.
_LN2 = math.log(2)
_STRETCH = {
    "rbf": (0.5 / _LN2) ** 0.5,
    "matern12": 1 / _LN2,
    "matern32": 3**0.5 / _LN2,
    "matern52": 5**0.5 / _LN2,
}
# Entries of a buffer, three of which fit in the processor's cache.
_CACHED = 2**17


class FusedMatern(gpytorch.kernels.Kernel):
    """GPyTorch's `MaternKernel` or `RBFKernel` at a lengthscale of one, for inputs of any batch.

    Theirs keep a dozen `(runs, runs)` intermediates for autograd; this keeps two.
    """

    def __init__(self, name: KernelName) -> None:
        super().__init__()
        self.name = name

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        if not diag:
            return correlation(self.name, x1, x2)
        if torch.equal(x1, x2):
            return x1.new_ones(x1.shape[:-1])
        return correlation(self.name, x1[..., None, :], x2[..., None, :])[..., 0, 0]


def correlation(name: KernelName, first: Tensor, second: Tensor) -> Tensor:
    """`(..., m, n)` from inputs `(..., m, d)` and `(..., n, d)` already divided by lengthscales."""
    first, second = first * _STRETCH[name], second * _STRETCH[name]
    if torch.is_grad_enabled() and (first.requires_grad or second.requires_grad):
        return _Correlation.apply(name, first, second)
    return _profile(name, _squares(first, second), slope=False)[0]


def weighted_sums(
    name: KernelName, points: Tensor, known: Tensor, scales: Tensor, amounts: Tensor
) -> Tensor:
    """Each component's correlations times its `amounts (components, runs)`, without gradients.

    `points (points, d)` and `known (runs, d)` are shared by the components, which multiply them by
    `scales (components, d)`. The result is `(components, points)`. Calibration spends most of its
    time here, so it takes the fewest passes over buffers that stay in the processor's cache.
    """
    rates = (_STRETCH[name] * scales).square()
    size = min(max(_CACHED // amounts.numel(), 4), max(len(points), 1))
    buffers, sums = points.new_empty(3, amounts.numel() * size), []
    for some in points.split(size):
        gaps = (some.T[:, :, None] - known.T[:, None]).square_().flatten(1)
        squares, *work = buffers[:, : len(some) * amounts.numel()].view(3, len(rates), -1)
        value, _ = _profile(name, torch.mm(rates, gaps, out=squares), *work, slope=False)
        sums.append(amounts[:, None] @ value.view(len(rates), len(some), len(known)).mT)
    return torch.cat(sums, dim=-1)[:, 0]


def _squares(first: Tensor, second: Tensor) -> Tensor:
    """Squared distances, as one matrix product."""
    one, other = (x.square().sum(dim=-1, keepdim=True) for x in (first, second))
    left = torch.cat([-2 * first, one, torch.ones_like(one)], dim=-1)
    right = torch.cat([second, torch.ones_like(other), other], dim=-1)
    return left @ right.mT


def _profile(
    name: KernelName, squares: Tensor, *buffers: Tensor, slope: bool
) -> tuple[Tensor, Tensor]:
    """The correlation and, if asked for, -2 times its derivative by `squares`, which it reuses."""
    # The upper limits keep products of tiny correlations clear of slow subnormal numbers.
    if name == "rbf":
        value = squares.clamp_(0, 150).neg_().exp2_()
        return value, 2 * _LN2 * value if slope else value
    power, decay = buffers or (torch.empty_like(squares), torch.empty_like(squares))
    torch.rsqrt(squares.clamp_(1e-40, 2e4), out=power)  # faster than sqrt
    torch.addcmul(squares.new_zeros(()), power, squares, value=-1, out=power)
    torch.exp2(power, out=decay)
    if name == "matern12":
        return decay, (-_LN2 * decay / power).where(power < -1e-6, 0.0) if slope else decay
    if slope:
        rate = decay if name == "matern32" else decay.addcmul(decay, power, value=-_LN2)
        rate = rate * (_LN2**2 if name == "matern32" else _LN2**2 / 3)
    if name == "matern52":
        power.sub_(squares, alpha=_LN2 / 3)
    value = decay.addcmul_(decay, power, value=-_LN2)
    return value, rate if slope else value


class _Correlation(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, name: KernelName, first: Tensor, second: Tensor) -> Tensor:
        value, slope = _profile(name, _squares(first, second), slope=True)
        ctx.save_for_backward(first, second, slope)
        return value

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[None, Tensor, Tensor]:
        first, second, slope = ctx.saved_tensors
        pull = upstream * slope
        to_first = pull @ second - pull.sum(dim=-1, keepdim=True) * first
        to_second = pull.mT @ first - pull.sum(dim=-2)[..., None] * second
        return None, to_first.sum_to_size(first.shape), to_second.sum_to_size(second.shape)
