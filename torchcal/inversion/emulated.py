"""Fresh runs for every epoch: settings from the priors, outputs from the emulator."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy.spatial import KDTree

from torchcal.core.errors import InputError, warn
from torchcal.emulation.basis.runs import SAME_SETTING
from torchcal.emulation.emulator import Emulator
from torchcal.emulation.fit.trainer import TrainerOptions
from torchcal.emulation.training import train_emulator
from torchcal.formats.presets import preset
from torchcal.inversion.problem import Problem
from torchcal.simulation.designs.draws import draw_settings


@dataclass(frozen=True, eq=False)
class EmulatedRuns:
    """An emulator that has not seen the held-out runs, in the network's basis.

    Its coefficients become `origin + coefficients @ turn`, so no map is ever built. `errors (runs,
    components)` are its leave-one-out errors.
    """

    emulator: Emulator
    origin: np.ndarray
    turn: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, problem: Problem, emulator: Emulator) -> "EmulatedRuns":
        columns = emulator.columns[problem.cells]
        vectors = np.zeros((len(emulator.varying), len(problem.basis)))
        vectors[columns[columns >= 0]] = problem.basis.vectors.T[columns >= 0]
        centre = emulator.latent(np.zeros((1, len(emulator.basis))))[0, problem.cells]
        turn, errors = emulator.basis.vectors @ vectors, emulator.errors @ vectors
        return cls(emulator, problem.basis.project(centre), turn, errors)

    def sample(
        self, unit: np.ndarray, draws: int, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Settings and coefficients of `draws` plausible runs for each row of `unit`, row by row.

        An emulator errs far more in some places than in others, and the network must learn to be
        less sure there. Each component's variance is the GP's, which grows away from the runs, or
        that of the leave-one-out errors nearby, if larger. Half of it is spent on independent
        components, and half on one of those errors, whose shape may look like a change of setting.
        """
        emulator, settings = self.emulator, self.emulator.space.from_unit(unit)
        mean, variance = (
            moment(torch.tensor(settings, device=emulator.device)).cpu().numpy()[:, None]
            for moment in (emulator.coefficient_mean, emulator.coefficient_variance)
        )
        weights = emulator.neighbours(settings)
        local = (weights @ np.square(self.errors @ self.turn.T))[:, None]
        white = random.standard_normal((len(unit), draws, len(self.turn)), np.float32)
        drawn = mean + np.sqrt(np.maximum(variance, local) / 2) * white
        coefficients = drawn.reshape(-1, len(self.turn)) @ self.turn
        coefficients += self.origin

        totals = weights.sum(axis=1, keepdims=True)
        chosen = np.array([random.choice(len(row), draws, p=row) for row in weights / totals])
        squares = np.square(self.errors).sum(axis=1)[chosen].clip(1e-100)
        amounts = random.normal(0, np.sqrt((variance.sum(axis=2) / squares).clip(totals) / 2))
        errors = self.errors[chosen.ravel()]
        errors *= amounts.reshape(-1, 1)
        coefficients += errors
        return unit.repeat(draws, axis=0), coefficients

    def fresh(
        self, count: int, draws: int, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """`sample` at `count` new settings from the priors."""
        space = self.emulator.space
        return self.sample(space.to_unit(draw_settings(space, count, random)), draws, random)


def emulator_for(
    problem: Problem, seed: int, device: str, folder: Path | None, trainer: TrainerOptions | None
) -> Emulator:
    """The emulator of all but the held-out runs: loaded from `folder`, or fitted and kept there."""
    if folder and folder.exists():
        try:
            return Emulator.load(folder, device=device)
        except InputError:
            warn(f"{folder} is damaged, so the emulator is fitted again.")
    study, held = problem.study, problem.unit[problem.held]
    *coarse, fine = study.levels
    # A coarse twin of a held-out run would give part of it away.
    apart = []
    for level in coarse:
        own, unit = ~study.absent(level), study.space.to_unit(study.inputs(level))
        apart.append(KDTree(held[:, own]).query(unit[:, own])[0] > SAME_SETTING)
    kept = zip([*coarse, fine], [*apart, ~problem.held], strict=True)
    training = study.with_levels([level.take(np.flatnonzero(rows)) for level, rows in kept])
    config = preset("model", "default")
    emulator = train_emulator(training, config, trainer=trainer, seed=seed, device=device)
    if folder:
        emulator.save(folder)
    return emulator
