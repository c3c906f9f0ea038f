"""Where to run next: the runs that most reduce the emulator's variance over a posterior."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from scipy.spatial import KDTree

from torchcal.calibration.posterior import CalibratedFlood, Posterior
from torchcal.calibration.surrogate import signature
from torchcal.core.errors import InputError
from torchcal.emulation.emulator import Emulator
from torchcal.emulation.gp.cholesky import sure_factor, whitened
from torchcal.formats.study.designs import read_design
from torchcal.formats.study.schema import read_study_file
from torchcal.formats.text import FilePath
from torchcal.projection.floods import Draws, candidates
from torchcal.simulation.designs.tables import add_runs

MOST_SUGGESTED = 200
_TARGETS = 200
# Of the runs that are listed but not yet made, so many nearest to the posterior are allowed for.
_MOST_PENDING = 1000
# The posterior may be a little off, so runs serve a region this many times as wide.
_WIDENING = 2.0


def suggest(
    emulator: Emulator,
    posterior: Posterior,
    budget: float,
    costs: Sequence[float],
    *,
    pending: Sequence[np.ndarray] | None = None,
    seed: int = 0,
) -> list[np.ndarray]:
    """New settings `(runs, parameters)` for each level, costing `budget` finest runs at most.

    Runs are picked one at a time, each for the largest fall per unit cost in the finest level's
    variance, summed over cells and over the posterior. A GP's variance does not depend on what a
    run returns, so the batch, and each level's `pending` runs, can be allowed for in advance.
    """
    if (
        isinstance(budget, bool)
        or not isinstance(budget, int | float)
        or not 1 <= budget <= MOST_SUGGESTED
    ):
        raise InputError(
            f"suggest={budget} is not a number of fine runs from 1 to {MOST_SUGGESTED}."
        )
    places, levels = _places(emulator, posterior, seed), len(costs)
    covariance, noise = _covariance(emulator, places, pending or [places[:0]] * levels)
    level = np.repeat(range(levels), len(places))
    price = covariance.new_tensor(np.array(costs, dtype=float)[level] / costs[-1])
    importance = covariance.new_tensor(emulator.scale**2)
    picks: list[int] = []
    left = float(budget)
    while len(picks) < MOST_SUGGESTED:
        variance = covariance.diagonal(0, 1, 2).clamp_min(0) + noise
        gain = importance @ (covariance[:, -len(places) :].square().sum(dim=1) / variance) / price
        gain[price > left + 1e-9] = -1
        gain[picks] = -1
        pick = int(gain.argmax())
        if gain[pick] < 0 or (gain[pick] == 0 and level[pick] < levels - 1):
            break
        picks.append(pick)
        left -= float(price[pick])
        column = covariance[:, :, pick, None] / variance[:, pick, None, None].sqrt()
        covariance -= column * column.mT
    chosen = np.array(picks, dtype=int)
    return [places[chosen[level[chosen] == each] % len(places)] for each in range(levels)]


def _places(emulator: Emulator, posterior: Posterior, seed: int) -> np.ndarray:
    """Posterior draws, spread further from their mean where the ranges leave room."""
    space, floods = emulator.space, candidates(posterior, signature(emulator), None)
    tables = [
        Draws(posterior, [f], space, None, "the emulator") for f in floods or [CalibratedFlood("")]
    ]
    draws = np.unique(np.vstack([space.matrix(t.table(10 * _TARGETS)) for t in tables]), axis=0)
    draws = np.random.default_rng(seed).permutation(draws)[:_TARGETS]
    wider = draws.mean(axis=0) + _WIDENING * (draws - draws.mean(axis=0))
    wider = np.where(space.discrete, draws, wider)
    inside = ((wider >= space.low) & (wider <= space.high)).all(axis=1, keepdims=True)
    return space.matrix(np.where(inside, wider, draws), "the posterior")


def _covariance(
    emulator: Emulator, places: np.ndarray, pending: Sequence[np.ndarray]
) -> tuple[torch.Tensor, torch.Tensor]:
    """The GP's covariance among the places at every level, and the noise that a run there has."""
    gp, unit = emulator.predictor.gp, emulator.space.to_unit
    tree, most = KDTree(unit(places)), _MOST_PENDING // gp.levels
    parts = [runs[tree.query(unit(runs))[0].argsort()[:most]] for runs in pending]
    count, parts = sum(map(len, parts)), parts + [places] * gp.levels
    settings = gp.settings.new_tensor(np.vstack(parts))
    level = gp.level.new_tensor(np.repeat(np.tile(range(gp.levels), 2), list(map(len, parts))))
    joint = emulator.predictor.covariance(settings, level, noisy=False)
    noise = gp.noise(gp.inputs(settings, level))
    factor = sure_factor(joint[:, :count, :count], noise[:, :count])
    explained = whitened(joint[:, :count, count:], factor)
    return joint[:, count:, count:] - explained.mT @ explained, noise[:, count:]


def extend_study(
    study: FilePath, emulator: Emulator, posterior: Posterior, budget: float, *, seed: int = 0
) -> pd.DataFrame:
    """Append the suggested runs to the study's design tables, and return them with their level."""
    file = read_study_file(study)
    levels = file.select(emulator.levels)
    if file.space.names != emulator.space.names:
        raise InputError(f"{file.path} has other parameters than the emulator. Give its own study.")
    if len(levels) > 1 and not all(level.cost for level in levels):
        raise InputError(
            f"{file.path} does not say what a run costs. Add 'cost' to every level, in any unit."
        )
    gp, pending = emulator.predictor.gp, []
    for index, level in enumerate(levels):
        listed = read_design(file, level).settings
        trained = KDTree(gp.space.to_unit(gp.settings[gp.rows(index)].cpu().numpy()))
        pending.append(listed[trained.query(gp.space.to_unit(listed), p=np.inf)[0] > 1e-9])
    costs = [level.cost or 1.0 for level in levels]
    return add_runs(
        file, levels, suggest(emulator, posterior, budget, costs, pending=pending, seed=seed)
    )
