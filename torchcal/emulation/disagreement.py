"""Where the two finest levels disagree. There the finer is likely to be wrong too."""

import numpy as np
from scipy import sparse
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

from torchcal.core.study import Study
from torchcal.core.supports import Support

# Differences are averaged over this many coarse cells in each direction: the finer level errs near
# where the coarser one does, but not in the very same cells.
_ACROSS = 5


def difference_weights(study: Study) -> np.ndarray:
    """Weights `(fine runs, runs of the two finest levels)`: each fine run minus the level below.

    That level is interpolated to the fine settings, so the designs need not be nested.
    """
    coarse, fine = (study.space.to_unit(study.inputs(level)) for level in study.levels[-2:])
    blend = RBFInterpolator(coarse, np.eye(len(coarse)), kernel="linear", smoothing=1e-9)
    return np.hstack([-blend(fine), np.eye(len(fine))])


def smoothed(squares: np.ndarray, cells: np.ndarray, fine: Support, coarse: Support) -> np.ndarray:
    """The local root mean of the `squares` in some `cells`, on all cells of the `fine` support."""
    points = fine.points
    tiles = np.floor((points - points.min(axis=0)) / max(coarse.spacing, fine.spacing))
    tile = np.unique(tiles[cells], axis=0, return_inverse=True)[1].ravel()
    members = sparse.csr_array((np.ones(len(cells)), (tile, np.arange(len(cells)))))
    counts, sums = members.sum(axis=1), members @ squares
    tree = KDTree(members @ points[cells] / counts[:, None])
    around = tree.query(tree.data, range(1, min(_ACROSS**tree.m, tree.n) + 1))[1]
    means = sums[around].sum(axis=1) / counts[around].sum(axis=1)
    return np.sqrt(means)[tree.query(points)[1]].astype(np.float32)
