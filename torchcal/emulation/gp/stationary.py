"""Stationary covariances of distance `r`, with closed-form gradients.

rbf       exp(-r^2 / 2)
matern12  exp(-r)
matern32  (1 + s) exp(-s)            with s = sqrt(3) r
matern52  (1 + s + s^2 / 3) exp(-s)  with s = sqrt(5) r

Autograd would keep a dozen `(runs, runs)` intermediates per component; this keeps two.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchcal.emulation.config import KernelName

_STRETCH = {"rbf": 0.5**0.5, "matern12": 1.0, "matern32": 3**0.5, "matern52": 5**0.5}
_LOG2_E = 1 / math.log(2)
_CACHED = 2**17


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
    halvings = _LOG2_E if name == "rbf" else _LOG2_E**2
    rates = halvings * (_STRETCH[name] * scales).square()
    size = min(max(_CACHED // amounts.numel(), 4), max(len(points), 1))
    buffers, zero = points.new_empty(3, amounts.numel() * size), points.new_zeros(())
    sums = []
    for some in points.split(size):
        gaps = (some.T[:, :, None] - known.T[:, None]).square_().add_(1e-40).flatten(1)
        shape = (len(rates), gaps.shape[1])
        squares, power, value = buffers[:, : math.prod(shape)].unflatten(1, shape)
        if name == "rbf":
            torch.mm(-rates, gaps, out=value).clamp_(min=-150).exp2_()
        else:
            torch.mm(rates, gaps, out=squares)
            torch.addcmul(zero, torch.rsqrt(squares, out=power), squares, value=-1, out=power)
            torch.exp2(power, out=value)
            if name == "matern52":
                power.sub_(squares, alpha=1 / (3 * _LOG2_E))
            if name != "matern12":
                value.addcmul_(value, power, value=-1 / _LOG2_E)
        sums.append(amounts[:, None] @ value.view(len(rates), len(some), len(known)).mT)
    return torch.cat(sums, dim=-1)[:, 0]


def _squares(first: Tensor, second: Tensor) -> Tensor:
    """Squared distances, as one matrix product."""
    one, other = (x.square().sum(dim=-1, keepdim=True) for x in (first, second))
    left = torch.cat([-2 * first, one, torch.ones_like(one)], dim=-1)
    right = torch.cat([second, torch.ones_like(other), other], dim=-1)
    return left @ right.mT


def _profile(name: KernelName, squares: Tensor, *, slope: bool) -> tuple[Tensor, Tensor]:
    """The correlation and, if asked for, -2 times its derivative by `squares`, which it reuses."""
    # The upper limits keep products of tiny correlations clear of slow subnormal numbers.
    if name == "rbf":
        value = squares.clamp_(0, 100).neg_().exp_()
        return value, 2 * value if slope else value
    distance = squares.clamp_(1e-40, 1e4).rsqrt().mul_(squares)  # faster than sqrt
    decay = distance.neg().exp_()
    if name == "matern12":
        return decay, (decay / distance).where(distance > 1e-6, 0.0) if slope else decay
    first_order = distance.add_(1).mul_(decay)
    if name == "matern32":
        return first_order, decay
    value = torch.addcmul(first_order, squares, decay, value=1 / 3, out=squares)
    return value, first_order.div_(3) if slope else value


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
