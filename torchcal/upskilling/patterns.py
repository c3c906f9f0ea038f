"""The spatial patterns (empirical orthogonal functions) of a level's snapshots."""

from collections.abc import Iterator, Mapping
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

    @classmethod
    def blank(cls, wet: np.ndarray, areas: np.ndarray, weights: str) -> "Patterns":
        """The `wet (cells,)` cells and their weights, as yet without a component."""
        shares, zeros = areas[wet] / areas[wet].mean(), np.zeros(wet.sum())
        factors = (shares.clip(1e-6) ** _AREA_POWERS[weights]).astype(np.float32)
        return cls(np.flatnonzero(wet), factors, None, Basis.of(zeros[None]))

    def found(self, stream: StreamedBasis, *, significant_only: bool = False) -> "Patterns":
        """With the components of a `stream` that was given the `weighted` snapshots."""
        basis = stream.basis()
        if significant_only:
            typical = stream.variance() / len(self.cells)
            basis = basis.leading(significant(basis.variances, stream.count, typical))
        single = Basis(basis.mean.astype("f4"), basis.vectors.astype("f4"), basis.variances)
        return replace(self, basis=single)

    def __len__(self) -> int:
        return len(self.basis)

    def weighted(self, depths: np.ndarray) -> Iterator[np.ndarray]:
        """What the basis describes, in blocks `(times, wet cells)`, from `(times, cells)`."""
        for rows in blocks(*depths.shape):
            wet = depths[rows, self.cells]
            yield (wet if self.threshold is None else wet > self.threshold) * self.weights

    def coefficients(self, depths: np.ndarray) -> np.ndarray:
        """`(times, components)` from depths `(times, cells)`."""
        return np.concatenate(list(map(self.basis.project, self.weighted(depths))), dtype=float)

    def maps(self, coefficients: np.ndarray) -> np.ndarray:
        """`(times, wet cells)` from `(times, components)`."""
        return self.basis.reconstruct(coefficients.astype(np.float32)) / self.weights

    def standardised(self) -> "Patterns":
        """The same patterns, with coefficients whose variances sum to one in any units."""
        basis, spread = self.basis, float(self.basis.variances.sum()) ** 0.5 or 1.0
        basis = Basis(basis.mean / spread, basis.vectors, basis.variances / spread**2)
        return replace(self, weights=self.weights / spread, basis=basis)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Patterns":
        return cls(**{**state, "basis": Basis(**state["basis"])})


def significant(variances: np.ndarray, snapshots: int, cell_variance: float) -> int:
    """How many leading components pass both North's test and Kaiser's rule; at least one.

    North's test stops at the first variance within its sampling error of the next. Kaiser's rule
    asks for a variance above 1; taking that as the mean variance of a cell frees it from units.
    """
    distinct = -np.diff(variances, append=0) > variances * np.sqrt(2 / snapshots)
    return max(int(np.cumprod(distinct & (variances > cell_variance)).sum()), 1)
