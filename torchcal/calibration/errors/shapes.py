"""Where a model is likely to be wrong, as far as its own output shows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from torchcal.core.supports import Support

# Cells that touch, at a corner too, are less than this many cells apart.
_ADJACENT = 1.5


@dataclass(frozen=True, eq=False)
class Relief:
    """An output's `values (cells,)`, each seen beside its neighbours.

    Emulated dry ground is at the `lower` bound only to within its error, so up to `damp` is dry.
    """

    support: Support
    values: np.ndarray
    lower: float | None
    damp: float

    @cached_property
    def wet(self) -> np.ndarray:
        return self.values > (-np.inf if self.lower is None else self.lower + self.damp)

    @cached_property
    def _points(self) -> np.ndarray:
        return self.support.points

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._points, balanced_tree=False, compact_nodes=False)

    def around(self, cells: np.ndarray) -> np.ndarray:
        """The neighbours `(cells, neighbours)`: eight on a map, two in time."""
        count = min(3**self._tree.m, self.support.size)
        return self._tree.query(self._points[cells], range(1, count + 1))[1][:, count > 1 :]

    def steepness(self, cells: np.ndarray) -> np.ndarray:
        """The mean square by which the neighbours depart from an even slope through the cell.

        It is large at a wall, a bank or a sharp peak, which a grid is too coarse to get right.
        """
        if self.support.size == 1:
            return np.zeros(len(cells))
        around = self.around(cells)
        rises = np.nan_to_num(self.values[around] - self.values[cells, None])
        for run in np.moveaxis(self._points[around] - self._points[cells, None], 2, 0):
            slope = (rises * run).sum(axis=1) / np.square(run).sum(axis=1).clip(1e-300)
            rises -= slope[:, None] * run
        return np.square(rises).mean(axis=1)

    @cached_property
    def _outwards(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A map's dry cells, the wet cell nearest to each, and how many cells away that is."""
        wet, dry = np.flatnonzero(self.wet), np.flatnonzero(~self.wet & np.isfinite(self.values))
        if self._points.shape[1] != 2 or not len(wet):
            return dry[:0], dry[:0], np.zeros(0)
        distance, nearest = KDTree(self._points[wet]).query(self._points[dry])
        return dry, wet[nearest], distance / self.support.spacing

    @cached_property
    def shore(self) -> float:
        """The typical depth of the wet cells that touch dry ones."""
        _, nearest, steps = self._outwards
        if self.lower is None or not len(steps):
            return 0.0
        touching = np.unique(nearest[steps <= max(_ADJACENT, steps.min())])
        return float(np.median(self.values[touching])) - self.lower

    @cached_property
    def shelter(self) -> np.ndarray:
        """How much deeper each wet cell would be if the bed fell at the shore's typical slope.

        It is the counterpart of `freeboard`, for errors that move a shore but no water.
        """
        more = np.zeros(self.support.size)
        if self.lower is not None and self.shore:
            dry = KDTree(self._points[self._outwards[0]])
            steps = dry.query(self._points[self.wet])[0] / self.support.spacing
            more[self.wet] = self.shore * (2 * steps - 1) + self.lower - self.values[self.wet]
        return more.clip(0)

    def freeboard(self, terrain: np.ndarray | None) -> np.ndarray:
        """How far the water must rise to reach each cell of a map; zero where it is wet.

        The nearest water surface is carried outwards. Ground also counts as rising with distance,
        at the typical slope of the shore, since low ground that stays dry has something in between.
        A cell that touches the water may be partly low, so its own height does not count.
        """
        rise, (dry, nearest, steps) = np.zeros(self.support.size), self._outwards
        rise[dry] = self.shore * np.maximum(2 * steps - 1, 0)
        if terrain is not None and self.lower is not None:
            ground, depth = terrain.ravel(), self.values - self.lower
            climb = np.nan_to_num(ground[dry] - ground[nearest] - depth[nearest])
            rise[dry] = np.maximum(rise[dry], climb * (steps > _ADJACENT))
        return rise
