"""Which fine runs to hold out together, and the study that is left without them."""

from math import ceil
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field, NonNegativeInt, PositiveFloat
from scipy.spatial import KDTree

from torchcal.core.config import Config
from torchcal.core.errors import InputError, choices
from torchcal.core.layouts import Layout
from torchcal.core.names import spellings
from torchcal.core.study import Study, chosen_levels
from torchcal.core.workers import on_cluster

# Settings this close in the unit cube are the same one, typed with other rounding.
_SAME = 1e-5
# The planes of one parameter make this many folds at most, with no two neighbours in one.
_FOLDS_PER_PARAMETER = 3
# Values (runs times cells) that the folds share in memory: half a gigabyte.
_MOST_SHARED = 2**26


class Plan(Config):
    """The keys of `torchcal validate` for emulators."""

    scheme: Literal["auto", "kfold", "planes", "arms", "loo", "edge", "group"]
    folds: int = Field(ge=2)
    group: str
    edge: float = Field(gt=0, lt=0.5)
    keep_twins: bool
    truths: NonNegativeInt
    noise: PositiveFloat | None


def settled(study: Study, plan: Plan) -> Plan:
    """The plan with the scheme that suits the design, if it leaves that open."""
    if plan.scheme != "auto":
        return plan
    layout = Layout(study.space, study.inputs(study.fine))
    scheme = "planes" if layout.arms() is None else "arms"
    if not _whole(study, scheme):
        count = len(np.unique(study.inputs(study.fine), axis=0))
        scheme = "kfold" if count - ceil(count / plan.folds) >= len(study.space) + 2 else "loo"
    return plan.model_copy(update={"scheme": scheme})


def _whole(study: Study, scheme: str) -> list[np.ndarray]:
    """The rows of each arm, or of planes, as far as they leave enough runs to train on.

    Inner planes test what a new setting asks for, a value between those that were run. Outer ones
    would test extrapolation, so they serve only for a parameter with two values.
    """
    layout, groups = Layout(study.space, study.inputs(study.fine)), []
    if scheme == "planes":
        for column in np.flatnonzero(layout.gridded()):
            values = layout.labels[:, column]
            shared = np.flatnonzero(np.bincount(values) > 1)
            planes = shared[1:-1] if len(shared) > 2 else shared
            starts = range(min(len(planes), _FOLDS_PER_PARAMETER))
            groups += [np.isin(values, planes[first::_FOLDS_PER_PARAMETER]) for first in starts]
    elif (arms := layout.arms()) is not None:
        # Nothing can be said of a choice that was never run.
        groups = [arms == c for c in np.unique(arms[arms >= 0]) if not study.space.categorical[c]]
    folds = [np.flatnonzero(group[layout.index]) for group in groups]
    return [rows for rows in folds if _trainable(without(study, rows))]


def _trainable(study: Study) -> bool:
    return all(
        len(np.unique(study.inputs(level), axis=0)) >= len(study.space) + 2
        for level in study.levels
    )


def held_out(study: Study, plan: Plan, seed: int) -> list[np.ndarray]:
    """The rows of the fine level in each fold. Repeats of one setting stay together.

    Planes cross, so a row may be in several folds.
    """
    plan = settled(study, plan)
    level, unit = study.fine, study.space.to_unit(study.inputs(study.fine))
    if plan.scheme in ("planes", "arms"):
        if not (whole := _whole(study, plan.scheme)):
            raise InputError(
                f"{level.source} has no {plan.scheme} that leave enough runs to train on when they "
                "are held out. Use scheme=kfold."
            )
        return whole
    if plan.scheme == "edge":
        outer = (np.minimum(unit, 1 - unit) < plan.edge)[:, ~study.space.categorical].any(axis=1)
        if outer.all() or not outer.any():
            raise InputError(
                f"{outer.sum()} of the {len(unit)} runs in {level.source} lie within "
                f"edge={plan.edge} of a bound. Choose an edge that leaves some on either side."
            )
        return [np.flatnonzero(outer)]
    if plan.scheme == "group":
        if not (found := spellings(plan.group, level.design.columns)):
            raise InputError(
                f"{level.source} has no column '{plan.group}'. Name one with group=. "
                f"{choices(plan.group, map(str, level.design.columns))}"
            )
        folds = pd.factorize(level.design[found[0]], use_na_sentinel=False)[0]
        if not folds.any():
            raise InputError(f"Every run of {level.source} is in one group. Use scheme=kfold.")
    else:
        distinct, folds = np.unique(unit, axis=0, return_inverse=True)
        if plan.scheme == "kfold":  # the runs of each choice are dealt out over all folds
            shuffled = np.random.default_rng(seed).permutation(len(distinct))
            order = np.lexsort((shuffled, *distinct[:, study.space.categorical].T))
            folds = order.argsort()[folds] % plan.folds
    return [np.flatnonzero(folds == fold) for fold in np.unique(folds)]


def is_small(study: Study) -> bool:
    """Whether all runs fit in memory, with every time of those that have several."""
    return sum(len(level) * level.field(0).values.size for level in study.levels) <= _MOST_SHARED


def for_folds(study: Study) -> Study:
    """The study with its runs in memory, unless they are many, or a cluster reads them."""
    if on_cluster() or not is_small(study):
        return study
    return study.with_levels([level.cached() for level in study.levels])


def chosen_truths(folds: list[np.ndarray], plan: Plan, seed: int) -> np.ndarray:
    """The held-out rows to calibrate against."""
    return np.random.default_rng(seed).permutation(pd.unique(np.concatenate(folds)))[: plan.truths]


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
    """The study without these fine runs, and without the coarse runs at their settings.

    A level that lacks parameters is compared in the others, and keeps what a fine run still shares.
    """
    unit, levels = study.space.to_unit(study.inputs(study.fine)), []
    for level in study.levels[:-1]:
        has = ~study.absent(level)
        own = study.space.to_unit(study.inputs(level))[:, has]
        held, others = (
            KDTree(each[:, has]).query(own, p=np.inf)[0] <= _SAME
            for each in (unit[rows], np.delete(unit, rows, axis=0))
        )
        levels.append(level.take(np.flatnonzero(~held | keep_twins | (others & ~has.all()))))
    fine = study.fine.take(np.setdiff1d(np.arange(len(study.fine)), rows))
    return study.with_levels([*levels, fine])
