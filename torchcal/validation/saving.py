"""What the coarse runs save: how many fine runs alone would give their error, and at what cost."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchcal.core import progress, scores
from torchcal.core.errors import InputError
from torchcal.core.level import Level
from torchcal.core.study import Study
from torchcal.emulation.emulator import Emulator

# A learning curve has so many sizes, of which the largest is at most so many times the smallest.
_SIZES, _REACH = 4, 8
# It is scored on a fifth of a level's runs, up to this many.
_MOST_SCORED = 30


@dataclass(frozen=True)
class Saving:
    """`fine_runs` with the coarse ones are worth `equivalent_runs` alone, or more if `at_least`.

    The error of one level alone falls as its runs to the power `-rate`, as measured on `level`.
    The costs are those of all the study's runs and of the equivalent ones, if every level has one.
    """

    fine_runs: int
    equivalent_runs: int
    at_least: bool
    rate: float
    level: str
    cost: float | None
    equivalent_cost: float | None

    def finding(self) -> str:
        about = "at least" if self.at_least else "about"
        worth = (
            f"Without the coarse runs, the same error would take {about} {self.equivalent_runs} "
            f"fine runs instead of {self.fine_runs}."
        )
        if self.cost is None or self.equivalent_cost is None:
            return f"{worth} Give every level a 'cost' to see what that saves."
        ratio = self.equivalent_cost / self.cost
        return (
            f"{worth} Those would cost {self.equivalent_cost:,.4g}, which is {ratio:.2g} times the "
            f"{self.cost:,.4g} of all the study's runs."
        )


def saving_of(
    study: Study, gain: float, train: Callable[[Study], Emulator], seed: int
) -> Saving | None:
    """If the coarse runs divide the error by `gain`. None if no level has the runs to tell.

    The fine runs cannot show what more of them would do, so the curve is that of the finest level
    that has more. It is followed no further than it was measured.
    """
    count = len(study.fine)
    larger = [each for each in study.levels if len(each) > count and not study.absent(each).any()]
    level = larger[-1] if larger else study.fine
    sizes, errors = _learning_curve(study, level, train, seed)
    if len(sizes) < 2:
        return None
    rate = -float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])
    if rate <= 0:
        return None
    needed, reach = np.log(gain) / rate, np.log(sizes[-1] / sizes[0])
    equivalent = round(count * float(np.exp(min(needed, reach))))
    costs = [len(each) * (each.cost or 0) for each in study.levels]
    known = all(costs)
    return Saving(
        fine_runs=count,
        equivalent_runs=equivalent,
        at_least=bool(needed > reach),
        rate=rate,
        level=level.name,
        cost=sum(costs) if known else None,
        equivalent_cost=costs[-1] * equivalent / count if known else None,
    )


def _learning_curve(
    study: Study, level: Level, train: Callable[[Study], Emulator], seed: int
) -> tuple[list[int], list[float]]:
    """Numbers of distinct runs, and the RMSE of an emulator of so many of this level alone."""
    settings = study.inputs(level)
    rows = np.random.default_rng(seed).permutation(
        np.unique(settings, axis=0, return_index=True)[1]
    )
    scored, pool = np.split(rows, [min(max(len(rows) // 5, 1), _MOST_SCORED)])
    least = max(min(len(study.fine), len(pool) // 4), len(study.space) + 2)
    if len(pool) < 2 * least:
        return [], []
    ladder = np.geomspace(least, min(_REACH * least, len(pool)), _SIZES).round().astype(int)
    runs, sizes, errors = level.take(scored).matrix(), [], []
    for size in progress.tracked("Measuring what more runs give", np.unique(ladder).tolist()):
        try:
            means = train(study.with_levels([level.take(pool[:size])])).mean(settings[scored])
        except InputError:  # so few runs may all be the same, or lack a choice
            continue
        sizes.append(size)
        errors.append(max(float(np.mean(list(map(scores.rmse, means, runs)))), 1e-300))
    return sizes, errors
