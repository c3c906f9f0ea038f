"""Convergence of draws `(chains, draws)`, on normal scores of their ranks (Vehtari et al. 2021)."""

import numpy as np
from scipy import fft, special, stats


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    ranks = stats.rankdata(split).reshape(split.shape)
    return special.ndtri((ranks - 0.375) / (split.size + 0.25))


def _variances(halves: np.ndarray) -> tuple[float, float]:
    """The variance within a chain, and that over all chains."""
    length = halves.shape[1]
    within = halves.var(axis=1, ddof=1).mean()
    return within, within * (length - 1) / length + halves.mean(axis=1).var(ddof=1)


def r_hat(draws: np.ndarray) -> float:
    """Split R-hat, the larger of those for location and spread. Stuck chains give about 1000."""
    if not np.ptp(draws):
        return 1e3
    pairs = (_variances(_halves(each)) for each in (draws, abs(draws - np.median(draws))))
    return float(max(np.sqrt(total / max(within, 1e-6 * total, 1e-300)) for within, total in pairs))


def effective_size(draws: np.ndarray) -> float:
    """Bulk effective size, by Geyer's initial monotone sequence; at most the draws' number."""
    if not np.ptp(draws):
        return 1.0
    halves = _halves(draws)
    length = halves.shape[1]
    within, total = _variances(halves)
    power = abs(fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariance = fft.irfft(power.mean(axis=0))[:length] / length
    correlation = 1 - (within - covariance) / total
    correlation[0] = 1
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1
    return float(halves.size / max(time, 1.0))
