"""Where a model is likely to be wrong, as far as its own output shows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from torchcal.core.blocks import spans
from torchcal.core.supports import Grid, Support

# Cells that touch, at a corner too, are less than this many cells apart.
_ADJACENT = 1.5
# The steps `(2, 9, 1)` down and across to a grid's cell and its neighbours.
_WINDOW = np.indices((3, 3)).reshape(2, -1, 1) - 1
# Values held for each cell while its neighbours are looked at.
_SCRATCH = 128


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
    def _tree(self) -> KDTree:
        return KDTree(self.support.points, balanced_tree=False, compact_nodes=False)

    def _window(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The cells with their neighbours `(window, cells)`, and on a grid the middle of each.

        At a grid's edge the window is moved inwards.
        """
        grid = self.support
        if isinstance(grid, Grid) and min(grid.shape) >= 3:
            row, column = np.divmod(cells, grid.columns)
            middle = row.clip(1, grid.rows - 2) * grid.columns + column.clip(1, grid.columns - 2)
            return middle + (_WINDOW[0] * grid.columns + _WINDOW[1]), middle
        count = min(3**self._tree.m, grid.size)
        return self._tree.query(self._tree.data[cells], range(1, count + 1))[1].T, None

    def around(self, cells: np.ndarray) -> np.ndarray:
        """The neighbours `(cells, neighbours)`: eight on a map, two in time."""
        window, middle = self._window(cells)
        if middle is None:
            return window[len(window) > 1 :].T
        return np.delete(np.where(window == cells, middle, window), len(window) // 2, axis=0).T

    def steepness(self, cells: np.ndarray) -> np.ndarray:
        """The mean square by which the neighbours depart from an even slope through the cell.

        It is large at a wall, a bank or a sharp peak, which a grid is too coarse to get right.
        """
        squares = np.zeros(len(cells))
        for span in spans(len(cells), _SCRATCH) if self.support.size > 1 else ():
            window, middle = self._window(cells[span])
            rises = self.values[window] - self.values[cells[span]]
            rises[np.isnan(rises)] = 0
            uneven = np.flatnonzero(rises.any(axis=0))
            own, rises = cells[span][uneven], rises.take(uneven, axis=1)
            if middle is None:
                points = self._tree.data
                runs = (points[window[:, uneven]] - points[own]).transpose(2, 0, 1)
            else:
                width = self.support.shape[1]
                inwards = np.subtract(np.divmod(middle[uneven], width), np.divmod(own, width))
                runs = _WINDOW + inwards[:, None].astype(float)
            for run in runs:
                rises -= run * (_dots(rises, run) / np.maximum(_dots(run, run), 1e-300))
            squares[span][uneven] = _dots(rises, rises) / (len(window) - 1)
        return squares

    def _nearest(self, among: np.ndarray, of: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the cells of the mask `of`, the nearest in `among`, and how many cells away it is."""
        grid = self.support
        if not isinstance(grid, Grid):
            distance, nearest = KDTree(grid.points[among]).query(grid.points[of])
            return np.flatnonzero(among)[nearest], distance / grid.spacing
        sides = np.linalg.norm(grid.affine[:, 1::-1], axis=0) / grid.spacing
        rows, columns = ndimage.distance_transform_edt(
            ~among.reshape(grid.shape), sides, return_distances=False, return_indices=True
        )
        down = (rows - np.arange(grid.rows, dtype=rows.dtype)[:, None]).ravel()[of]
        across = (columns - np.arange(grid.columns, dtype=rows.dtype)).ravel()[of]
        steps = np.hypot(down * sides[0], across * sides[1]).astype(np.float32)
        return (rows * int(grid.columns) + columns).ravel()[of], steps

    @cached_property
    def _dry(self) -> np.ndarray:
        """A map's dry cells; none if there is no water for them to be measured from."""
        mapped = self.support.points_at(np.zeros(1, int)).shape[1] == 2
        return ~self.wet & np.isfinite(self.values) & (mapped and self.wet.any())

    @cached_property
    def _outwards(self) -> tuple[np.ndarray, np.ndarray]:
        if not self._dry.any():
            return np.zeros(0, int), np.zeros(0)
        return self._nearest(self.wet, self._dry)

    @cached_property
    def shore(self) -> float:
        """The typical depth of the wet cells that touch dry ones."""
        nearest, steps = self._outwards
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
            steps = self._nearest(self._dry, self.wet)[1].astype(float)
            depth = self.values[self.wet] - self.lower
            more[self.wet] = np.maximum(self.shore * (2 * steps - 1) - depth, 0)
        return more

    def freeboard(self, terrain: np.ndarray | None) -> np.ndarray:
        """How far the water must rise to reach each cell of a map; zero where it is wet.

        The nearest water surface is carried outwards. Ground also counts as rising with distance,
        at the typical slope of the shore, since low ground that stays dry has something in between.
        A cell that touches the water may be partly low, so its own height does not count.
        """
        rise, dry = np.zeros(self.support.size), np.flatnonzero(self._dry)
        for span in spans(len(dry), _SCRATCH):
            cells, nearest, steps = dry[span], *(each[span] for each in self._outwards)
            rise[cells] = self.shore * np.maximum(2 * steps.astype(float) - 1, 0)
            if terrain is not None and self.lower is not None:
                ground, depth = terrain.ravel(), self.values[nearest] - self.lower
                climb = np.nan_to_num(ground[cells] - ground[nearest] - depth)
                rise[cells] = np.maximum(rise[cells], climb * (steps > _ADJACENT))
        return rise


def _dots(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.einsum("wc,wc->c", one, other)
