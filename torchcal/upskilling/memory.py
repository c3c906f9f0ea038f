"""What a coarse event has done so far, as inputs for each of its snapshots.

Ponds stay wet after the river falls, and land behind a bank fills only while the bank is
overtopped. One snapshot shows neither. Every input here depends on the past alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_RATIO = 3.0  # between one time scale and the next
_MOST_SCALES = 5
_STAGES = (0.5, 0.75, 0.9)  # quantiles of the stored volume


@dataclass(frozen=True, eq=False)
class Memory:
    """Averages over `scales (scales,)` of time, and of the volume above each of `stages`.

    `gain` gives the volume the spread of the leading coefficient, so that it counts as much.
    """

    scales: np.ndarray
    stages: np.ndarray
    gain: float

    @classmethod
    def of(cls, volumes: np.ndarray, spread: float, clocks: Sequence[np.ndarray]) -> "Memory":
        """The memory for training `volumes (snapshots,)`, from events with these elapsed times."""
        duration = float(np.median([clock[-1] for clock in clocks]))
        step = duration / max(float(np.median([len(clock) for clock in clocks])) - 1, 1)
        scales = (duration or 1.0) / _RATIO ** np.arange(1, _MOST_SCALES + 1)
        scales = scales[: max(np.count_nonzero(scales >= step), 1)]
        return cls(scales, np.quantile(volumes, _STAGES), spread / (float(volumes.std()) or 1.0))

    def inputs(self, coefficients: np.ndarray, volume: np.ndarray, clock: np.ndarray) -> np.ndarray:
        """`(times, inputs)` from `(times, components)`, `volume` and `clock (times,)`."""
        stored = self.gain * volume[:, None]
        excess = self.gain * np.maximum(volume[:, None] - self.stages, 0)
        past = fading_averages(np.hstack([stored, coefficients, excess]), clock, self.scales)
        highest = np.maximum.accumulate(np.hstack([stored, past[:, :, 0]]), axis=0)
        return np.hstack([coefficients, highest, past[:, :, 1:].reshape(len(past), -1)])


def fading_averages(values: np.ndarray, clock: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Exponential averages `(times, scales, series)` of `(times, series)`, begun at the first.

    They are exact for values that change linearly between snapshots, so they mean the same at
    any output interval.
    """
    averages = np.empty((len(values), len(scales), values.shape[1]))
    averages[0] = values[0]
    for now, step in enumerate(np.diff(clock), start=1):
        ratio = (step / scales)[:, None]
        lag = (values[now] - values[now - 1]) * np.expm1(-ratio) / ratio
        averages[now] = values[now] + lag + np.exp(-ratio) * (averages[now - 1] - values[now - 1])
    return averages
