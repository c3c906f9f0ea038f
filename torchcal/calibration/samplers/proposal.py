"""A mixture of Student-t distributions fitted to particles, as a proposal."""

import torch
from torch import Tensor

from torchcal.calibration.samplers.mixture import Mixture

_FREEDOM = 8
_ITERATIONS = 12
_MOST_COMPONENTS = 12
# Particles needed per component and dimension.
_PARTICLES = 25


class Proposal(Mixture):
    """Follows curved ridges and separate modes; its heavy tails keep Metropolis from sticking."""

    _pseudo = 3.0

    def __init__(self, points: Tensor) -> None:
        count, size = points.shape
        components = min(max(count // (_PARTICLES * size), 1), _MOST_COMPONENTS)
        super().__init__(points, components, _ITERATIONS)

    def _shares(self, shares: Tensor) -> Tensor:
        return shares + 0.1 / len(shares)

    def log_prob(self, points: Tensor) -> Tensor:
        """Up to a constant."""
        tails = (self._distances(self._whiten(points)) / _FREEDOM).log1p()
        each = -0.5 * (_FREEDOM + points.shape[1]) * tails - self._log_volumes()
        return (self._log_weights[:, None] + each).logsumexp(dim=0)

    def sample(self, count: int) -> Tensor:
        which, steps = self._steps(count)
        stretch = torch.randn(count, _FREEDOM).to(steps).square().mean(dim=1, keepdim=True).rsqrt()
        return self.centre + (self._means[which] + stretch * steps) @ self._root.T

    def steps(self, count: int) -> Tensor:
        """Symmetric random-walk steps in the shape of the components."""
        return self._steps(count)[1] @ self._root.T

    def _steps(self, count: int) -> tuple[Tensor, Tensor]:
        which = torch.multinomial(self._log_weights.exp(), count, replacement=True)
        normal = torch.randn(count, len(self.centre), 1).to(self.centre)
        return which, (self._roots[which] @ normal)[..., 0]
