"""A mixture of Student-t distributions fitted to particles, as a proposal."""

import torch
from torch import Tensor

_FREEDOM = 8
_ITERATIONS = 12
_MOST_COMPONENTS = 12
# Particles needed per component and dimension.
_PARTICLES = 25


class Proposal:
    """Follows curved ridges and separate modes; its heavy tails keep Metropolis from sticking."""

    def __init__(self, points: Tensor) -> None:
        count, size = points.shape
        self.centre = points.mean(dim=0)
        spread = torch.cov(points.T).reshape(size, size)
        self._root = torch.linalg.cholesky(spread + torch.diag(1e-12 * spread.diagonal() + 1e-24))
        white = self._whiten(points)
        components = min(max(count // (_PARTICLES * size), 1), _MOST_COMPONENTS)
        nearest = torch.cdist(white[_seeds(white, components)], white).argmin(dim=0)
        membership = torch.nn.functional.one_hot(nearest, components).T.to(white)
        for _ in range(_ITERATIONS):
            self._fit(white, membership)
            joint = self._log_weights[:, None] - 0.5 * self._distances(white) - self._log_volumes()
            membership = joint.softmax(dim=0)

    def _whiten(self, points: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root, (points - self.centre).T, upper=False).T

    def _fit(self, white: Tensor, membership: Tensor) -> None:
        counts = membership.sum(dim=1) + 1e-9
        self._means = membership @ white / counts[:, None]
        centred = white - self._means[:, None]
        scatter = (membership[..., None] * centred).mT @ centred
        # A few pseudo-particles of the pooled shape keep small components from collapsing.
        pooled = scatter.sum(dim=0) / len(white) + 1e-12 * torch.eye(white.shape[1]).to(white)
        self._roots = torch.linalg.cholesky((scatter + 3 * pooled) / (counts + 3)[:, None, None])
        self._log_weights = (counts / len(white) + 0.1 / len(counts)).log().log_softmax(dim=0)

    def _distances(self, white: Tensor) -> Tensor:
        centred = white - self._means[:, None]
        return (centred @ torch.linalg.inv(self._roots).mT).square().sum(dim=-1)

    def _log_volumes(self) -> Tensor:
        return self._roots.diagonal(0, 1, 2).log().sum(dim=1, keepdim=True)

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


def _seeds(white: Tensor, count: int) -> list[int]:
    """Rows that lie far apart, as k-means++ picks them."""
    seeds = [0]
    gap = torch.full_like(white[:, 0], torch.inf)
    while len(seeds) < count:
        gap = gap.minimum((white - white[seeds[-1]]).square().sum(dim=1))
        seeds.append(int(torch.multinomial(gap + 1e-300, 1)))
    return seeds
