"""Laying an observation over the cells of a support."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse

from torchcal.core.crs import reproject
from torchcal.core.errors import InputError, listing, warn
from torchcal.core.observations import Marks, Measured, Observation
from torchcal.core.resampling import check_comparable, locate, same_cells, weights
from torchcal.core.supports import Grid, Mesh, Support, TimeAxis
from torchcal.core.units import is_elevation

How = Literal["matched", "nearest", "between"]


@dataclass(frozen=True, eq=False)
class Placed:
    """Readings of `matrix (readings, cells) @ output`, in the output's units.

    A reading outside the support has an empty row. `sd` is NaN where it is to be estimated. `dry`
    readings only bound the output from above. Only marks have `labels`.
    """

    source: str
    support: Support
    matrix: sparse.csr_array
    values: np.ndarray
    sd: np.ndarray
    dry: np.ndarray
    labels: np.ndarray | None = None

    @property
    def ordered(self) -> bool:
        """Whether each reading lies next to the one before, as in a map or a series."""
        return self.labels is None

    def label(self, row: int) -> str:
        """A reading's name, time or place."""
        if self.labels is not None:
            return str(self.labels[row])
        cell = self.matrix[[row]].argmax()
        if isinstance(self.support, TimeAxis):
            time = self.support.times[cell]
            return (
                f"time {np.datetime_as_string(time, 'auto') if self.support.dated else f'{time:g}'}"
            )
        return "x {:.10g}, y {:.10g}".format(*self.support.points[cell])

    def read(self, output: np.ndarray) -> np.ndarray:
        """What the readings would be of `output (cells,)`; NaN outside it."""
        return np.where(np.diff(self.matrix.indptr) > 0, self.matrix @ output, np.nan)

    def take(self, kept: np.ndarray) -> "Placed":
        if not kept.any():
            mapped = isinstance(self.support, Grid | Mesh)
            suspects = "the order of its coordinates and the key 'crs'" if mapped else "its times"
            raise InputError(
                f"{self.source} has no usable value where the {self.support.describe()} has one: "
                f"it does not overlap. Check {suspects}."
            )
        rows = {key: value[kept] for key, value in vars(self).items() if np.ndim(value)}
        return replace(self, **rows)

    def where_known(self, output: np.ndarray) -> "Placed":
        """The readings at which `output (cells,)` has a value. Marks left out are named."""
        known = np.isfinite(self.read(output) + self.values)
        if self.labels is not None and 0 < known.sum() < len(known):
            warn(
                f"{self.source}: {known.sum()} of {len(known)} marks are used. The others are "
                f"outside the simulated area, and left out: {listing(self.labels[~known], 20)}."
            )
        return self.take(known)

    def doubts(self) -> list[sparse.csr_array]:
        """The changes to `matrix` if pixels of another grid are samples and not means."""
        if self.matrix.nnz == len(self.values):
            return []
        centres = self.matrix @ self.support.points
        return [weights(self.support, centres, nearest=way) - self.matrix for way in (True, False)]


def place(
    observation: Observation,
    support: Support,
    quantity: str | None = None,
    terrain: np.ndarray | None = None,
    how: How = "matched",
) -> Placed:
    """An observation as readings of the output named `quantity`. A mark reads the cell it is in."""
    source = observation.source
    if isinstance(observation, Marks):
        if not isinstance(support, Grid | Mesh):
            raise InputError(
                f"{source} holds marks on a map, but the output is a {support.describe()}. Give an "
                "observation of that kind."
            )
        cells, values = observation.on(support, terrain, elevations=is_elevation(quantity))
        sd = np.full(len(cells), np.nan if observation.sd is None else observation.sd, float)
        matrix, labels = _one_each(cells, support.size), np.array(observation.labels)
        return Placed(source, support, matrix, values, sd, observation.is_dry, labels)
    field = (
        observation.shifted(quantity) if isinstance(observation, Measured) else observation.field
    )
    field = field.peak()
    known = np.flatnonzero(np.isfinite(field.flat))
    pool, matrix = overlay(field.support, known, support, how, source)
    sds = observation.sds if isinstance(observation, Measured) else np.full(field.flat.size, np.nan)
    values, sd = pool @ field.flat[known].astype(float), pool @ sds[known]
    return Placed(source, support, matrix, values, sd, np.zeros(len(values), bool))


def overlay(
    own: Support, known: np.ndarray, support: Support, how: How, source: str = "the observation"
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Matrices that give the same readings from the `known` cells of `own` and from `support`.

    `nearest` and `between` make each known cell a reading, of the cell that it lies in or of those
    around it. `matched` does the latter too, but averages finer values into the support's cells,
    so that resampling an image adds nothing, and lets a much coarser pixel read the mean of the
    cells in it.
    """
    each = sparse.eye_array(len(known), format="csr")
    if same_cells(own, support):
        return each, _one_each(known, support.size)
    check_comparable(own, support, (source, "the model"))
    points = reproject(own.points[known], own.crs, support.crs)
    if how == "between" and isinstance(support, TimeAxis):
        return each, _between_times(support, points)
    if how != "matched":
        return each, weights(support, points, nearest=how == "nearest")
    cells = locate(support, points)
    inside, used = cells >= 0, np.unique(cells[cells >= 0])
    if len(used) < 0.75 * inside.sum():
        return _means(_one_each(cells, support.size).T.tocsr()[used]), _one_each(used, support.size)
    if isinstance(own, Grid | Mesh) and inside.any():
        owners = locate(own, reproject(support.points, support.crs, own.crs))
        members = _one_each(owners, own.size).T.tocsr()[known[inside]]
        if np.median(members.sum(axis=1)) >= 3:
            return each[inside], _means(members)
    return each[inside], weights(support, points[inside])


def _between_times(axis: TimeAxis, points: np.ndarray) -> sparse.csr_array:
    """Interpolation that never extrapolates, and is avoided if the points hold the axis's times."""
    matrix = weights(axis, points)
    first, last = axis.points[[0, -1], 0] + np.array([-1e-3, 1e-3]) * axis.spacing
    used = (points[:, 0] >= first) & (points[:, 0] <= last)
    exact = used & (np.diff(matrix.indptr) == 1)
    used = exact if exact.sum() >= 0.9 * len(np.unique(matrix[used].indices)) else used
    return _one_each(np.where(used, np.arange(len(used)), -1), len(used)) @ matrix


def _means(members: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(members / members.sum(axis=1).clip(1)[:, None])


def _one_each(columns: np.ndarray, width: int) -> sparse.csr_array:
    """Rows that pick these columns; an empty one for -1."""
    rows = np.flatnonzero(columns >= 0)
    shape = (len(columns), width)
    return sparse.csr_array((np.ones(len(rows)), (rows, columns[rows])), shape=shape)
