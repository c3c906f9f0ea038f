"""How much of the model's error lasts from one flood to another."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchcal.calibration.constants import GROWTH
from torchcal.core.study import Output
from torchcal.core.units import is_elevation


def likeness(
    floods: Sequence[np.ndarray],
    output: Output,
    terrain: np.ndarray | None,
    same_cells: bool = True,
) -> np.ndarray:
    """The covariance `(floods, floods)` of the errors of these outputs, in any unit.

    The error is taken to wander from nothing as the flood grows or changes its form, as fractional
    Brownian motion over floods. That of a logarithm is relative, and does not grow. Floods share
    nothing unless they are on the `same_cells`.
    """
    floor: Any = output.lower or 0.0
    if same_cells and terrain is not None and is_elevation(output.name):
        floor = terrain.ravel()
    elif output.lower is None and np.nanmin(floods[0]) < np.nanmax(floods[0]):
        floor = min(map(np.nanmin, floods))  # the datum of a level says nothing of a flood

    def size(values: np.ndarray) -> float:
        return max(float(np.nanmean(np.square(values))) ** (GROWTH / 2), 1e-100)

    sizes = np.array([size(each - floor) for each in floods])
    shared = np.diag(sizes)
    if same_cells:
        apart = np.array([[size(one - other) for other in floods] for one in floods])
        shared = (np.add.outer(sizes, sizes) - apart * (1 - np.eye(len(sizes)))).clip(0) / 2
    return shared / np.sqrt(np.outer(sizes, sizes)) if output.transform else shared
