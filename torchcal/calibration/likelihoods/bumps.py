"""The published discrepancy, as Gaussian bumps on lattices with normal heights (Higdon 1998)."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from torchcal.core.errors import InputError

MOST_KNOTS = 600


@dataclass(frozen=True, eq=False)
class Bumps:
    """A constant plus layers of bumps, each layer half as wide as the one before.

    A layer has its `sd` everywhere, and a correlation of about `exp(-(d / length)^2)` at distance
    `d`. `sds` starts with that of the constant.
    """

    lengths: tuple[float, ...]
    knots: tuple[np.ndarray, ...]
    sds: np.ndarray

    @classmethod
    def over(cls, points: np.ndarray, shortest: float | None, spacing: float) -> "Bumps":
        """From half the points' span down to `shortest`, or while the bumps stay few.

        The variances halve from layer to layer and sum to one.
        """
        points = points[:: len(points) // 20_000 + 1]
        length = span(points) / 2
        if shortest is not None:
            length = shortest * 2 ** max(round(np.log2(length / shortest)), 0)
        lengths: list[float] = []
        knots: list[np.ndarray] = []
        while not lengths or length >= (shortest or 2 * spacing):
            layer = _knots(points, length / 2)
            if sum(map(len, knots)) + len(layer) >= MOST_KNOTS:
                if shortest is None:
                    break
                raise InputError(
                    f"discrepancy.length={shortest:g} needs more than {MOST_KNOTS} kernels, which "
                    f"is the limit. Give {2 * length:g} or more."
                )
            lengths.append(length)
            knots.append(layer)
            length /= 2
        shares = 0.5 ** np.r_[0, : len(lengths)]
        return cls(tuple(lengths), tuple(knots), np.sqrt(shares / shares.sum()))

    def __len__(self) -> int:
        return len(self.layer)

    @property
    def layer(self) -> np.ndarray:
        """The index in `sds` of each bump."""
        return np.repeat(range(len(self.sds)), [1, *map(len, self.knots)])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """`(points, bumps)`, to be multiplied by standard normal heights."""
        columns = [np.ones((len(points), 1))]
        for length, knots in zip(self.lengths, self.knots, strict=True):
            squares = cdist(points, knots, "sqeuclidean") * (2 / length**2)
            columns.append(np.exp(-squares.clip(max=60)) / np.pi ** (points.shape[1] / 4))
        return np.hstack(columns) * self.sds[self.layer]


def span(points: np.ndarray) -> float:
    return float(np.ptp(points, axis=0).max()) or 1.0


def _knots(points: np.ndarray, step: float) -> np.ndarray:
    """The lattice points within two steps of a point."""
    corner = points.min(axis=0)
    nearest = np.unique(np.round((points - corner) / step), axis=0)
    around = np.indices([5] * points.shape[1]).reshape(points.shape[1], -1).T - 2
    around = around[np.square(around).sum(axis=1) <= 4]
    return corner + step * np.unique(np.concatenate(nearest + around[:, None]), axis=0)
