"""Finding readings that are far from all others, such as those with a slipped decimal point."""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri, stdtrit

from torchcal.calibration.constants import FALSE_ALARM

# A reading is also held against so many around it, of which almost half may be bad.
_AROUND = 32
# The median absolute deviation is as precise as an sd from this share of the readings.
_EFFICIENCY = 0.37


def suspects(
    residual: np.ndarray, points: np.ndarray, sd: np.ndarray, slack: np.ndarray, fitted: int
) -> np.ndarray:
    """Which residuals stand out both from all the others and from those around them.

    `sd` is the least that each may scatter by, and `slack` what it may be out by on top of that.
    `fitted` parameters have used up as many readings.
    """
    count, chance = len(residual), FALSE_ALARM / 2 / max(len(residual), 1)

    def stand_out(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        centre = np.median(others, axis=-1, keepdims=True)
        spread = np.median(abs(others - centre), axis=-1) / ndtri(0.75)
        freedom = _EFFICIENCY * min(others.shape[-1], count - fitted)
        reach = np.maximum(-stdtrit(freedom, chance) * spread, -2 * ndtri(chance) * sd[rows])
        distance = np.minimum(abs(residual[rows] - centre[..., 0]), abs(residual[rows]))
        return rows[distance > reach + slack[rows]]

    found = stand_out(np.arange(count), residual) if count > fitted + 2 else np.zeros(0, int)
    if len(found) and count > _AROUND:
        found = stand_out(found, residual[KDTree(points).query(points[found], _AROUND)[1]])
    return np.isin(np.arange(count), found)
