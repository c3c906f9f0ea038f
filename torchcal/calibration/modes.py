"""Finding the separate modes of one parameter's draws."""

import numpy as np

# A valley is this many times less dense than the peak on either side. Two equal normal modes reach
# that when they are about six sds apart; the lumps of a slow chain do not.
_DEPTH = 30
# A valley is measured over this share of the distinct draws, but over no fewer than so many.
_VALLEY_SHARE, _VALLEY_DRAWS = 0.005, 10
# A peak is measured over this many times as many draws, which makes it the least that is a mode.
_PEAK = 3


def mode_numbers(draws: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The mode that each of `draws` lies in, counting from 0 at the lowest.

    A valley must be deep both in the values and in their ranks under the `prior`, so that the data
    made it. Repeats of a draw tell how long a chain stood still, and do not count as a peak.
    """
    values = np.unique(draws)
    ranks = np.interp(values, np.sort(prior), np.linspace(0, 1, len(prior)))
    count = max(int(_VALLEY_SHARE * len(values)), _VALLEY_DRAWS)
    return np.searchsorted(_valleys(np.stack([values, ranks]), count), draws)


def _valleys(places: np.ndarray, count: int) -> list[float]:
    """The valleys of sorted `places (2, draws)`: the widest gap in the deepest, then the others."""
    peak = _PEAK * count
    starts = np.arange(peak, places.shape[1] - peak - count)
    if not len(starts):
        return []
    peaks = (places[:, peak:] - places[:, :-peak]) / _PEAK
    below = np.minimum.accumulate(peaks, axis=1)[:, starts - peak]
    above = np.minimum.accumulate(peaks[:, ::-1], axis=1)[:, ::-1][:, starts + count]
    widths = places[:, starts + count] - places[:, starts]
    depths = (widths / np.maximum(below, above).clip(1e-100)).min(axis=0)
    if depths.max() < _DEPTH:
        return []
    start = starts[depths.argmax()]
    cut = start + 1 + np.diff(places[0, start : start + count + 1]).argmax()
    valley = float(places[0, cut - 1 : cut + 1].mean())
    return [*_valleys(places[:, :cut], count), valley, *_valleys(places[:, cut:], count)]
