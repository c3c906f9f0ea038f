"""From a coarse event to the Gaussian processes' inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchcal.core.resampling import Resampler
from torchcal.core.supports import Support
from torchcal.upskilling.events import blocks
from torchcal.upskilling.patterns import Patterns


@dataclass(frozen=True, eq=False)
class Place:
    """A level's cells, with `terrain (cells,)` if known, and the `gaps (cells,)` in its runs."""

    name: str
    support: Support
    terrain: np.ndarray | None
    gaps: np.ndarray

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Place":
        return cls(**{**state, "support": Support.from_state(state["support"])})


@dataclass(frozen=True, eq=False)
class Transfer:
    """Lays coarse depths over the fine cells, from the nearest coarse cell.

    It carries the water surface where both terrains are known, and otherwise the depth.
    """

    coarse: Place
    fine: Place

    @property
    def by_surface(self) -> bool:
        return self.coarse.terrain is not None and self.fine.terrain is not None

    @cached_property
    def _resampler(self) -> Resampler:
        return Resampler(
            self.coarse.support,
            self.fine.support,
            "surface-nearest" if self.by_surface else "nearest",
            terrains=(self.coarse.terrain, self.fine.terrain),
            names=(f"level '{self.coarse.name}'", f"level '{self.fine.name}'"),
        )

    def __call__(self, depths: np.ndarray) -> np.ndarray:
        """`(times, fine cells)` from `(times, coarse cells)`; dry where there is no data."""
        return (np.nan_to_num(self._resampler(depths)) * ~self.fine.gaps).astype(np.float32)

    def coefficients(self, depths: np.ndarray, patterns: Sequence[Patterns]) -> np.ndarray:
        """The coefficients `(times, components)` of coarse depths on the fine level's patterns."""
        laid = (self(depths[rows]) for rows in blocks(len(depths), self.fine.support.size))
        return np.block([[each.coefficients(block) for each in patterns] for block in laid])


@dataclass(frozen=True, eq=False)
class Summary:
    """A coarse event in few numbers.

    `coefficients (times, components)` are on the coarse patterns, `unexplained (times,)` is the
    size of what those miss, and `volume (times,)` is the water stored.
    """

    coefficients: np.ndarray
    unexplained: np.ndarray
    volume: np.ndarray

    @classmethod
    def of(cls, depths: np.ndarray, patterns: Patterns, areas: np.ndarray) -> "Summary":
        coefficients, squares, volume = patterns.coefficients(depths), [], []
        for rows in blocks(*depths.shape):
            missed = depths[rows].astype(float)
            volume.append(missed @ areas)
            missed[:, patterns.cells] -= patterns.maps(coefficients[rows])
            squares.append(missed**2 @ areas / areas[patterns.cells].mean())
        return cls(coefficients, np.sqrt(np.concatenate(squares)), np.concatenate(volume))
