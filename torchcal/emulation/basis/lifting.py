"""Lifting: the fine run that each coarse run stands for, learned from the runs of both levels.

A coarse run `c` is nearly a weighted sum of the fine runs' coarse *twins* `t[i]`. Its lift is the
same sum of the fine runs `y[i]`, plus a share of what the twins could not express:

    sum of w[i] y[i]  +  share * (c - sum of w[i] t[i])

The last term holds the spatial patterns that the fine runs alone have not shown.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

from torchcal.core.blocks import spans
from torchcal.core.supports import Support
from torchcal.core.workers import spread
from torchcal.emulation.basis.components import outside_span
from torchcal.emulation.basis.runs import SAME_SETTING, Block, Runs, rows_of

# Beyond this many fine runs, their own patterns are more than a basis keeps.
_MOST_FINE_RUNS = 128
# Weights are found tile by tile, since what drives the water differs from place to place. A tile
# has enough cells to tell the twins apart.
_MOST_TILES, _LEAST_CELLS = 64, 256
# A larger tile is judged by at most this many of its cells, which are many for each fine run.
_SAMPLED_CELLS = 4096
# Very many coarse runs get fewer tiles and smaller samples, so that neither all the weights nor
# one sample take more than about 128 MB.
_MOST_VALUES = 2**24
# The error of an emulator on the fine runs' basis is at least about this many times what a run has
# outside that basis. Its own leave-one-out error is too hopeful to compare, with so few runs.
_WITH_GP = 1.7
# The ridges that are tried, as shares of a run's variance, and the shares of the coarse run.
_RIDGES = (1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
_SHARES = np.linspace(0, 1, 11)
# The prior variance of a constant, on the same scale: wide enough that the weights sum to one.
_CONSTANT = 100.0
# That of the slope along a parameter that the coarse level lacks, over its whole range.
_SLOPE = 1.0


@dataclass(frozen=True, eq=False)
class Twins:
    """A coarse level at the fine settings: `weights (fine runs, rows)` of its runs in `rows`."""

    rows: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, coarse: np.ndarray, fine: np.ndarray, chosen: np.ndarray) -> "Twins":
        """The `chosen` run at the same unit setting, or else a cubic spline through them."""
        coarse = coarse[chosen]
        distance, nearest = KDTree(coarse).query(fine)
        weights, alone = np.eye(len(coarse))[nearest], distance > SAME_SETTING
        centre = coarse.mean(axis=0)
        _, lengths, axes = np.linalg.svd(coarse - centre, full_matrices=False)
        axes = axes[lengths > 1e-6 * lengths.max(initial=0)].T  # a design may be flat in some ways
        if alone.any() and axes.size:
            points, each = (coarse - centre) @ axes, np.eye(len(coarse))
            spline = RBFInterpolator(points, each, kernel="cubic", smoothing=1e-9)
            weights[alone] = spline((fine[alone] - centre) @ axes)
        used = weights.any(axis=0)
        return cls(chosen[used], weights[:, used])

    def __call__(self, coarse: np.ndarray) -> np.ndarray:
        """`(fine runs, cells)` from all the level's runs."""
        used = rows_of(coarse, self.rows)
        return (used.T @ self.weights.T).T  # each cell's values stay side by side


