"""Space-filling designs: where to run the simulator.

Every method adds settings to those that exist, so nesting levels and extending a finished design
are the same step.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from torchcal.core.errors import InputError
from torchcal.core.parameters import ParameterSpace

Method = Literal["lhs", "sobol"]

MOST_RUNS = 100_000
_DIGITS = 7
_SWAP_PARTNERS = 24
_SHARPNESS = 6  # pairs repel by distance^(-2 sharpness), so the closest ones dominate
_EFFORT = 3_000_000  # bounds rounds times runs, which keeps large designs to seconds


def nested_designs(
    space: ParameterSpace,
    runs: Sequence[int],
    *,
    method: Method = "lhs",
    seed: int = 0,
    existing: Sequence[np.ndarray] | None = None,
) -> list[np.ndarray]:
    """Settings `(runs, parameters)` for each level, cheapest first.

    A level keeps its `existing` rows, then takes the settings of finer levels that it lacks, then
    fills the gaps until it has its number of `runs`.
    """
    finer = np.zeros((0, len(space)))
    designs: list[np.ndarray] = []
    for count, design in reversed(list(zip(runs, existing or [finer] * len(runs), strict=True))):
        design = np.vstack([design, _unseen(space, finer, design)[: max(count - len(design), 0)]])
        more = more_settings(space, design, count - len(design), method=method, seed=seed)
        designs.insert(0, np.vstack([design, more]))
        finer = np.vstack([finer, _unseen(space, designs[0], finer)])
    return designs


def more_settings(
    space: ParameterSpace,
    existing: np.ndarray,
    count: int,
    *,
    method: Method = "lhs",
    seed: int = 0,
) -> np.ndarray:
    """`(count, parameters)` settings in the gaps of `existing (runs, parameters)`."""
    if count <= 0:
        return np.zeros((0, len(space)))
    if len(existing) + count > MOST_RUNS:
        raise InputError(
            f"A level can have at most {MOST_RUNS} runs, not {len(existing) + count}. "
            "Ask for fewer."
        )
    if method == "sobol":
        sequence = _sobol(space, 2 * len(existing) + count, seed)[len(existing) :]
        return _unseen(space, rounded(space, sequence), existing)[:count]
    random = np.random.default_rng([seed, len(existing)])
    free = [column for column in range(len(space)) if column not in space.shares]
    unit = np.zeros((count, len(space)))
    if free:
        unit[:, free] = _maximin(space.to_unit(existing)[:, free], count, random)
    settings = space.from_unit(unit)
    if space.mixture:
        pool = _sobol(space, min(200 * count, 20_000) + 4 * count, seed + len(existing))
        shares = _conditioned(pool[:, space.shares], existing[:, space.shares], count, random)
        settings[:, space.shares] = shares
    return rounded(space, settings)


def rounded(space: ParameterSpace, settings: np.ndarray) -> np.ndarray:
    """Settings short enough to type, to a millionth of their range or better."""
    scale = np.where(space.logged, np.minimum(settings, space.high - space.low), 0)
    scale = np.where(space.logged, scale, space.high - space.low)
    decimals = np.broadcast_to(_DIGITS - np.ceil(np.log10(scale)).astype(int), settings.shape)
    pairs = zip(settings.ravel().tolist(), decimals.ravel().tolist(), strict=True)
    short = np.reshape([round(value, places) for value, places in pairs], settings.shape)
    if space.mixture:
        *others, last = space.shares
        short[:, last] = (1 - short[:, others].sum(axis=1)).round(12)
    return np.clip(short, space.low, space.high)


def _unseen(space: ParameterSpace, settings: np.ndarray, seen: np.ndarray) -> np.ndarray:
    if not len(seen) or not len(settings):
        return settings
    return settings[KDTree(space.to_unit(seen)).query(space.to_unit(settings))[0] > 1e-6]


def _maximin(existing: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Points on the unit cube in the slices that `existing` leaves empty, pushed apart by swaps."""
    total, columns = len(existing) + count, existing.shape[1]
    taken = np.minimum(existing * total + 1e-3, total - 1).astype(int)
    slices = [
        random.choice(np.setdiff1d(np.arange(total), taken[:, column]), count, replace=False)
        for column in range(columns)
    ]
    points = np.vstack([existing, (np.column_stack(slices) + 0.5) / total])
    if count < 2 or columns < 2:
        return points[len(existing) :]

    def crowding(squared: np.ndarray) -> np.ndarray:
        return ((squared * total + 1e-12) ** -_SHARPNESS).sum(axis=-1)

    for turn in range(min(12 * count, _EFFORT // total)):
        one, column = len(existing) + turn % count, random.integers(columns)
        others = len(existing) + random.integers(count, size=_SWAP_PARTNERS)
        mine = cdist(points[[one]], points, "sqeuclidean").repeat(_SWAP_PARTNERS, axis=0)
        theirs = cdist(points[others], points, "sqeuclidean")
        for squared in (mine, theirs):  # a swap leaves the pair's own distance as it is
            squared[:, one] = squared[np.arange(_SWAP_PARTNERS), others] = np.inf
        values = points[:, column]
        shift = (values[others, None] - values) ** 2 - (values[one] - values) ** 2
        gain = crowding(mine) + crowding(theirs) - crowding(mine + shift) - crowding(theirs - shift)
        if gain.max() > 0:
            other = others[gain.argmax()]
            values[[one, other]] = values[[other, one]]
    return points[len(existing) :]


def _conditioned(
    pool: np.ndarray, existing: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """A conditioned Latin hypercube: the rows of `pool` that best give every share one run in each
    of its equally likely slices. Among equally good rows, the one farthest from the rest wins.
    """
    total, columns = len(existing) + count, np.arange(pool.shape[1])
    points = np.vstack([pool, existing])
    edges = np.quantile(pool, np.arange(1, total) / total, axis=0)
    slices = np.column_stack([np.searchsorted(edges[:, c], points[:, c]) for c in columns])
    chosen = np.r_[np.arange(count), np.arange(len(pool), len(points))]
    filled = np.zeros((total, len(columns)), dtype=int)
    np.add.at(filled, (slices[chosen], columns), 1)
    used = np.arange(len(pool)) < count
    for turn in range(min(25 * count, 10 * _EFFORT // len(pool))):
        place = turn % count
        filled[slices[chosen[place]], columns] -= 1
        used[chosen[place]] = False
        clashes = filled[slices[: len(pool)], columns].sum(axis=1) + total * len(columns) * used
        best = random.permutation(np.flatnonzero(clashes == clashes.min()))[:3]
        room = cdist(pool[best], points[np.delete(chosen, place)]).min(axis=1, initial=np.inf)
        chosen[place] = best[room.argmax()]
        filled[slices[chosen[place]], columns] += 1
        used[chosen[place]] = True
    return pool[chosen[:count]]


def _sobol(space: ParameterSpace, count: int, seed: int) -> np.ndarray:
    """The first settings of a scrambled Sobol sequence, with shares even over their simplex."""
    sequence = qmc.Sobol(len(space), rng=seed)
    if not space.mixture:
        return space.from_unit(sequence.random_base2((count - 1).bit_length())[:count])
    found = np.zeros((0, len(space)))
    room = space.low[space.shares].sum() < 1 < space.high[space.shares].sum()
    while room and len(found) < count and sequence.num_generated < 200 * count + 100_000:
        unit = sequence.random(2**14)
        settings = space.from_unit(unit)
        settings[:, space.shares] = np.column_stack(space.shares_at(unit[:, space.shares[:-1]]))
        inside = ((settings >= space.low) & (settings <= space.high)).all(axis=1)
        found = np.vstack([found, settings[inside]])
    if len(found) < count:
        raise InputError(
            f"The ranges of {', '.join(space.mixture)} leave next to no shares that sum to one. "
            "Widen them in the study."
        )
    return found[:count]
