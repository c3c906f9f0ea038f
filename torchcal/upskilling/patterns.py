"""The spatial patterns (empirical orthogonal functions) of a level's snapshots."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchcal.emulation.basis.components import Basis
from torchcal.emulation.basis.streaming import StreamedBasis
from torchcal.upskilling.events import blocks

_AREA_POWERS = {"none": 0.0, "root_area": 0.5, "area": 1.0}


@dataclass(frozen=True, eq=False)
class Patterns:
    """A basis for the `cells` that ever flood, each multiplied by its weight.

    It describes depth, or with a `threshold` the extent: 1 where deeper than that, and 0 elsewhere.
    """

    cells: np.ndarray
    weights: np.ndarray
    threshold: float | None
    basis: Basis

    def __len__(self) -> int:
        return len(self.basis)

    def weighted(self, depths: np.ndarray) -> np.ndarray:
        """What the basis describes, `(times, wet cells)`, from depths `(times, cells)`."""
        return _weighted(depths[:, self.cells], self.weights, self.threshold)

    def scores(self, depths: np.ndarray) -> np.ndarray:
        """`(times, components)` from depths `(times, cells)`."""
        parts = [self.basis.project(self.weighted(depths[rows])) for rows in blocks(*depths.shape)]
        return np.concatenate(parts, dtype=float)

    def maps(self, scores: np.ndarray) -> np.ndarray:
        """`(times, wet cells)` from `(times, components)`."""
        return self.basis.reconstruct(scores.astype(np.float32)) / self.weights

    def standardised(self) -> "Patterns":
        """The same patterns, with scores whose variances sum to one in any units."""
        basis, spread = self.basis, float(self.basis.variances.sum()) ** 0.5 or 1.0
        basis = Basis(basis.mean / spread, basis.vectors, basis.variances / spread**2)
        return replace(self, weights=self.weights / spread, basis=basis)

    def state(self) -> dict[str, Any]:
        return vars(self) | {"basis": self.basis.state()}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Patterns":
        return cls(**{**state, "basis": Basis.from_state(state["basis"])})


class PatternSearch:
    """Finds the `Patterns` of the `wet (cells,)` mask in events that are seen one at a time."""

    def __init__(
        self,
        wet: np.ndarray,
        areas: np.ndarray,
        weights: str,
        components: int,
        threshold: float | None = None,
    ) -> None:
        self._cells, self._threshold, self._snapshots = np.flatnonzero(wet), threshold, 0
        shares = areas[wet] / areas[wet].mean()
        self._weights = (shares.clip(1e-6) ** _AREA_POWERS[weights]).astype(np.float32)
        self._stream = StreamedBasis(len(self._cells), components)

    def add(self, depths: np.ndarray) -> None:
        """Take in `(times, cells)`."""
        self._snapshots += len(depths)
        for rows in blocks(*depths.shape):
            self._stream.add(_weighted(depths[rows, self._cells], self._weights, self._threshold))

    def patterns(self, *, significant_only: bool = False) -> Patterns:
        basis = self._stream.basis()
        if significant_only:
            typical = self._stream.variance() / len(self._cells)
            basis = basis.leading(significant(basis.variances, self._snapshots, typical))
        basis = Basis(basis.mean.astype("f4"), basis.vectors.astype("f4"), basis.variances)
        return Patterns(self._cells, self._weights, self._threshold, basis)


def significant(variances: np.ndarray, snapshots: int, cell_variance: float) -> int:
    """How many leading components pass both North's test and Kaiser's rule; at least one.

    North's test stops at the first variance within its sampling error of the next. Kaiser's rule
    asks for a variance above 1; taking that as the mean variance of a cell frees it from units.
    """
    distinct = -np.diff(variances, append=0) > variances * np.sqrt(2 / snapshots)
    return max(int(np.cumprod(distinct & (variances > cell_variance)).sum()), 1)


def _weighted(depths: np.ndarray, weights: np.ndarray, threshold: float | None) -> np.ndarray:
    return (depths if threshold is None else depths > threshold) * weights
