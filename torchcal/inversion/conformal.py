"""Stretching intervals about their medians until they cover real runs.

Quantiles are `(cases, parameters, 3)` on the unit cube: lower, median and upper.
"""

import numpy as np

LEVEL = 0.95
QUANTILES = ((1 - LEVEL) / 2, 0.5, (1 + LEVEL) / 2)
_NARROWEST = 1e-5
# An arm that ends within this share of its length from a bound goes on to the bound. A central
# interval could otherwise never hold a truth that lies there.
_SNAP = 0.2
_FACTORS = np.geomspace(0.25, 1 / _NARROWEST, 3000)


def _arms(quantiles: np.ndarray) -> np.ndarray:
    return np.diff(quantiles, axis=-1).clip(_NARROWEST)


def stretched(quantiles: np.ndarray, factors: np.ndarray, *, snap: bool = True) -> np.ndarray:
    """Both arms of each interval times `factors (parameters,)`, within the unit cube."""
    median, arms = quantiles[..., 1], _arms(quantiles) * factors[:, None]
    room = np.stack([median, 1 - median], axis=-1)
    arms = np.where(arms * (1 + _SNAP * snap) >= room, 1, arms)
    return np.stack([median - arms[..., 0], median, median + arms[..., 1]], axis=-1).clip(0, 1)


def needed(quantiles: np.ndarray, truth: np.ndarray, *, snap: bool = True) -> np.ndarray:
    """The least stretch `(cases, parameters)` at which each interval holds its truth."""
    median, arms = quantiles[..., 1], _arms(quantiles)
    below = truth < median
    to_bound = np.where(below, median, 1 - median) / (1 + _SNAP * snap)
    return np.minimum(abs(truth - median), to_bound) / np.where(below, arms[..., 0], arms[..., 1])


def adjustment(emulated: np.ndarray, real: np.ndarray, twins: np.ndarray) -> np.ndarray:
    """The least stretch `(parameters,)` that covers real runs, from what cases have `needed`.

    A few held-out runs cannot show a coverage to within a percent, because it depends on where
    they happen to lie. So it is measured on many `emulated (cases, parameters)`, and corrected by
    the difference between the `real` runs with noise and their emulated `twins`, which
    share their settings and noise.
    """
    coverage = _covered(emulated) + _covered(real) - _covered(twins)
    enough = np.minimum.accumulate(coverage[::-1])[::-1] >= LEVEL
    return _FACTORS[np.where(enough.any(axis=0), enough.argmax(axis=0), -1)]


def _covered(needs: np.ndarray) -> np.ndarray:
    """Coverage `(factors, parameters)` from `needs (cases, parameters)`."""
    counts = [np.searchsorted(np.sort(column), _FACTORS, side="right") for column in needs.T]
    return np.array(counts).T / len(needs)
