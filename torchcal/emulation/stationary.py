"""Stationary covariances of distance `r`, with closed-form gradients.

rbf       exp(-r^2 / 2)
matern12  exp(-r)
matern32  (1 + s) exp(-s)            with s = sqrt(3) r
matern52  (1 + s + s^2 / 3) exp(-s)  with s = sqrt(5) r

Autograd would keep a dozen `(runs, runs)` intermediates per component; this keeps two.
"""

from typing import Any

import torch
from torch import Tensor

from torchcal.emulation.settings import KernelName

_STRETCH = {"rbf": 0.5**0.5, "matern12": 1.0, "matern32": 3**0.5, "matern52": 5**0.5}


def correlation(name: KernelName, first: Tensor, second: Tensor) -> Tensor:
    """`(..., m, n)` from inputs `(..., m, d)` and `(..., n, d)` already divided by lengthscales."""
    first, second = first * _STRETCH[name], second * _STRETCH[name]
    if torch.is_grad_enabled() and (first.requires_grad or second.requires_grad):
        return _Correlation.apply(name, first, second)
    return _profile(name, _squares(first, second), slope=False)[0]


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
