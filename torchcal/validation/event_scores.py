"""How well one predicted flood event matches the fine model's (Fraehr et al. 2023).

Every score weighs a cell by its area. One that is undefined is NaN.
"""

import math

import numpy as np

from torchcal.core.scores import correctness, fit, ratio

_PEAK_SHARE = 0.05


class Course:
    """What is kept of an event on cells with these `areas`, given a few snapshots at a time.

    That is the flooded `area (times,)`, the cells `flooded (cells,)` at any time, and `errors`.
    """

    def __init__(self, areas: np.ndarray) -> None:
        self.area, self.flooded = np.zeros(0), np.zeros(len(areas), dtype=bool)
        self._areas = areas
        self._squares: np.ndarray | None = None

    def add(self, wet: np.ndarray, errors: np.ndarray | None = None) -> None:
        """Take in which cells are wet and the errors of depth, both `(times, cells)`."""
        self.area = np.append(self.area, wet @ self._areas)
        self.flooded |= wet.any(axis=0)
        if errors is not None:
            squares = np.square(errors).sum(axis=0, dtype=float).astype(np.float32)
            self._squares = squares if self._squares is None else self._squares + squares

    @property
    def errors(self) -> np.ndarray | None:
        """Each cell's RMSE through time `(cells,)`, where there are depths to compare."""
        return None if self._squares is None else np.sqrt(self._squares / len(self.area))


def event_scores(
    predicted: Course, truth: Course, clock: np.ndarray, areas: np.ndarray, wet: np.ndarray
) -> dict[str, float]:
    """The scores of one event with elapsed times `clock (times,)`.

    `rmse` averages the cells' errors over the `wet (cells,)` mask, the cells that any event floods,
    and `rmse_flooded` over those that this event floods.
    """

    def mean_error(cells: np.ndarray) -> float:
        if predicted.errors is None:
            return math.nan
        return ratio(predicted.errors[cells] @ areas[cells], areas[cells].sum())

    ours, theirs = _peak_period(predicted.area), _peak_period(truth.area)
    peak = truth.area[theirs].mean()
    return {
        "rmse": mean_error(wet),
        "rmse_flooded": mean_error(truth.flooded),
        "csi": fit(predicted.flooded, truth.flooded, areas=areas),
        "pod": correctness(predicted.flooded, truth.flooded, areas=areas),
        "rfa": 1 - correctness(truth.flooded, predicted.flooded, areas=areas),
        "rel_rmse": ratio(np.sqrt(np.mean((predicted.area - truth.area) ** 2)), truth.area.mean()),
        "rel_peak_value_error": ratio(predicted.area[ours].mean() - peak, peak),
        "rel_peak_time_error": ratio(
            clock[ours].mean() - clock[theirs].mean(), np.ptp(clock[theirs])
        ),
    }


def _peak_period(area: np.ndarray) -> np.ndarray:
    """The 5% of snapshots with the largest area: two or more, and any that tie with them."""
    count = min(max(math.ceil(_PEAK_SHARE * len(area)), 2), len(area))
    return area >= np.sort(area)[-count] * (1 - 1e-12)
