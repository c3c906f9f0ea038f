"""Principal components: the one decomposition, and the basis that it gives."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

# Components below this share of the first one's variance are rounding error.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Basis:
    """`values = mean + coefficients @ vectors`, with `mean (cells,)`.

    The `vectors (components, cells)` are orthonormal, and `variances (components,)` are those of
    the coefficients.
    """

    mean: np.ndarray
    vectors: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Basis":
        """Every component of `(runs, cells)`, largest first."""
        mean = matrix.mean(axis=0)
        centred = matrix - mean
        found = Decomposition([centred])
        return cls(mean, found.weights @ centred, found.squares / max(len(matrix) - 1, 1))

    @classmethod
    def within(cls, mean: np.ndarray, span: np.ndarray, covariance: np.ndarray) -> "Basis":
        """The components of a known `covariance` of coefficients on the orthonormal `span`."""
        variances, axes = np.linalg.eigh(covariance)
        return cls(mean, axes.T[::-1].copy() @ span, variances[::-1].clip(1e-12 * variances[-1]))

    def __len__(self) -> int:
        return len(self.vectors)

    def leading(self, count: int) -> "Basis":
        return replace(self, vectors=self.vectors[:count], variances=self.variances[:count])

    def project(self, values: np.ndarray) -> np.ndarray:
        """Coefficients `(..., components)` of `(..., cells)`."""
        return (values - self.mean) @ self.vectors.T

    def reconstruct(self, coefficients: np.ndarray) -> np.ndarray:
        """Values `(..., cells)` of `(..., components)`."""
        return self.mean + coefficients @ self.vectors

    def residual(self, values: np.ndarray) -> np.ndarray:
        """What the basis leaves out of `(..., cells)`."""
        return values - self.reconstruct(self.project(values))

    def state(self) -> dict[str, Any]:
        return {"mean": self.mean, "vectors": self.vectors, "variances": self.variances}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Basis":
        return cls(state["mean"], state["vectors"], state["variances"])


class Decomposition:
    """The principal components of centred rows, given as `blocks (rows, some cells)`.

    `weights (components, rows) @ block` are the vectors in a block's cells. `coefficients (rows,
    components)` are the rows' own, and `squares (components,)` their sums of squares, largest
    first. Components lost in rounding are dropped, and signs repeat across machines.
    """

    def __init__(self, blocks: Iterable[np.ndarray]) -> None:
        squares, axes = np.linalg.eigh(sum(block @ block.T for block in blocks))
        kept = np.flatnonzero(squares > _ROUNDING * max(squares[-1], 0))[::-1]
        self.squares, axes = squares[kept], axes[:, kept]
        axes = axes * np.sign(axes[abs(axes).argmax(axis=0), np.arange(len(kept))])
        self.weights = (axes / np.sqrt(self.squares)).T
        self.coefficients = axes * np.sqrt(self.squares)
