"""From the predicted depth and extent to one answer per cell, with its uncertainty.

Snapshots of one event resemble each other, so a Gaussian process is far too sure of a new event.
Its variance only says when errors are large. Where they are large, how large, and how likely a
cell is to be wet are learned from predictions of training events made without those events.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

Z95 = 1.959964
_MOST_SAMPLES = 200_000
_PRIOR_SNAPSHOTS = 2  # weight of the error of all cells in that of a cell that is seldom wet

Maps = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class WetProbability:
    """The log odds of flooding are the targets' wetness times `slopes (targets,)`.

    The variance of a wet cell's depth is `floor (wet cells,)`, which the patterns cannot show,
    plus `gain (wet cells,)` times the Gaussian processes' variance.
    """

    threshold: float
    slopes: np.ndarray
    floor: np.ndarray
    gain: np.ndarray

    @classmethod
    def learn(
        cls,
        truth: np.ndarray,
        held_out: Maps,
        variance: np.ndarray,
        best: np.ndarray | None,
        threshold: float,
        rng: np.random.Generator,
    ) -> "WetProbability":
        """Learn from `truth (times, wet cells)`, its `held_out` maps and their `variance (times,)`.

        `best` is the truth as the depth patterns show it, if there are any.
        """
        wet = truth > threshold
        picked = rng.choice(truth.size, min(truth.size, _MOST_SAMPLES), replace=False)
        wetness = [_wetness(name, held_out[name].flat[picked], threshold) for name in held_out]
        slopes = _logistic(np.column_stack(wetness).astype(float), wet.flat[picked])
        if best is None:
            return cls(threshold, slopes, np.zeros(0), np.zeros(0))
        depth, variance = held_out["depth"], variance.astype(np.float32)[:, None]
        used = wet | (depth > threshold)
        floor = _cell_means((best - truth) ** 2, used) + (threshold / 30) ** 2
        typical = _cell_means(np.broadcast_to(variance, used.shape), used)
        gain = _cell_means((depth - best) ** 2, used) / typical.clip(1e-30)
        misses = (abs(depth - truth) / np.sqrt(floor + gain * variance))[wet]
        widening = (float(np.quantile(misses, 0.95)) / Z95) ** 2 if misses.size else 1.0
        return cls(threshold, slopes, floor * widening, gain * widening)

    def __call__(self, maps: Maps, variance: np.ndarray) -> dict[str, np.ndarray]:
        """`mean`, `sd` and `probability`, each `(times, wet cells)`.

        Where a cell is more likely dry than wet, the mean is zero and the sd is the error to expect
        of that call. Without a depth target they describe the extent: 1 for wet, 0 for dry.
        """
        odds = sum(
            float(slope) * _wetness(name, values, self.threshold)
            for slope, (name, values) in zip(self.slopes, maps.items(), strict=True)
        )
        wet, probability = np.greater(odds, 0), expit(odds)
        if "depth" not in maps:
            spread = np.sqrt(probability * (1 - probability))
            return {"mean": wet.astype(np.float32), "sd": spread, "probability": probability}
        depth = np.maximum(maps["depth"], 1.001 * self.threshold)
        squares = self.floor + self.gain * variance.astype(np.float32)[:, None]
        squares = np.where(wet, squares, probability * (squares + depth**2))
        return {"mean": depth * wet, "sd": np.sqrt(squares), "probability": probability}


def _wetness(target: str, values: np.ndarray, threshold: float) -> np.ndarray:
    """Positive where this target alone calls a cell wet."""
    return values - 0.5 if target == "extent" else np.arcsinh(values / threshold - 1)


def _logistic(wetness: np.ndarray, wet: np.ndarray) -> np.ndarray:
    """Positive slopes without an intercept, so that one target alone keeps its own threshold."""
    signed = np.where(wet[:, None], wetness, -wetness)

    def loss(slopes: np.ndarray) -> tuple[float, np.ndarray]:
        odds = signed @ slopes
        value = np.logaddexp(0, -odds).sum() + slopes @ slopes / 200
        return value, slopes / 100 - expit(-odds) @ signed

    count = signed.shape[1]
    return minimize(loss, np.ones(count), jac=True, bounds=[(0.01, None)] * count).x


def _cell_means(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    totals, counts = values.sum(axis=0, where=used, dtype=float), used.sum(axis=0)
    overall = totals.sum() / max(counts.sum(), 1)
    return ((totals + _PRIOR_SNAPSHOTS * overall) / (counts + _PRIOR_SNAPSHOTS)).astype(np.float32)
