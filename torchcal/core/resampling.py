"""Carrying values from one support to another by their coordinates."""

from typing import Literal

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from torchcal.core.crs import crs_name, same_crs
from torchcal.core.errors import InputError
from torchcal.core.supports import Grid, Mesh, Scalar, Support, TimeAxis

Method = Literal["bilinear", "nearest", "surface", "surface-nearest"]

_MESH_NEIGHBOURS = 4


def locate(support: Support, points: np.ndarray) -> np.ndarray:
    """The cell that holds each of `(points, axes)`, or -1 outside the support."""
    if isinstance(support, Grid):
        column, row = np.floor(np.nan_to_num(support.to_position(points), nan=-1).clip(-1, 2**31)).T
        inside = (column >= 0) & (column < support.columns) & (row >= 0) & (row < support.rows)
        return np.where(inside, row * support.columns + column, -1).astype(int)
    distance, cell = KDTree(support.points).query(points)
    if isinstance(support, Mesh):
        return np.where(distance <= np.sqrt(support.areas[cell]), cell, -1)
    first, last = support.points[[0, -1], 0] + np.array([-0.5, 0.5]) * support.spacing
    return np.where((points[:, 0] >= first) & (points[:, 0] <= last), cell, -1)


def weights(support: Support, points: np.ndarray, *, nearest: bool = False) -> sparse.csr_array:
    """Interpolation as a matrix `(points, cells)`, with empty rows for points outside.

    It is bilinear on a grid, linear in time, and by inverse squared distance on a mesh.
    """
    home = locate(support, points)
    rows = np.flatnonzero(home >= 0)
    if nearest or support.size == 1:
        cells, shares = home[rows, None], np.ones((len(rows), 1))
    elif isinstance(support, Grid):
        x, y = (support.to_position(points[rows]) - 0.5).T
        columns, across = _bracket(x, support.columns)
        lines, down = _bracket(y, support.rows)
        cells = (lines[:, :, None] * support.columns + columns[:, None]).reshape(-1, 4)
        shares = (down[:, :, None] * across[:, None]).reshape(-1, 4)
    elif isinstance(support, TimeAxis):
        steps = np.interp(points[rows, 0], support.points[:, 0], np.arange(support.size))
        cells, shares = _bracket(steps, support.size)
    else:
        count = min(_MESH_NEIGHBOURS, support.size)
        distance, cells = KDTree(support.points).query(points[rows], k=count)
        shares = np.maximum(distance, 1e-9 * support.spacing) ** -2.0
        shares /= shares.sum(axis=1, keepdims=True)
    places = (np.repeat(rows, cells.shape[1]), cells.ravel())
    matrix = sparse.csr_array((shares.ravel(), places), shape=(len(points), support.size))
    matrix.data[matrix.data < 1e-6] = 0  # so that a coincident point sees only its own cell
    matrix.eliminate_zeros()
    return sparse.csr_array(matrix.multiply(1 / matrix.sum(axis=1).clip(1e-300)[:, None]))


def _bracket(position: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The two indices around each position, and their linear weights."""
    position = position.clip(0, length - 1)
    below = np.floor(position).astype(int)
    fraction = position - below
    above = np.minimum(below + 1, length - 1)
    return np.column_stack([below, above]), np.column_stack([1 - fraction, fraction])


class Resampler:
    """Carries flat values `(..., source cells)` to `(..., target cells)`.

    Cells that the source does not cover come out as NaN. The `surface` methods take depths:
    they interpolate the water surface over the wet source cells and subtract the target's
    terrain. `names` name source and target in messages.
    """

    def __init__(
        self,
        source: Support,
        target: Support,
        method: Method = "bilinear",
        *,
        terrains: tuple[np.ndarray | None, np.ndarray | None] = (None, None),
        names: tuple[str, str] = ("the source", "the target"),
    ) -> None:
        check_comparable(source, target, names)
        if not same_crs(source.crs, target.crs):
            raise InputError(
                f"{names[0]} is in {crs_name(source.crs)} but {names[1]} is in "
                f"{crs_name(target.crs)}. Reproject one so that both share a CRS."
            )
        self._terrains = None
        if method.startswith("surface"):
            if terrains[0] is None or terrains[1] is None:
                raise InputError(
                    f"Resampling by water surface needs the terrain of both {names[0]} and "
                    f"{names[1]}. Add 'terrain' to both levels, or resample bilinearly."
                )
            self._terrains = (terrains[0].ravel(), terrains[1].ravel())
        if same_cells(source, target):
            self.matrix = sparse.eye_array(source.size, format="csr")
        else:
            self.matrix = weights(source, target.points, nearest=method.endswith("nearest"))
        if not self.matrix.nnz:
            raise InputError(
                f"{names[0]} ({source.describe()}) does not overlap {names[1]} "
                f"({target.describe()}). Check that both describe the same place and time."
            )

    @property
    def covered(self) -> np.ndarray:
        """Which target cells the source reaches."""
        return np.diff(self.matrix.indptr) > 0

    def __call__(self, values: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
        """The values on the target, or on those of its `cells` only."""
        matrix, ground = self.matrix, self._terrains
        if cells is not None:
            matrix = matrix[cells]
            used = np.unique(matrix.indices)
            matrix, values = matrix[:, used], values[..., used]
            ground = ground and (ground[0][used], ground[1][cells])
        known = np.isfinite(values)
        if ground is None:
            return _average(matrix, values, known)
        surface = values + ground[0]
        level = _average(matrix, surface, (values > 0) & np.isfinite(surface))
        return np.where(_apply(matrix, known) > 0, np.fmax(level - ground[1], 0), np.nan)


def _average(matrix: sparse.csr_array, values: np.ndarray, used: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return _apply(matrix, np.where(used, values, 0)) / _apply(matrix, used)


def _apply(matrix: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    columns = values.reshape(int(np.prod(values.shape[:-1])), values.shape[-1]).T
    return (matrix @ columns.astype(float, order="C")).T.reshape(*values.shape[:-1], -1)


def same_cells(first: Support, second: Support) -> bool:
    """Whether values pass from one to the other as they are."""
    return first.matches(second) or ((first.bare or second.bare) and first.shape == second.shape)


def check_comparable(source: Support, target: Support, names: tuple[str, str]) -> None:
    """Refuse supports whose coordinates cannot be compared."""

    def family(support: Support) -> object:
        if isinstance(support, TimeAxis):
            return support.dated
        return "scalar" if isinstance(support, Scalar) else "map"

    both = f"{names[0]} ({source.describe()}) and {names[1]} ({target.describe()})"
    if family(source) != family(target):
        raise InputError(f"{both} are different kinds of output. Give both the same kind.")
    if source.bare != target.bare and source.shape != target.shape:
        raise InputError(f"{both} cannot be laid over each other. Give both coordinates.")
