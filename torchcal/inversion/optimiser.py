"""Adam with orthogonalised steps, after the Muon optimiser of Keller Jordan and others."""

from typing import Any

import torch
from torch import Tensor

# A quintic that takes singular values in (0, 1] to about one in five rounds.
_QUINTIC = (3.4445, -4.775, 2.0315)
_ROUNDS = 5
_STEP = 0.2  # the root mean square of a typical Adam step, in learning rates


class OrthogonalAdam(torch.optim.Adam):
    """Gives the step of each square weight matrix equal size in all its singular directions.

    Weak directions then learn as fast as strong ones, and far fewer cases reach the same error.
    The square matrices must all be of one size.
    """

    def step(self, closure: Any = None) -> Any:
        weights = [w for group in self.param_groups for w in group["params"] if w.ndim == 2]
        square = [w.data for w in weights if w.shape[0] == w.shape[1]]
        before = torch.stack(square)
        loss = super().step(closure)
        size = self.param_groups[0]["lr"] * _STEP * before.shape[-1] ** 0.5
        after = before + size * orthogonalised(torch.stack(square) - before)
        for weight, value in zip(square, after, strict=True):
            weight.copy_(value)
        return loss


def orthogonalised(matrices: Tensor) -> Tensor:
    """`(count, size, size)` with the same singular vectors, and singular values near one."""
    linear, cubic, quintic = _QUINTIC
    result = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp_min(1e-20)
    for _ in range(_ROUNDS):
        gram = result @ result.mT
        factor = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        result = torch.baddbmm(result, factor, result, beta=linear)
    return result
