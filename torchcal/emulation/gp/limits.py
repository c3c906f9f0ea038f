"""What a design lets a GP learn about each parameter."""

from dataclasses import dataclass

import numpy as np

from torchcal.core.layouts import Layout
from torchcal.core.parameters import ParameterSpace

# A grid shows nothing between its planes, yet its many runs outvote the prior and take each plane
# for unrelated to the next. At this many gaps, the mean crosses them much as a spline would.
_GAPS = 4.0
# A warp can move a lone inner value anywhere, so the map needs two of them beside the ends.
_VALUES_TO_SHAPE = 4
# Standardising by a smaller sd would put the ends of the range tens of sds from every run.
_LEAST_SPREAD = 0.05


@dataclass(frozen=True, eq=False)
class Limits:
    """`held (parameters,)` are the same in all runs, and `shaped` go through the input map.

    `shortest (levels, parameters)` is the least lengthscale, as a share of the range. It is
    infinite where a level has one value. A parameter is standardised by `least_spread` or more.
    """

    held: np.ndarray
    shaped: np.ndarray
    shortest: np.ndarray
    least_spread: float

    @classmethod
    def of(
        cls, space: ParameterSpace, settings: np.ndarray, level: np.ndarray, *, robust: bool
    ) -> "Limits":
        """Unless `robust`, every design is taken for a scattered one."""
        shortest = np.zeros((level.max() + 1, len(space)))
        if not robust:
            return cls(np.zeros(len(space), bool), ~space.categorical, shortest, 0.01)
        for own, row in enumerate(shortest):
            layout = Layout(space, settings[level == own])
            steps = np.ptp(layout.unit, axis=0) / np.maximum(layout.counts - 1, 1)
            row[:] = _GAPS * steps * (layout.unfilled & (2 * layout.counts <= len(layout)))
            row[layout.counts == 1] = np.inf
        counts = Layout(space, settings).counts
        few = (counts < _VALUES_TO_SHAPE) & (2 * counts <= len(settings))
        shaped = ~space.categorical & np.isfinite(shortest).all(axis=0) & ~few
        return cls(counts == 1, shaped, shortest, _LEAST_SPREAD)
