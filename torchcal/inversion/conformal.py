"""Stretching intervals about their medians until they cover real runs.

Quantiles are `(cases, parameters, 3)` on the unit cube: lower, median and upper.
"""

import numpy as np

LEVEL = 0.95
QUANTILES = ((1 - LEVEL) / 2, 0.5, (1 + LEVEL) / 2)
_NARROWEST = 1e-5
_FACTORS = np.geomspace(0.25, 1 / _NARROWEST, 3000)


def _arms(quantiles: np.ndarray) -> np.ndarray:
    return np.diff(quantiles, axis=-1).clip(_NARROWEST)


def stretched(quantiles: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Both arms of each interval times `factors (parameters,)`, cut to the unit cube."""
    median, arms = quantiles[..., 1], _arms(quantiles) * factors[:, None]
    return np.stack([median - arms[..., 0], median, median + arms[..., 1]], axis=-1).clip(0, 1)


def needed(quantiles: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The least stretch `(cases, parameters)` at which each interval holds its truth."""
    error, arms = truth - quantiles[..., 1], _arms(quantiles)
    return np.maximum(-error / arms[..., 0], error / arms[..., 1])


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
