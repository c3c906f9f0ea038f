"""Laying observations over the emulator's cells."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from torchcal.core.crs import reproject
from torchcal.core.errors import InputError, listing, warn
from torchcal.core.fields import Field
from torchcal.core.observations import Marks, Measured
from torchcal.core.resampling import check_comparable, locate, same_cells, weights
from torchcal.core.study import Output
from torchcal.core.supports import Grid, Mesh, Support
from torchcal.core.units import is_elevation


class Observed(Protocol):
    @property
    def support(self) -> Support: ...
    @property
    def terrain(self) -> np.ndarray | None: ...
    @property
    def output(self) -> Output: ...
    @property
    def background(self) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Placed:
    """Readings of `matrix (readings, cells) @ output`, in the output's units.

    `sd` is NaN where it is to be estimated. `dry` readings only bound the output from above.
    Readings are `ordered` if each lies next to the one before, as in a map or a series.
    Each of `doubts` is the change to `matrix` if the readings were taken in another likely way.
    """

    source: str
    matrix: sparse.csr_array
    values: np.ndarray
    sd: np.ndarray
    dry: np.ndarray
    ordered: bool
    doubts: tuple[sparse.csr_array, ...] = ()


def place_marks(marks: Marks, emulator: Observed) -> Placed:
    """Each mark reads the cell it lies in. Marks outside the domain are named and left out."""
    support = emulator.support
    if not isinstance(support, Grid | Mesh):
        raise InputError(
            f"{marks.source} holds marks on a map, but the emulator's output is a "
            f"{support.describe()}. Give an observation of that kind."
        )
    cells, values = marks.on(
        support, emulator.terrain, elevations=is_elevation(emulator.output.name)
    )
    inside = (cells >= 0) & np.isfinite(emulator.background[cells] + values)
    if not inside.any():
        raise InputError(
            f"No mark of {marks.source} lies on the emulator's {support.describe()}. Check the "
            "order of the coordinates, and say their system with crs=."
        )
    if not inside.all():
        names = listing(np.array(marks.labels)[~inside], most=50)
        warn(f"{marks.source}: outside the simulated area, and left out: {names}.")
    sd = np.broadcast_to(np.nan if marks.sd is None else marks.sd, values.shape).astype(float)
    matrix = _one_each(cells[inside], support.size)
    return Placed(
        marks.source, matrix, values[inside], sd[inside], marks.is_dry[inside], ordered=False
    )


def place_field(observed: Measured, emulator: Observed) -> Placed:
    """A map, a series or a number."""
    matrix, values = overlay(observed.field.peak(), emulator.support)
    inside = np.isfinite(matrix @ emulator.background)
    if emulator.output.transform == "log" and (values[inside] <= 0).any():
        warn(
            f"{observed.source}: {(values[inside] <= 0).sum()} values at or below zero have no "
            "logarithm, and are left out."
        )
        inside &= values > 0
    if not inside.any():
        raise InputError(f"{observed.source} has no usable value where the simulator has one.")
    # Errors are laid over the cells as the values are. One unknown error outweighs any others.
    sds = np.nan_to_num(observed.sds, nan=-1e30) + 0 * observed.field.peak().flat
    sd = overlay(Field(sds, observed.field.support), emulator.support)[1][inside]
    sd[sd < 0] = np.nan
    matrix, support, doubts = matrix[inside], emulator.support, []
    if matrix.nnz > len(sd):  # a pixel of another grid may be a mean, or a sample at its centre
        centres = matrix @ support.points
        doubts = [weights(support, centres, nearest=each) - matrix for each in (True, False)]
    dry = np.zeros(len(sd), bool)
    return Placed(observed.source, matrix, values[inside], sd, dry, True, tuple(doubts))


def overlay(field: Field, support: Support) -> tuple[sparse.csr_array, np.ndarray]:
    """The field's known values, and the matrix that reads the same from the support's cells.

    Values finer than the support are averaged into its cells, so that resampling an image adds no
    evidence. A much coarser pixel reads the mean of the cells in it.
    """
    known = np.flatnonzero(np.isfinite(field.flat))
    values = field.flat[known].astype(float)
    if same_cells(field.support, support):
        return _one_each(known, support.size), values
    check_comparable(field.support, support, (field.source, "the emulator"))
    points = reproject(field.support.points[known], field.support.crs, support.crs)
    cells = locate(support, points)
    inside = cells >= 0
    if not inside.any():
        raise InputError(
            f"{field.source} ({field.support.describe()}) does not overlap the emulator's "
            f"{support.describe()}. Check that both describe the same place and time."
        )
    used, group = np.unique(cells[inside], return_inverse=True)
    if len(used) < 0.75 * inside.sum():
        means = np.bincount(group, values[inside]) / np.bincount(group)
        return _one_each(used, support.size), means
    if isinstance(field.support, Grid | Mesh):
        owners = locate(field.support, reproject(support.points, support.crs, field.support.crs))
        members = _one_each(owners[owners >= 0], field.support.size).T
        members = (members @ _one_each(np.flatnonzero(owners >= 0), support.size)).tocsr()[known]
        counts = members.sum(axis=1)
        if np.median(counts[inside]) >= 3:
            inside &= counts > 0
            return sparse.csr_array(members[inside] / counts[inside, None]), values[inside]
    return weights(support, points[inside]), values[inside]


def _one_each(columns: np.ndarray, width: int) -> sparse.csr_array:
    rows = len(columns)
    return sparse.csr_array((np.ones(rows), columns, np.arange(rows + 1)), shape=(rows, width))
