"""Principal components: a few patterns that add up to any run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

# Components below this share of the first one's variance are rounding error.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Basis:
    """`values = mean + scores @ vectors`, with `mean (cells,)` and `vectors (components, cells)`.

    The vectors are orthonormal, and `variances (components,)` are those of the scores.
    """

    mean: np.ndarray
    vectors: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Basis":
        """Every component of `(runs, cells)`, largest first."""
        mean = matrix.mean(axis=0)
        centred = matrix - mean
        weights, squares = spectrum(centred @ centred.T)
        vectors = (weights / np.sqrt(squares)).T @ centred
        return cls(mean, vectors, squares / max(len(matrix) - 1, 1))

    def __len__(self) -> int:
        return len(self.vectors)

    def leading(self, count: int) -> "Basis":
        return replace(self, vectors=self.vectors[:count], variances=self.variances[:count])

    def project(self, values: np.ndarray) -> np.ndarray:
        """Scores `(..., components)` of `(..., cells)`."""
        return (values - self.mean) @ self.vectors.T

    def reconstruct(self, scores: np.ndarray) -> np.ndarray:
        """Values `(..., cells)` of `(..., components)`."""
        return self.mean + scores @ self.vectors

    def state(self) -> dict[str, Any]:
        return {"mean": self.mean, "vectors": self.vectors, "variances": self.variances}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Basis":
        return cls(state["mean"], state["vectors"], state["variances"])


def spectrum(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvectors `(runs, components)` and eigenvalues of a Gram matrix, largest first.

    Those lost in rounding are dropped, and signs are fixed so that results repeat across machines.
    """
    squares, weights = np.linalg.eigh(gram)
    kept = np.flatnonzero(squares > _ROUNDING * max(squares[-1], 0))[::-1]
    weights = weights[:, kept]
    largest = weights[abs(weights).argmax(axis=0), np.arange(len(kept))]
    return weights * np.sign(largest), squares[kept]