@dataclass(frozen=True, eq=False)
class Lift:
    """Lifts the runs of one coarse level, of which `new (runs,)` marks those that are no twin.

    Each tile has its `weights (runs, fine runs)`, and those that give what is missed of each fine
    run when `leaving_out (fine runs, fine runs)` that run. `rest (fine runs, fine runs)` has the
    inner products of the centred `y - share * t`.
    """

    twins: Twins
    new: np.ndarray
    share: float
    rest: np.ndarray
    weights: np.ndarray
    leaving_out: np.ndarray

    def __call__(
        self, coarse: np.ndarray, fine: np.ndarray, tiles: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lifted `coarse` runs, and what a lift made without each `fine` run misses of it.

        All are `(runs, cells)`, and `tiles (cells,)` says in which tile each cell lies.
        """
        rest = fine - self.share * self.twins(coarse)
        middle = rest.mean(axis=0)
        rest = np.ascontiguousarray((rest - middle).T)
        lifted, misses = np.empty((len(rest), len(coarse))), np.empty_like(rest)
        for tile in np.unique(tiles):
            own = rest[inside := tiles == tile]
            lifted[inside] = own @ self.weights[tile].T
            misses[inside] = own @ self.leaving_out[tile].T
        lifted += middle[:, None]
        lifted += self.share * coarse.T
        return lifted.T, misses.T


class Trial:
    """One coarse `level`'s lift in the fine `cells`, which lie in so numbered `tiles`.

    `among (fine runs, fine runs)` and `across (runs, fine runs)` tell how alike the whole maps are.
    `ridge` and `share` are those that best predict each fine run from the others. `error` is the
    norm by which a new fine run is expected to be missed, if the coarse level is emulated as well
    as its own runs allow. It is infinite as soon as it is sure to reach the `bound`.
    """

    def __init__(self, runs: Runs, level: int, bound: float) -> None:
        study, count, self.runs, self.level = runs.study, len(runs.fine), runs, level
        absent = study.absent(study.levels[level])
        coarse, fine = (study.space.to_unit(study.inputs(study.levels[i])) for i in (level, -1))
        self.twins = twins = Twins.of(coarse[:, ~absent], fine[:, ~absent], runs.chosen[level])
        self.new = ~np.isin(np.arange(len(coarse)), twins.rows[(twins.weights == 1).any(axis=0)])
        self.new |= absent.any()
        parts = runs.over_own_cells(level, partial(_across, twins))
        across = sum(parts, np.zeros((len(coarse), count)))
        self._scale = max(np.trace(twins(across)) / count, 1e-300)
        lacked = [np.sqrt(_SLOPE) * (x - fine.mean(axis=0))[:, absent] for x in (coarse, fine)]
        self.among = twins(across) / self._scale + lacked[1] @ lacked[1].T
        self.across = across / self._scale + lacked[0] @ lacked[1].T

        flooded = _flooded(runs, level, twins.rows[twins.weights.argmax(axis=1)])
        self.cells = np.sort(np.r_[runs.fine.cells, flooded])
        tiles = _tiles(self.cells, study.fine.support, _MOST_VALUES // across.size)
        self.tiles = np.empty(len(self.cells), np.uint8)
        for number, tile in enumerate(tiles):
            self.tiles[tile] = number
        most = min(_MOST_VALUES // len(coarse), _SAMPLED_CELLS)
        self._samples = [
            self.cells[np.sort(tile)[:: math.ceil(len(tile) / most)]] for tile in tiles
        ]
        self.error = self._fit(np.array(list(map(len, tiles))), bound)

    def _fit(self, sizes: np.ndarray, bound: float) -> float:
        runs, count, scale = self.runs, len(self.among), 0.0
        products = np.zeros((len(_RIDGES), 3, count))  # of the fine runs' and the twins' misses
        whole, outside = np.zeros((3, count, count)), outside_span(runs.gram(self.level))
        terms = np.column_stack([_SHARES**0, -2 * _SHARES, _SHARES**2])
        pairs = (
            (runs.block(-1, cells), runs.block(self.level, cells, self.twins.rows))
            for cells in self._samples
        )
        results = spread(partial(_misses, self.twins, self.among), pairs)
        for size, cells, (grams, misses) in zip(sizes, self._samples, results, strict=True):
            whole += grams * size / len(cells)
            products += misses * size / len(cells)
            errors, scale = np.sqrt((terms @ products).clip(0)).mean(axis=2), np.trace(whole[2])
            error = float(np.hypot(errors.min(), outside * np.sqrt(scale / count / self._scale)))
            if error >= bound:  # it grows with each tile
                return np.inf
        ridge, share = np.unravel_index(errors.argmin(), errors.shape)
        self.ridge, self.share = _RIDGES[ridge], float(_SHARES[share])
        self._rest = np.tensordot(terms[share], (whole + whole.mT) / 2, 1)
        return error

    def lift(self) -> Lift:
        fit = partial(_weights, self.twins, self.among, self.across, self.ridge)
        threads = max(_MOST_VALUES // (len(self.across) * len(self._samples[0])), 1)
        found = spread(fit, (self.runs.block(self.level, c) for c in self._samples), threads)
        weights, leaving_out = map(np.array, zip(*found, strict=True))
        return Lift(self.twins, self.new, self.share, self._rest, weights, leaving_out)


def best_trial(runs: Runs, *, forced: bool) -> Trial | None:
    """That of the coarse level with the least error, if it should beat the fine runs' own basis."""
    count, best = len(runs.fine), None
    if count > min(_MOST_FINE_RUNS, len(runs.chosen[-1])) or len(runs.fine.cells) <= count:
        return None
    bound = np.inf if forced else _WITH_GP * outside_span(runs.gram(-1))
    for level in reversed(range(len(runs.resamplers))):  # the finer is likelier to win
        if len(runs.stacks[level]) > count and (trial := Trial(runs, level, bound)).error < bound:
            best, bound = trial, trial.error
    return best


def _across(twins: Twins, block: Block) -> np.ndarray:
    values = block.latent()
    paired = twins(values)
    centre = paired.mean(axis=0)
    values -= centre
    return values @ (paired - centre).T


def _misses(
    twins: Twins, among: np.ndarray, pair: tuple[Block, Block]
) -> tuple[np.ndarray, np.ndarray]:
    """In one tile: `y y'`, `y t'` and `t t'`, and the same of each run's miss under each ridge."""
    y, t = (each - each.mean(axis=0) for each in (pair[0].latent(), twins(pair[1].latent())))
    grams = np.array([y @ y.T, y @ t.T, t @ t.T])
    kernel = among + grams[2] / _mean_square(grams[2])
    misses = [_leaving_out(_precision(kernel, ridge)) for ridge in _RIDGES]
    return grams, np.array([(each @ grams * each).sum(axis=2) for each in misses])


def _weights(
    twins: Twins, among: np.ndarray, across: np.ndarray, ridge: float, block: Block
) -> tuple[np.ndarray, np.ndarray]:
    """Those of a `Lift` in one tile."""
    local = _across(twins, block)
    local /= _mean_square(twins(local))
    precision = _precision(among + twins(local), ridge)
    return (across + local + _CONSTANT) @ precision, _leaving_out(precision)


def _flooded(runs: Runs, level: int, twins: np.ndarray) -> np.ndarray:
    """The fine cells that stay dry in the fine runs and their `twins`, but not in every run."""
    if runs.floor is None:
        return np.zeros(0, int)
    found, dry = [], runs.background <= runs.floor
    dry[runs.fine.cells] = False
    highest = np.stack([runs.stacks[level].highest(rows) for rows in (twins, slice(None))])
    for span in spans(len(dry), len(highest)):
        cells = span.start + np.flatnonzero(dry[span])
        seen, ever = runs.resamplers[level](highest, cells) > runs.floor
        found.append(cells[ever & ~seen])
    return np.concatenate(found)


def _tiles(cells: np.ndarray, support: Support, most: int) -> list[np.ndarray]:
    """Positions among the `cells`, which are halved again and again across their longest side."""
    tiles, points = [np.arange(len(cells))], support.points_at(cells).T.copy()
    while 2 * len(tiles) <= min(_MOST_TILES, len(cells) // _LEAST_CELLS, most):
        along = [max((axis[tile] for axis in points), key=np.ptp) for tile in tiles]
        ordered = [tile[each.argsort(stable=True)] for tile, each in zip(tiles, along, strict=True)]
        tiles = [half for tile in ordered for half in np.array_split(tile, 2)]
    return tiles


def _mean_square(gram: np.ndarray) -> float:
    """Of the runs that have these inner products; infinite if they are all alike."""
    return float(np.trace(gram)) / len(gram) or np.inf


def _precision(kernel: np.ndarray, ridge: float) -> np.ndarray:
    return np.linalg.inv(kernel + _CONSTANT + ridge * np.eye(len(kernel)))


def _leaving_out(precision: np.ndarray) -> np.ndarray:
    """The weights of the runs that give each one's leave-one-out error in a ridge regression."""
    return precision / precision.diagonal()[:, None]
