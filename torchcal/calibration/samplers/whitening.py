"""Unconstrained coordinates in which a posterior is roughly round, for NUTS."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid


class Whitening:
    """Maps all of space onto a density's coordinates, one after another, widest first.

    Each lies about its linear regression on the earlier ones, fitted to `points (count, size)`.
    The first `bounded` coordinates pass through a logistic distribution cut to the unit interval,
    which is linear away from its ends. A plain logit would bend every straight ridge.
    """

    def __init__(self, points: Tensor, bounded: int) -> None:
        self._bounded = bounded
        self._order = points.std(dim=0).argsort(descending=True)
        ordered = points[:, self._order]
        self._centre = ordered.mean(dim=0)
        spread = torch.cov(ordered.T).reshape(len(self._order), -1)
        root = torch.linalg.cholesky(spread + 1e-12 * torch.diag(spread.diagonal()))
        self._sds = root.diagonal()
        self._slopes = -(self._sds[:, None] * torch.linalg.inv(root)).tril(-1)

    def __call__(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """Points `(..., size)`, and the log Jacobian `(...)` up to a constant."""
        points, jacobian = free[..., :0], torch.zeros_like(free[..., 0])
        for step, axis in enumerate(self._order.tolist()):
            middle = self._centre[step] + (points - self._centre[:step]) @ self._slopes[step, :step]
            offset, sd = free[..., step], self._sds[step]
            if axis < self._bounded:
                middle = middle.clamp(0, 1)
                below, above = (-middle / sd).sigmoid(), ((middle - 1) / sd).sigmoid()
                inside = 1 - below - above
                left = (below + inside * offset.sigmoid()).log()
                right = (above + inside * (-offset).sigmoid()).log()
                stretch = inside.log() + logsigmoid(offset) + logsigmoid(-offset) - left - right
                offset, jacobian = left - right, jacobian + stretch
            points = torch.cat([points, (middle + sd * offset)[..., None]], dim=-1)
        return points[..., self._order.argsort()], jacobian
