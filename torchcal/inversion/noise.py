"""Model error to train with: Gaussian processes whose nugget, sill and range vary.

Two cells `d` steps apart have covariance `nugget_sd^2 [d = 0] + sill_sd^2 exp(-(d / range)^2)`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.stats import qmc

from torchcal.core import progress
from torchcal.core.errors import InputError
from torchcal.inversion.config import Bounds, NoiseConfig

# Ranges are rounded to this many, evenly spaced in their logarithm.
NODES = 32
MOST_KNOTS = 500_000
# Knots per range, and knots on each side of a cell, by the number of axes. A series gets its
# covariance to nine digits, which a small nugget needs; a map gets it to three.
_LATTICES = {1: (3, 10), 2: (2, 3)}


@dataclass(frozen=True, eq=False)
class Noise:
    """Noise in `size` cells or components. `root(node) @ root(node).T` is a range's correlation."""

    nugget_sd: Bounds
    sill_sd: Bounds
    range: Bounds
    size: int
    root: Callable[[int], Any]

    @classmethod
    def at(cls, points: np.ndarray, config: NoiseConfig, spread: float) -> "Noise":
        """Noise at `points (cells, axes)`, in steps, for runs whose typical sd is `spread`."""
        length = max(float(np.ptp(points, axis=0).max()), 1.0)
        low, high = config.range or (0.02 * length, 0.6 * length)
        density, reach = _LATTICES[points.shape[1]]
        if np.prod(np.ptp(points, axis=0) * density / low + 2 * reach + 2) > MOST_KNOTS:
            least = length * density / (MOST_KNOTS ** (1 / points.shape[1]) - 2 * reach - 2)
            raise InputError(
                f"model.noise.range starts at {low:g}, too short for an output {length:g} steps "
                f"long. Start it at {1.01 * least:.3g} or more; the nugget stands for finer error."
            )
        ranges = np.geomspace(low, high, 2 * NODES + 1)[1::2]
        noise = cls(
            config.nugget_sd or (0.001 * spread, 0.1 * spread),
            config.sill_sd or (0.01 * spread, 0.5 * spread),
            (low, high),
            len(points),
            lambda node: correlation_root(points, ranges[node]),
        )
        if noise.nugget_sd[1] == noise.sill_sd[1] == 0:
            raise InputError("model.noise has neither a nugget nor a sill. Raise one above zero.")
        return noise

    def config(self) -> NoiseConfig:
        return NoiseConfig(nugget_sd=self.nugget_sd, sill_sd=self.sill_sd, range=self.range)

    def levels(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Nugget sd, sill sd and range node, from a Latin hypercube of variances and ranges."""
        low, high = np.array([np.square(self.nugget_sd), np.square(self.sill_sd), self.range]).T
        nugget, sill, ranges = (
            low + qmc.LatinHypercube(3, rng=random).random(count) * (high - low)
        ).T
        nodes = np.digitize(ranges, np.sort(np.geomspace(*self.range, NODES + 1))[1:-1])
        return np.sqrt(nugget), np.sqrt(sill), nodes

    def draw(self, levels: tuple[np.ndarray, ...], random: np.random.Generator) -> np.ndarray:
        """One draw `(cases, size)` at each of the `levels`."""
        nugget, sill, nodes = levels
        values = random.standard_normal((len(nodes), self.size), np.float32) * nugget[:, None]
        for node in np.unique(nodes):
            rows, root = np.flatnonzero(nodes == node), self.root(node)
            white = random.standard_normal((len(rows), root.shape[1]), np.float32)
            values[rows] += (white @ root.T) * sill[rows, None]
        return values

    def projected(self, vectors: np.ndarray) -> "Noise":
        """The same noise as coefficients on orthonormal `vectors (components, cells)`."""
        roots, columns = [], np.ascontiguousarray(vectors.T)
        for node in progress.tracked("Preparing the noise", range(NODES)):
            loadings = self.root(node).T @ columns
            variances, axes = np.linalg.eigh(loadings.T @ loadings)
            kept = variances >= 1e-12 * variances[-1]
            roots.append(axes[:, kept] * np.sqrt(variances[kept]))
        return replace(self, size=len(vectors), root=roots.__getitem__)

    def covariance(self, node: int) -> np.ndarray:
        """`(size, size)` at one range, for the mean nugget and sill. For projected noise only."""
        root = self.root(node)
        nugget, sill = np.square([self.nugget_sd, self.sill_sd]).mean(axis=1)
        return sill * root @ root.T + nugget * np.eye(self.size)


def correlation_root(points: np.ndarray, reach: float) -> sparse.csr_array:
    """A matrix `(cells, knots)` whose rows have inner products `exp(-(distance / reach)^2)`.

    That kernel is white noise blurred by a Gaussian, so each row holds the blur's weights on the
    nearest knots of a lattice. The cost is linear in the cells, however they are placed.
    """
    density, side = _LATTICES[points.shape[1]]
    count, taps = len(points), np.arange(2 * side + 1)
    values, columns, knots = np.ones((count, 1)), np.zeros((count, 1), np.int32), 1
    for position in ((points - points.min(axis=0)) * density / reach).T:
        near = position.round().astype(np.int32)[:, None] + taps.astype(np.int32)
        blur = np.exp(-2 * ((near - side - position[:, None]) / density) ** 2)
        blur /= np.linalg.norm(blur, axis=1, keepdims=True)
        values = (values[:, :, None] * blur[:, None]).reshape(count, -1)
        columns = (columns[:, :, None] + knots * near[:, None]).reshape(count, -1)
        knots *= int(near.max()) + 1
    starts = np.arange(count + 1) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(count, knots))
