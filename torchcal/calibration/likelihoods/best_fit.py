"""The best fit, and how wrong the emulator and the simulator may be around it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.calibration.constants import EVEN, PATTERNS
from torchcal.calibration.errors.shapes import Relief
from torchcal.calibration.samplers.density import Density
from torchcal.calibration.sites import ParameterSites
from torchcal.calibration.surrogate import Surrogate

# The effort of the search: points at first and from the prior, then rounds of points bred from
# the elite.
_FIRST_POINTS, _PRIOR_POINTS = 384, 128
_ROUNDS, _POINTS, _ELITE = 8, 96, 16
# Slopes are taken over this share of a range, which is wider than an emulator's wiggles.
_STEP = 0.01


@dataclass(frozen=True, eq=False)
class BestFit:
    """Where the error model is frozen, so that it cannot pull the posterior towards design points.

    The emulator's error is `z @ patterns` with standard normal `z`, where `patterns (neighbours,
    varying cells)` are the weighted leave-one-out errors of the runs nearby.
    `relief` has the latent output, and `shape (cells,)` the relative sd of smooth model error.
    `level (cells,)` is the squared output over its mean, for errors that grow with it.

    `cube` is the fit's place in the unit cube. `nearby (directions, components)` are the
    coefficients a small step away along each of its axes. `steps` are those steps and `offset` is
    the fit's distance from the prior's mean, both in the prior's sds, which are `prior_sd`.
    """

    coefficients: np.ndarray
    patterns: np.ndarray
    relief: Relief
    shape: np.ndarray
    level: np.ndarray
    cube: np.ndarray
    nearby: np.ndarray
    steps: np.ndarray
    offset: np.ndarray
    prior_sd: np.ndarray


class Search:
    """Finds well-fitting settings without gradients.

    `before (draws, components)` are the coefficients at draws from the prior.
    """

    def __init__(self, emulator: Surrogate, parameters: ParameterSites, seed: int) -> None:
        self._emulator, self._prior = emulator, Density(parameters)
        sobol = torch.quasirandom.SobolEngine(self._prior.size, scramble=True, seed=seed)
        even = sobol.draw(_FIRST_POINTS, dtype=torch.float64).to(emulator.device)
        drawn = self._prior.start(_PRIOR_POINTS)
        self._centre, self._spread = drawn.mean(dim=0), drawn.std(dim=0)
        self._cube = torch.cat([drawn, even])
        self._coefficients = self._emulated(self._cube)
        self.before = self._coefficients[:_PRIOR_POINTS]

    def _emulated(self, cube: Tensor) -> Tensor:
        return self._emulator.coefficient_mean(self._prior.returned(cube))

    def climb(self, log_likelihood: Callable[[Tensor], Any]) -> Tensor:
        """The best points by differential evolution on `log_likelihood(coefficients)`."""
        heights = log_likelihood(self._coefficients) + self._prior.log_prob(self._cube)
        for _ in range(_ROUNDS + 2 * self._prior.size):
            elite = self._cube[heights.topk(_ELITE).indices]
            base, one, other = (elite[torch.randint(n, (_POINTS,))] for n in (4, _ELITE, _ELITE))
            cube = (base + torch.rand_like(base[:, :1]) * (one - other)).clamp(1e-9, 1 - 1e-9)
            found = self._emulated(cube)
            self._cube = torch.cat([self._cube, cube])
            heights = torch.cat([heights, log_likelihood(found) + self._prior.log_prob(cube)])
        return self._cube[heights.topk(_ELITE).indices]

    def best_fit(self, elite: Tensor, *, shaped: bool) -> BestFit:
        """At the first of the `elite`. If `shaped`, model error follows the levels."""
        emulator, best = self._emulator, elite[0]
        steps = _STEP * (1 - 2 * (best > 0.5).to(best))
        found = self._emulated(torch.cat([best[None], best + steps.diag()])).cpu().numpy()
        settings = self._prior.returned(elite)
        lower = None if emulator.output.transform else emulator.output.lower
        damp = 2 * float(np.linalg.norm(emulator.errors)) / emulator.errors.size**0.5
        relief = Relief(emulator.support, emulator.latent(found[:1])[0], lower, damp)
        spread = self._spread
        placed = (steps / spread, (best - self._centre) / spread, spread)
        return BestFit(
            found[0],
            _patterns(emulator, settings.cpu().numpy()),
            relief,
            _shape(emulator.disagreement if shaped else None, relief),
            _relative(
                np.ones(len(relief.wet)) if emulator.output.transform else relief.values**2, relief
            ),
            best.cpu().numpy(),
            found[1:],
            *(each.cpu().numpy() for each in placed),
        )


def _patterns(emulator: Surrogate, elite: np.ndarray) -> np.ndarray:
    """The errors of the runs near the `elite` settings, weighted so that their squares average."""
    weights = emulator.neighbours(elite).mean(axis=0)
    nearest = np.argsort(-weights)[:PATTERNS]
    return emulator.errors[nearest] * np.sqrt(weights[nearest] / weights[nearest].sum())[:, None]


def _shape(disagreement: np.ndarray | None, relief: Relief) -> np.ndarray:
    """Its mean square over the flood is one."""
    if disagreement is None:
        return np.ones(relief.support.size)
    return np.sqrt(EVEN + (1 - EVEN) * _relative(np.square(disagreement, dtype=float), relief))


def _relative(squares: np.ndarray, relief: Relief) -> np.ndarray:
    """Divided by their mean over the flood."""
    flooded = squares[relief.wet]
    return np.nan_to_num(squares) / flooded.mean() if flooded.any() else np.ones(len(squares))
