"""Space-filling designs: where to run the simulator.

Every method adds settings to those that exist, so nesting levels and extending a finished design
are the same step.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any, Literal

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from torchcal.core.errors import InputError
from torchcal.core.layouts import coordinates
from torchcal.core.parameters import Parameter, ParameterSpace

Method = Literal["lhs", "sobol"]

MOST_RUNS = 100_000
_DIGITS = 7
_REPEAT = 1e-6  # settings this close in the unit cube are one, rounded
_THINNEST = 0.01  # no cloud of candidates is stretched by more than a hundred times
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
    absent: Sequence[Sequence[str]] | None = None,
) -> list[np.ndarray]:
    """Settings `(runs, parameters)` for each level, cheapest first.

    A level keeps its `existing` rows, then takes the settings of finer levels that it lacks, then
    fills the gaps until it has its number of `runs`.
    The parameters that are `absent` from a level stay at the middle of their ranges.
    """
    none = np.zeros((0, len(space)))
    levels = zip(runs, existing or [none] * len(runs), absent or [()] * len(runs), strict=True)
    finer: list[tuple[np.ndarray, np.ndarray]] = []  # each one's parameters, and its runs to follow
    designs: list[np.ndarray] = []
    for count, before, lacking in reversed(list(levels)):
        own, has = space.without(lacking), ~np.isin(space.names, lacking)
        shared = np.vstack([none, *(each for theirs, each in finer if theirs[has].all())])
        design = before[:, has]
        design = np.vstack(
            [design, _unseen(own, shared[:, has], design)[: max(count - len(design), 0)]]
        )
        more = more_settings(own, design, count - len(design), method=method, seed=seed)
        full = np.tile(space.middle, (len(design) + len(more), 1))
        full[:, has] = np.vstack([design, more])
        designs.insert(0, full)
        finer.append((has, full))
    return designs


def more_settings(
    space: ParameterSpace,
    existing: np.ndarray,
    count: int,
    *,
    method: Method = "lhs",
    seed: int = 0,
) -> np.ndarray:
    """`(count, parameters)` settings in the gaps of `existing (runs, parameters)`.

    None is a repeat, so there may be fewer if all parameters are integers or categories.
    """
    if count <= 0:
        return np.zeros((0, len(space)))
    if len(existing) + count > MOST_RUNS:
        raise InputError(
            f"A level can have at most {MOST_RUNS} runs, not {len(existing) + count}. "
            "Ask for fewer."
        )
    if method == "sobol":
        sequence = _sobol(space, 2 * len(existing) + count, seed)[len(existing) :]
        return _topped_up(space, rounded(space, sequence), existing, count, seed)
    random = np.random.default_rng([seed, len(existing)])
    free = [column for column in range(len(space)) if column not in space.shares]
    settings = np.zeros((count, len(space)))
    if free:
        settings[:, free] = _maximin(space.without(space.mixture), existing[:, free], count, random)
    if space.mixture:
        pool = _sobol(space, min(200 * count, 20_000) + 4 * count, seed + len(existing))
        shares = _conditioned(pool[:, space.shares], existing[:, space.shares], count, random)
        settings[:, space.shares] = shares
    return _topped_up(space, rounded(space, settings), existing, count, seed)


def spread_among(
    space: ParameterSpace, candidates: np.ndarray, existing: np.ndarray, count: int
) -> np.ndarray:
    """Up to `count` rows of `candidates`, each the farthest from `existing` and the earlier picks.

    Distances are in units of the candidates' own spread, so a thin cloud is covered across too.
    """
    candidates = _unseen(space, candidates, existing)
    if count <= 0 or not len(candidates):
        return candidates[:0]
    points, known = (coordinates(space, each) for each in (candidates, existing))
    spread = np.ptp(points, axis=0).clip(_THINNEST)
    points, known = points / spread, known / spread
    picks: list[int] = []
    room = KDTree(known).query(points)[0]
    while len(picks) < count and room.max() > _REPEAT:
        picks.append(int(room.argmax()))
        room = np.minimum(room, cdist(points, points[picks[-1:]])[:, 0])
    return candidates[picks]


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
    """The `settings` that are not among the `seen`, each once."""
    settings = settings[np.sort(np.unique(settings, axis=0, return_index=True)[1])]
    if not len(seen) or not len(settings):
        return settings
    return settings[KDTree(space.to_unit(seen)).query(space.to_unit(settings))[0] > _REPEAT]


def _topped_up(
    space: ParameterSpace, settings: np.ndarray, existing: np.ndarray, count: int, seed: int
) -> np.ndarray:
    """`count` of the `settings`, with others in place of the repeats that whole numbers make."""
    settings = _unseen(space, settings, existing)[:count]
    if len(settings) == count or not space.discrete.all():
        return settings
    size = 16 * (len(existing) + count)
    if np.prod(space.high - space.low + 1) <= size:
        pool = np.array(list(product(*(parameter.values for parameter in space))))
    else:
        pool = _sobol(space, size, seed)
    known, lacking = np.vstack([existing, settings]), count - len(settings)
    pool = np.random.default_rng(seed).permutation(_unseen(space, pool, known))
    if lacking * len(pool) > 100 * _EFFORT:
        return np.vstack([settings, pool[:lacking]])
    return np.vstack([settings, spread_among(space, pool, known, lacking)])


def _stratified(
    parameter: Parameter, existing: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """`count` values in random order, which make the `existing` ones as even as can be."""
    total, space = len(existing) + count, ParameterSpace((parameter,))
    if parameter.discrete and parameter.high - parameter.low < total:
        values = parameter.values
        edges = np.r_[values[0], values[1:] - 0.5, values[-1]]
        room = np.diff(np.log(edges)) if parameter.log else np.ones(len(values))
        owed = total * room / room.sum() - np.bincount(
            (existing - parameter.low).astype(int), minlength=len(values)
        )
        # Each value queues once for every run that it is owed, and the longest waits are served.
        turns = np.ceil(owed).clip(0).astype(int)
        queue = np.repeat(np.arange(len(values)), turns)
        waits = owed[queue] - (np.arange(len(queue)) - (turns.cumsum() - turns)[queue])
        served = np.lexsort((random.random(len(queue)), -waits.round(9)))[:count]
        return random.permutation(values[queue[served]])
    unit = space.to_unit(existing[:, None])[:, 0]
    if parameter.discrete and not parameter.log:
        unit = (existing - parameter.low + 0.5) / len(parameter.values)
    empty = np.setdiff1d(np.arange(total), np.minimum(unit * total + 1e-3, total - 1).astype(int))
    # Runs that share slices, as on a grid, leave more empty than there are new ones.
    empty = empty[((np.arange(count) + 0.5) * len(empty) / count).astype(int)]
    slices = random.choice(empty, count, replace=False)
    return space.from_unit((slices[:, None] + 0.5) / total)[:, 0]


def _maximin(
    space: ParameterSpace, existing: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """Settings in the slices that `existing` leaves empty, pushed apart by swaps."""
    total, columns = len(existing) + count, len(space)
    new = [_stratified(p, each, count, random) for p, each in zip(space, existing.T, strict=True)]
    settings = np.vstack([existing, np.column_stack(new)])
    if count < 2 or columns < 2:
        return settings[len(existing) :]
    points, unordered = space.to_unit(settings), space.categorical

    def gaps(rows: Any, column: Any) -> np.ndarray:
        """Squared, to every point. Choices are as far apart as their even shares of a range."""
        squared = (points[rows, column, None] - points[:, column]) ** 2
        return (squared > 0) / (space.high[column] + 1) ** 2 if unordered[column] else squared

    def distances(rows: Any) -> np.ndarray:
        ordered = cdist(points[rows][:, ~unordered], points[:, ~unordered], "sqeuclidean")
        return ordered + sum(gaps(rows, column) for column in np.flatnonzero(unordered))

    def crowding(squared: np.ndarray) -> np.ndarray:
        return ((squared * total + 1e-12) ** -_SHARPNESS).sum(axis=-1)

    for turn in range(min(12 * count, _EFFORT // total)):
        one, column = len(existing) + turn % count, random.integers(columns)
        others = len(existing) + random.integers(count, size=_SWAP_PARTNERS)
        mine = distances([one]).repeat(_SWAP_PARTNERS, axis=0)
        theirs = distances(others)
        for squared in (mine, theirs):  # a swap leaves the pair's own distance as it is
            squared[:, one] = squared[np.arange(_SWAP_PARTNERS), others] = np.inf
        shift = gaps(others, column) - gaps([one], column)
        gain = crowding(mine) + crowding(theirs) - crowding(mine + shift) - crowding(theirs - shift)
        if gain.max() > 0:
            other = others[gain.argmax()]
            for values in (points[:, column], settings[:, column]):
                values[[one, other]] = values[[other, one]]
    return settings[len(existing) :]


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
    from scipy.stats import qmc  # which takes a second to load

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
