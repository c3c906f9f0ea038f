"""A mixture of Gaussians fitted to points."""

import math

import torch
from torch import Tensor


class Mixture:
    """Fitted to `points (count, size)` by so many `iterations` of expectation-maximisation."""

    # So many points of the pooled shape are added to each component, to keep it from collapsing.
    _pseudo = 0.2

    def __init__(self, points: Tensor, components: int, iterations: int) -> None:
        size = points.shape[1]
        self.centre = points.mean(dim=0)
        spread = torch.cov(points.T).reshape(size, size)
        self._root = torch.linalg.cholesky(spread + torch.diag(1e-12 * spread.diagonal() + 1e-24))
        white = self._whiten(points)
        nearest = torch.cdist(white[_seeds(white, components)], white).argmin(dim=0)
        membership = torch.nn.functional.one_hot(nearest, components).T.to(white)
        for _ in range(iterations):
            self._fit(white, membership)
            membership = self._joint(white).softmax(dim=0)

    def _whiten(self, points: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root, (points - self.centre).T, upper=False).T

    def _fit(self, white: Tensor, membership: Tensor) -> None:
        counts = membership.sum(dim=1) + 1e-9
        self._means = membership @ white / counts[:, None]
        centred = white - self._means[:, None]
        scatter = (membership[..., None] * centred).mT @ centred
        pooled = scatter.sum(dim=0) / len(white) + 1e-12 * torch.eye(white.shape[1]).to(white)
        spreads = (scatter + self._pseudo * pooled) / (counts + self._pseudo)[:, None, None]
        self._roots = torch.linalg.cholesky(spreads)
        self._log_weights = self._shares(counts / len(white)).log().log_softmax(dim=0)

    def _shares(self, shares: Tensor) -> Tensor:
        return shares

    def _distances(self, white: Tensor) -> Tensor:
        centred = white - self._means[:, None]
        return (centred @ torch.linalg.inv(self._roots).mT).square().sum(dim=-1)

    def _log_volumes(self) -> Tensor:
        return self._roots.diagonal(0, 1, 2).log().sum(dim=1, keepdim=True)

    def _joint(self, white: Tensor) -> Tensor:
        return self._log_weights[:, None] - 0.5 * self._distances(white) - self._log_volumes()

    def log_prob(self, points: Tensor) -> Tensor:
        volume = self._root.diagonal().log().sum() + 0.5 * points.shape[1] * math.log(2 * math.pi)
        return self._joint(self._whiten(points)).logsumexp(dim=0) - volume


def _seeds(white: Tensor, count: int) -> list[int]:
    """Rows that lie far apart, as k-means++ picks them."""
    seeds = [0]
    gap = torch.full_like(white[:, 0], torch.inf)
    while len(seeds) < count:
        gap = gap.minimum((white - white[seeds[-1]]).square().sum(dim=1))
        seeds.append(int(torch.multinomial(gap + 1e-300, 1)))
    return seeds
