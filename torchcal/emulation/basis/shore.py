"""Signed depth: dry ground is given a depth below zero, so that the mean leaves it dry."""

from dataclasses import dataclass, replace

import numpy as np

# Dry ground is pushed below zero by this share of the geometric mean of the runs' spread and the
# basis's error. A wider margin trades phantom water for error in the shallows.
_MARGIN = 0.6
# That error, as a share of the spread, counts only within these bounds.
_ERRORS = (1e-3, 0.06)
# ADMM's penalty times the squared error, and its steps. More only deepen ground that is far dry.
_PENALTY, _STEPS = 0.05, 30


@dataclass(frozen=True, eq=False)
class Shore:
    """What takes the place of a basis and its truncation in the `cells` that are dry at times."""

    cells: np.ndarray
    mean: np.ndarray
    vectors: np.ndarray
    truncation: np.ndarray

    def of_runs(self, rows: np.ndarray) -> "Shore":
        return replace(self, truncation=self.truncation[rows])


class Signer:
    """Continues each cell's depth below the `floor`, in the runs that leave it dry.

    Over the runs, a cell's values `z` follow the patterns that the whole map follows, whose inner
    products are `gram (runs, runs)`. So the dry ones are chosen to minimise

        z' inverse(gram + error**2) z / 2 - barrier * sum(log(floor - z[dry]))

    That needs neither terrain nor neighbours, so grids and meshes are alike. `spread` is the
    typical sd of a cell, and `error` the share of that by which it strays from those patterns.
    """

    def __init__(self, gram: np.ndarray, floor: float, spread: float, error: float) -> None:
        runs, error = len(gram), float(np.clip(error, *_ERRORS))
        variances, axes = np.linalg.eigh(gram * runs / max(np.trace(gram), 1e-300))
        used = variances > error**2
        # The share of each pattern that one step keeps: of the mean all, and of the rest `_least`.
        self._least = _PENALTY / (1 + _PENALTY)
        gains = 1 - 1 / (1 + _PENALTY * (variances[used] / error**2 + 1))
        self._axes = np.column_stack([axes[:, used], np.full(runs, runs**-0.5)]).astype(np.float32)
        self._gains = (np.r_[gains, 1] - self._least).astype(np.float32)[:, None]
        self._floor, self._spread, self._barrier = floor, spread, _MARGIN**2 * error

    def __call__(self, values: np.ndarray, guide: np.ndarray | None = None) -> np.ndarray:
        """`values (runs, cells)`, changed only where dry.

        What follows the patterns is `values - guide`. A cell that no run wets has only the
        `guide` to go by.
        """
        dry, guide = values <= self._floor, np.zeros_like(values) if guide is None else guide
        signed = np.where(dry, values + guide.clip(max=0), values)
        shore = dry.any(axis=0) & ~dry.all(axis=0)
        dry, given = dry[:, shore], signed[:, shore]
        depth = ((given - self._floor) / self._spread).astype(np.float32)
        dual, shift = np.zeros_like(depth), (guide[:, shore] / self._spread).astype(np.float32)
        shift -= self._smoothed(shift)
        for _ in range(_STEPS):
            dual += self._smoothed(depth - dual) + shift
            np.copyto(depth, (dual - np.sqrt(dual**2 + 4 * self._barrier)) / 2, where=dry)
            dual -= depth
        signed[:, shore] = np.where(dry, self._floor + self._spread * depth.astype(float), given)
        return signed

    def _smoothed(self, depth: np.ndarray) -> np.ndarray:
        return self._axes @ (self._gains * (self._axes.T @ depth)) + self._least * depth
