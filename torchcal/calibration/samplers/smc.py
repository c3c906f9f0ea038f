"""Tempered sequential Monte Carlo, finished by importance sampling or by Markov chains."""

import math
import weakref
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchcal.calibration.config import SmcConfig
from torchcal.calibration.diagnostics import effective_size
from torchcal.calibration.samplers.density import Density
from torchcal.calibration.samplers.mover import Mover
from torchcal.calibration.samplers.particles import Particles, Path, resampled
from torchcal.core import progress
from torchcal.core.errors import InputError

# Each rise in temperature keeps this share of the particles' effective number. At 0.4, a mode five
# times narrower than its rival was lost in one run of thirty.
_KEPT = 0.5
# The correlation with their start that particles may keep at each temperature, and where
# they become draws themselves.
_MEMORY, _LAST_MEMORY = 0.28, 0.1
_MOST_TEMPERATURES = 200
# `most_steps` counts steps of so many evaluations: a jump, a random step and a stretch.
_STEP_COST = 3
# So many draws for each effective one lose little of what weights or longer paths hold.
_COPIES = 4
# A path is thinned at that size, but not below this length.
_MOST_STORED = 32
# Importance sampling is given up if, after so many draws, it yields less than Markov chains would.
_TRIAL, _YIELD = 100_000, 0.005


class Population(Particles):
    """Particles `(chains * particles, size)`. Each chain resamples only among its own."""

    def __init__(self, density: Density, chains: int, particles: int) -> None:
        super().__init__(density, chains * particles)
        # A cycle of references would keep the model's maps until the next garbage collection.
        self._chains, self.mover = chains, Mover(weakref.proxy(self))
        if not self.factors.isfinite().view(chains, -1).any(dim=1).all():
            raise InputError(
                "The posterior is zero wherever it was tried. Check the priors and ranges in the "
                "study, and the observation's units."
            )

    def temper(self, memory: float = _LAST_MEMORY) -> None:
        """Carry the particles from the prior to the posterior, and settle them to a `memory`."""
        with progress.task("Tempering", 1.0) as advance:
            for left in reversed(range(_MOST_TEMPERATURES)):
                rise = self._rise() if left else 1 - self.power
                self.keep(self._picks(rise, self.factors))
                self.mover.carry(partial(self._picks, rise))
                self.power += rise
                last = self.power > 1 - 1e-12
                self.mover.settle(memory if last else _MEMORY)
                advance(rise)
                if last:
                    break

    def _rise(self) -> float:
        """The largest step in the likelihood's power that keeps enough particles effective."""
        finite = self.factors[self.factors.isfinite()]
        rises = (1 - self.power) * torch.logspace(0, -16, 321).to(finite)
        effective = 1 / (rises[:, None] * finite).softmax(dim=1).square().sum(dim=1)
        return float(rises[(effective[:-1] < _KEPT * len(finite)).sum()])

    def _picks(self, rise: float, factors: Tensor) -> Tensor:
        """The rows that systematic resampling takes, as the power of these factors rises."""
        weights = (rise * factors).view(self._chains, -1).softmax(dim=1)
        picks = resampled(weights, weights.shape[1])
        return (picks + picks.shape[1] * torch.arange(len(picks)).to(picks)[:, None]).flatten()


def sample_smc(density: Density, config: SmcConfig) -> Tensor:
    """Temper, then draw until the effective size is reached.

    Either way that the draws are made, those that depend on each other are neighbours. Their
    autocorrelation is then in plain view, so the ordinary estimate of effective size holds.
    """
    population = Population(density, config.chains, config.particles)
    population.temper(_MEMORY)
    with progress.task("Sampling", config.ess) as advance:
        goal = _Goal(config.ess, density.bounded, advance)
        draws = _weighted(population, config, goal)
        return _walked(population, config, goal) if draws is None else draws


class _Goal:
    """The effective size that each of the first `bounded` coordinates must reach."""

    def __init__(self, size: int, bounded: int, advance: progress.Advance) -> None:
        self._size, self._sizes, self._advance = size, np.zeros(bounded), advance
        self._shown = 0.0

    def share(self, draws: Tensor) -> float:
        """How much of it is reached by the first coordinate that falls short, or else one."""
        for axis in self._sizes.argsort():
            self._sizes[axis] = size = effective_size(draws[..., axis].cpu().numpy())
            if size < self._size:
                break
        else:
            size = self._size
        self._advance(max(size - self._shown, 0))
        self._shown = max(size, self._shown)
        return size / self._size


def _weighted(population: Population, config: SmcConfig, goal: _Goal) -> Tensor | None:
    """By importance sampling, or None if a fitted mixture is too far from the posterior."""
    if not (pool := population.mover.pool()):
        return None
    budget = _budget(config)
    pool.grow(min(max(config.ess // 2, len(population)), budget))
    while True:
        count = max(min(_COPIES * config.ess, 2 * len(pool.points)) // config.chains, 10)
        draws = pool.draws(config.chains * count).unflatten(0, (config.chains, count))
        if (share := goal.share(draws)) >= 1:
            share = pool.effective_size() / config.ess
        if share >= 1 or pool.spent >= budget:
            return draws
        if pool.spent > _TRIAL and share * config.ess < _YIELD * pool.spent:
            return None
        # Aim a tenth beyond the goal. A new guide is worth its fit only for a large stage.
        growth = min(max(1.1 / share - 1, 0.15), 1)
        pool.grow(min(int(growth * pool.spent), budget - pool.spent), refit=growth > 0.3)


def _walked(population: Population, config: SmcConfig, goal: _Goal) -> Tensor:
    """By a Markov chain from each particle, listed one whole path after another."""
    population.mover.settle(_LAST_MEMORY)
    due, spent = math.ceil(config.ess / len(population)), 0.0
    path = Path(max(_MOST_STORED, _COPIES * due))
    for cost in population.mover.steps():
        path.add(population.points)
        spent += cost * len(population)
        if spent >= _budget(config):
            break
        if path.count >= due:
            if (share := goal.share(_as_chains(path, config.chains))) >= 1:
                break
            due = int(path.count * min((1 + 1 / share) / 2, 1.5))  # halfway to the goal
    return _as_chains(path, config.chains)


def _budget(config: SmcConfig) -> int:
    return _STEP_COST * config.most_steps * config.chains * config.particles


def _as_chains(path: Path, chains: int) -> Tensor:
    return torch.stack(path.kept, dim=1).reshape(chains, -1, path.kept[0].shape[1])
