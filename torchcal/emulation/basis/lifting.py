"""Lifting: the fine run that each coarse run stands for, learned from the runs of both levels.

A coarse run `c` is nearly a weighted sum of the fine runs' coarse *twins* `t[i]`. Its lift is the
same sum of the fine runs `y[i]`, plus a share of what the twins could not express:

    sum of w[i] y[i]  +  share * (c - sum of w[i] t[i])

The last term holds the spatial patterns that the fine runs alone have not shown.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

from torchcal.emulation.basis.components import outside_span
from torchcal.emulation.basis.runs import Runs

# Beyond this many fine runs, their own patterns are more than a basis keeps.
_MOST_FINE_RUNS = 128
# Weights are found tile by tile, since what drives the water differs from place to place. A tile
# has enough cells to tell the twins apart.
_MOST_TILES, _LEAST_CELLS = 64, 256
# The error of an emulator on the fine runs' basis is at least about this many times what a run has
# outside that basis. Its own leave-one-out error is too hopeful to compare, with so few runs.
_WITH_GP = 1.7
# The ridges that are tried, as shares of a run's variance.
_RIDGES = (1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
# The prior variance of a constant, on the same scale: wide enough that the weights sum to one.
_CONSTANT = 100.0
# That of the slope along a parameter that the coarse level lacks, over its whole range.
_SLOPE = 1.0


@dataclass(frozen=True, eq=False)
class Lift:
    """Lifts the runs of one coarse `level`, in the fine cells of one of the `tiles` at a time.

    `twins (fine runs, runs)` are the weights of that level's runs at the fine settings, and `new
    (runs,)` marks those that are no twin. `among (fine runs, fine runs)` and `across (runs, fine
    runs)` tell how alike the whole maps are, and `rest (fine runs, fine runs)` has the inner
    products of the centred `y - share * t`. `error` is the norm by which a new fine run is
    expected to be missed, if the coarse level is emulated as well as its own runs allow.
    """

    level: int
    tiles: list[np.ndarray]
    twins: np.ndarray
    new: np.ndarray
    among: np.ndarray
    across: np.ndarray
    rest: np.ndarray
    ridge: float
    share: float
    error: float

    def __call__(
        self, coarse: np.ndarray, fine: np.ndarray, like: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lifted `coarse` runs, and what a lift made without each `fine` run misses of it.

        All are `(runs, cells)`. The weights are those of the coarse runs `like`.
        """
        twins = self.twins @ like
        centre = twins.mean(axis=0)
        local, scale = _likeness(twins - centre)
        precision = _precision(self.among + local, self.ridge)
        weights = (
            self.across + (like - centre) @ (twins - centre).T / scale + _CONSTANT
        ) @ precision
        rest = fine - self.share * self.twins @ coarse
        middle = rest.mean(axis=0)
        lifted = self.share * coarse + middle + weights @ (rest - middle)
        return lifted, _leaving_out(precision) @ (rest - middle)


def best_lift(runs: Runs, *, forced: bool) -> Lift | None:
    """That of the coarse level with the least error, if it should beat the fine runs' own basis."""
    count = len(runs.fine)
    if count > _MOST_FINE_RUNS or runs.varies.sum() <= count:
        return None
    lifts = [_lift(runs, level) for level, each in enumerate(runs.coarse) if len(each) > count]
    best = min(lifts, key=lambda lift: lift.error, default=None)
    if best is None or forced or best.error < _WITH_GP * outside_span(runs.gram(len(runs.coarse))):
        return best
    return None


def _lift(runs: Runs, level: int) -> Lift:
    """With the ridge and the share that best predict each fine run from the others."""
    study, count = runs.study, len(runs.fine)
    absent = study.absent(study.levels[level])
    coarse, fine = (study.space.to_unit(study.inputs(study.levels[each])) for each in (level, -1))
    twins = _twins(coarse[:, ~absent], fine[:, ~absent])
    gram, centring = runs.gram(level), np.eye(len(coarse)) - twins.mean(axis=0)
    across = centring @ gram @ (twins @ centring).T
    own_scale = max(np.trace(twins @ across) / count, 1e-300)
    lacked = [np.sqrt(_SLOPE) * (each - fine.mean(axis=0))[:, absent] for each in (coarse, fine)]
    among = twins @ across / own_scale + lacked[1] @ lacked[1].T
    across = across / own_scale + lacked[0] @ lacked[1].T

    cells = np.union1d(np.flatnonzero(runs.varies), _flooded(runs, level, twins.argmax(axis=1)))
    tiles, used = _tiles(cells, study.fine.support.points), twins.any(axis=0)
    outputs, scale = runs.coarse[level][used], 0.0
    products = np.zeros((len(_RIDGES), 3, count))  # of the fine runs' and the twins' misses
    whole = np.zeros((3, count, count))
    for tile in tiles:
        pair = runs.fine[:, tile], twins[:, used] @ runs.resampled(level, outputs, tile)
        y, t = (each - each.mean(axis=0) for each in pair)
        grams, scale = np.array([y @ y.T, y @ t.T, t @ t.T]), scale + np.square(t).sum() / count
        local, whole = _likeness(t)[0], whole + grams
        for row, ridge in enumerate(_RIDGES):
            misses = _leaving_out(_precision(among + local, ridge))
            products[row] += (misses @ grams * misses).sum(axis=2)
    shares = np.linspace(0, 1, 11)
    terms = np.column_stack([shares**0, -2 * shares, shares**2])
    errors = np.sqrt((terms @ products).clip(0)).mean(axis=2)
    ridge, share = np.unravel_index(errors.argmin(), errors.shape)
    unseen = outside_span(gram) * np.sqrt(scale / own_scale)
    return Lift(
        level=level,
        tiles=tiles,
        twins=twins,
        new=~(twins == 1).any(axis=0) | absent.any(),
        among=among,
        across=across,
        rest=np.tensordot(terms[share], (whole + whole.mT) / 2, 1),
        ridge=_RIDGES[ridge],
        share=float(shares[share]),
        error=float(np.hypot(errors.min(), unseen)),
    )


def _twins(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """Weights `(fine, coarse)`: the run at the same unit setting, or else a cubic spline."""
    distance, nearest = KDTree(coarse).query(fine)
    weights, alone = np.eye(len(coarse))[nearest], distance > 1e-6
    centre = coarse.mean(axis=0)
    _, lengths, axes = np.linalg.svd(coarse - centre, full_matrices=False)
    axes = axes[lengths > 1e-6 * lengths.max(initial=0)].T  # a design may be flat in some ways
    if alone.any() and axes.size:
        points, each = (coarse - centre) @ axes, np.eye(len(coarse))
        spline = RBFInterpolator(points, each, kernel="cubic", smoothing=1e-9)
        weights[alone] = spline((fine[alone] - centre) @ axes)
    return weights


def _flooded(runs: Runs, level: int, twins: np.ndarray) -> np.ndarray:
    """The fine cells that stay dry in the fine runs and their `twins`, but not in every run."""
    if runs.floor is None:
        return np.zeros(0, int)
    outputs, dry = (
        runs.coarse[level],
        np.flatnonzero(~runs.varies & (runs.background <= runs.floor)),
    )
    highest = np.stack([outputs[twins].max(axis=0), outputs.max(axis=0)])
    seen, ever = runs.resampled(level, highest, dry) > runs.floor
    return dry[ever & ~seen]


def _tiles(cells: np.ndarray, points: np.ndarray) -> list[np.ndarray]:
    """The `cells`, halved again and again across their longest side."""
    tiles = [cells]
    while 2 * len(tiles) <= min(_MOST_TILES, len(cells) // _LEAST_CELLS):
        along = [points[tile, np.ptp(points[tile], axis=0).argmax()] for tile in tiles]
        ordered = [tile[each.argsort(stable=True)] for tile, each in zip(tiles, along, strict=True)]
        tiles = [half for tile in ordered for half in np.array_split(tile, 2)]
    return tiles


def _likeness(centred: np.ndarray) -> tuple[np.ndarray, float]:
    """Inner products of runs over their mean square, and that; infinite if they are all alike."""
    gram = centred @ centred.T
    scale = float(np.trace(gram)) / len(gram) or np.inf
    return gram / scale, scale


def _precision(kernel: np.ndarray, ridge: float) -> np.ndarray:
    return np.linalg.inv(kernel + _CONSTANT + ridge * np.eye(len(kernel)))


def _leaving_out(precision: np.ndarray) -> np.ndarray:
    """The weights of the runs that give each one's leave-one-out error in a ridge regression."""
    return precision / precision.diagonal()[:, None]
