"""How well predicted values match observed ones.

A score takes arrays of one shape, and uses the places where all have a value. A score that is
undefined, such as the fit of two dry maps, is NaN.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from torchcal.core.supports import TimeAxis

# The ends are cut finely, because a near certainty that fails is what misleads most.
_PROBABILITY_EDGES = (0.0, 0.01, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 0.99, 1.0)


def _paired(*arrays: ArrayLike) -> list[np.ndarray]:
    """The arrays, flat, at the places where none is NaN."""
    flat = [each.astype(float, copy=False).reshape(-1) for each in np.broadcast_arrays(*arrays)]
    gaps = np.any([np.isnan(each) for each in flat], axis=0)
    return [each[~gaps] for each in flat] if gaps.any() else flat


def ratio(top: float, bottom: float) -> float:
    """NaN where it is undefined."""
    return float(top / bottom) if bottom else float("nan")


def rmse(predicted: ArrayLike, observed: ArrayLike) -> float:
    """The root of the mean squared difference."""
    predicted, observed = _paired(predicted, observed)
    return ratio(np.sum((predicted - observed) ** 2), observed.size) ** 0.5


def euclidean_distance(predicted: ArrayLike, observed: ArrayLike) -> float:
    """The root of the summed squared difference."""
    predicted, observed = _paired(predicted, observed)
    return float(np.linalg.norm(predicted - observed)) if observed.size else float("nan")


def percent_bias(predicted: ArrayLike, observed: ArrayLike) -> float:
    """`100 sum(predicted - observed) / sum(observed)`: positive when too much is predicted."""
    predicted, observed = _paired(predicted, observed)
    return 100 * ratio(np.sum(predicted - observed), np.sum(observed))


def nash_sutcliffe(predicted: ArrayLike, observed: ArrayLike) -> float:
    """One for a perfect match, and zero for one no better than the observed mean."""
    predicted, observed = _paired(predicted, observed)
    spread = np.var(observed) * observed.size if observed.size else 0
    return 1 - ratio(np.sum((predicted - observed) ** 2), spread)


def efficiencies(
    predicted: np.ndarray, observed: np.ndarray, times: TimeAxis | np.ndarray
) -> dict[str, float]:
    """A series' `nash_sutcliffe`, and that of its monthly means if it has dates in three months."""
    result = {"nash_sutcliffe": nash_sutcliffe(predicted, observed)}
    dates = times.times if isinstance(times, TimeAxis) else times
    if dates.dtype.kind == "M":
        predicted, observed, months = _paired(predicted, observed, dates.astype("datetime64[M]"))
        _, month, counts = np.unique(months, return_inverse=True, return_counts=True)
        if len(counts) > 2:
            means = (np.bincount(month, each) / counts for each in (predicted, observed))
            result["nash_sutcliffe_monthly"] = nash_sutcliffe(*means)
    return result


def fit(
    predicted: ArrayLike, observed: ArrayLike, *, threshold: float = 0.0, areas: ArrayLike = 1.0
) -> float:
    """The area wet in both over the area wet in either: the critical success index.

    A cell is wet where its value exceeds `threshold`.
    """
    predicted, observed, areas = _paired(predicted, observed, areas)
    flooded, seen = predicted > threshold, observed > threshold
    return ratio(areas[flooded & seen].sum(), areas[flooded | seen].sum())


def correctness(
    predicted: ArrayLike, observed: ArrayLike, *, threshold: float = 0.0, areas: ArrayLike = 1.0
) -> float:
    """The share of the area observed to be wet that is predicted to be: the hit rate."""
    predicted, observed, areas = _paired(predicted, observed, areas)
    flooded, seen = predicted > threshold, observed > threshold
    return ratio(areas[flooded & seen].sum(), areas[seen].sum())


def residual_summary(predicted: ArrayLike, observed: ArrayLike) -> dict[str, float]:
    """The mean, sd, extremes and quartiles of predicted minus observed."""
    predicted, observed = _paired(predicted, observed)
    residuals = predicted - observed if observed.size else np.array([np.nan])
    names = ("min", "lower_quartile", "median", "upper_quartile", "max")
    quantiles = np.quantile(residuals, [0, 0.25, 0.5, 0.75, 1]).tolist()
    moments = {"mean": float(residuals.mean()), "sd": float(residuals.std())}
    return moments | dict(zip(names, quantiles, strict=True))


def quantiles(ordered: np.ndarray, shares: Sequence[float]) -> np.ndarray:
    """`np.quantile` of rows that are in order, `(shares, rows)`."""
    places = np.array(shares) * (ordered.shape[1] - 1)
    below, above = (ordered[:, way(places).astype(int)] for way in (np.floor, np.ceil))
    return (below + places % 1 * (above - below)).T


def crps_by_reading(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score, `E|X - z| - E|X - X'| / 2`, of each row of draws."""
    misses, count = np.sort(draws, axis=1) - observed[:, None], draws.shape[1]
    return abs(misses).mean(axis=1) - misses @ (np.arange(1 - count, count, 2) / count**2)


def band(lower: ArrayLike, upper: ArrayLike, observed: ArrayLike) -> tuple[float, float]:
    """The share of the observed values that a band holds, and its mean width."""
    lower, upper, observed = _paired(lower, upper, observed)
    # Files in single precision must not fall outside a band of no width.
    held = np.isclose(observed.clip(lower, upper), observed, rtol=1e-6, atol=0)
    return ratio(held.sum(), held.size), ratio(np.sum(upper - lower), held.size)


def brier(probability: ArrayLike, happened: ArrayLike) -> float:
    """The mean squared difference between a probability and the outcome, 0 or 1."""
    return rmse(probability, happened) ** 2


def reliability(probability: ArrayLike, happened: ArrayLike) -> list[dict[str, float]]:
    """For each range of probabilities: their `count` and mean, and how often the thing happened.

    A range includes its `lower` end, and the last one its `upper` end too.
    """
    probability, happened = _paired(probability, happened)
    ranges, rows = np.digitize(probability, _PROBABILITY_EDGES[1:-1]), []
    for index, (lower, upper) in enumerate(pairwise(_PROBABILITY_EDGES)):
        within = ranges == index
        if count := int(within.sum()):
            means = {"predicted": probability[within].mean(), "observed": happened[within].mean()}
            rows.append({"lower": lower, "upper": upper, "count": count})
            rows[-1] |= {key: float(mean) for key, mean in means.items()}
    return rows
