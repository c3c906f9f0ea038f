"""Which fine runs to hold out together, and the study that is left without them."""

from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field, NonNegativeInt, PositiveFloat
from scipy.spatial import KDTree

from torchcal.core.config import Config
from torchcal.core.errors import InputError, choices
from torchcal.core.study import Study, chosen_levels

# Settings this close in the unit cube are the same one, typed with other rounding.
_SAME = 1e-5


class Plan(Config):
    """The keys of `torchcal validate` for emulators."""

    scheme: Literal["kfold", "loo", "edge", "group"]
    folds: int = Field(ge=2)
    group: str
    edge: float = Field(gt=0, lt=0.5)
    keep_twins: bool
    truths: NonNegativeInt
    noise: PositiveFloat | None


def held_out(study: Study, plan: Plan, seed: int) -> list[np.ndarray]:
    """The rows of the fine level in each fold. Repeats of one setting stay together."""
    level, unit = study.fine, study.space.to_unit(study.inputs(study.fine))
    if plan.scheme == "edge":
        outer = (np.minimum(unit, 1 - unit) < plan.edge).any(axis=1)
        if outer.all() or not outer.any():
            raise InputError(
                f"{outer.sum()} of the {len(unit)} runs in {level.source} lie within "
                f"edge={plan.edge} of a bound. Choose an edge that leaves some on either side."
            )
        return [np.flatnonzero(outer)]
    if plan.scheme == "group":
        columns = {str(column).casefold(): column for column in level.design.columns}
        if plan.group.casefold() not in columns:
            raise InputError(
                f"{level.source} has no column '{plan.group}'. Name one with group=. "
                f"{choices(plan.group, map(str, columns.values()))}"
            )
        folds = pd.factorize(level.design[columns[plan.group.casefold()]], use_na_sentinel=False)[0]
        if not folds.any():
            raise InputError(f"Every run of {level.source} is in one group. Use scheme=kfold.")
    else:
        folds = np.unique(unit, axis=0, return_inverse=True)[1]
        if plan.scheme == "kfold":
            folds = np.random.default_rng(seed).permutation(folds.max() + 1)[folds] % plan.folds
    return [np.flatnonzero(folds == fold) for fold in np.unique(folds)]


def chosen_truths(folds: list[np.ndarray], plan: Plan, seed: int) -> np.ndarray:
    """The held-out rows to calibrate against."""
    return np.random.default_rng(seed).permutation(np.concatenate(folds))[: plan.truths]


def up_to(study: Study, reality: str, *, picked: bool) -> Study:
    """The study with `reality` as its last level. Finer ones go, unless the user `picked` them."""
    names = [level.name for level in study.levels]
    (name,) = chosen_levels([reality], names, study.source)
    count = names.index(name) + 1
    if picked and count < len(names):
        raise InputError(
            f"levels= names '{names[count]}', which is finer than reality={name}. Name only "
            "coarser levels, for the emulator to learn from."
        )
    if count == 1:
        remedy = f"Try reality={names[-1]}" if names[1:] else "Add a coarser one to the study"
        raise InputError(
            f"reality={name} leaves no coarser level of {study.source} to train on. "
            f"{'Name a coarser one in levels=' if picked else remedy}, or leave out reality=."
        )
    return study.with_levels(study.levels[:count])


def without(study: Study, rows: np.ndarray, *, keep_twins: bool = False) -> Study:
    """The study without these fine runs, and without the coarse runs at their settings."""
    held = KDTree(study.space.to_unit(study.inputs(study.fine))[rows])
    levels = []
    for level in study.levels[:-1]:
        distance, _ = held.query(study.space.to_unit(study.inputs(level)), p=np.inf)
        levels.append(level.take(np.flatnonzero((distance > _SAME) | keep_twins)))
    fine = study.fine.take(np.setdiff1d(np.arange(len(study.fine)), rows))
    return study.with_levels([*levels, fine])
