"""What the training events were like, to tell when a new event is not."""

from dataclasses import dataclass

import numpy as np

from torchcal.core.errors import warn
from torchcal.core.supports import TimeAxis
from torchcal.emulation.novelty import limit
from torchcal.upskilling.events import elapsed
from torchcal.upskilling.inputs import Summary

_MOST_STEP_RATIO = 8


@dataclass(frozen=True)
class Clock:
    """The usual `step` between snapshots, and the `start` that all undated events shared."""

    dated: bool
    step: float
    start: float | None

    @classmethod
    def of(cls, axes: list[TimeAxis]) -> "Clock":
        steps = np.concatenate([np.diff(elapsed(times)) for times in axes])
        starts = {None if times.dated else float(times.times[0]) for times in axes}
        step = float(np.median(steps)) if steps.size else 1.0
        return cls(axes[0].dated, step, starts.pop() if len(starts) == 1 else None)

    def elapsed(self, times: TimeAxis, source: str) -> np.ndarray:
        """Time since the start, in the training events' units.

        Numbers in file names have no units: they are taken to count the training events' steps.
        """
        clock = elapsed(times)
        step = float(np.median(np.diff(clock))) if times.size > 1 else self.step
        if times.dated and self.dated:
            return clock
        if not times.dated and step == 1 and self.step != 1:
            return clock * self.step
        if times.dated != self.dated or abs(np.log(step / self.step)) > np.log(_MOST_STEP_RATIO):
            warn(
                f"The times of {source} ({times.describe()}) are not in the units of the training "
                "events. Its snapshots are taken to be as far apart as theirs."
            )
            return clock * self.step / step
        if self.start is not None and times.times[0] > self.start:
            warn(
                f"{source} starts at {times.times[0]:g}, but the training events at "
                f"{self.start:g}. If its first snapshots are missing, restore them."
            )
        return clock


@dataclass(frozen=True, eq=False)
class Range:
    """The most coarse `volume`, `unexplained` depth and held-out `variance` that are familiar,
    and the `highest (coarse cells,)` depths in training.
    """

    volume: float
    unexplained: float
    variance: float
    highest: np.ndarray

    @classmethod
    def of(cls, summaries: list[Summary], variance: np.ndarray, highest: np.ndarray) -> "Range":
        spread = np.sqrt(np.vstack([each.coefficients for each in summaries]).var(axis=0).sum())
        # The patterns were fitted to the training events, so they miss more of any new one.
        unexplained = limit(np.concatenate([each.unexplained for each in summaries]), 2)
        volume = limit(np.concatenate([each.volume for each in summaries]))
        return cls(volume, max(unexplained, 0.2 * float(spread)), limit(variance, 2), highest)

    def doubt(self, summary: Summary, variance: np.ndarray) -> str | None:
        """How an event lies outside the range, or None."""
        excess = summary.volume.max() / self.volume - 1
        if excess > 0.01:
            return f"it holds {excess:.0%} more water than the largest training event"
        if summary.unexplained.max() > self.unexplained:
            return "its water lies where that of no training event did"
        if variance.max() > self.variance:
            return "it rises and falls unlike any training event"
        return None
