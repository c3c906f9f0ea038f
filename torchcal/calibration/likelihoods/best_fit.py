"""The best fit, and how wrong the emulator is around it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.calibration.samplers.density import Density
from torchcal.calibration.sites import ParameterSites
from torchcal.calibration.surrogate import Surrogate

_FIRST_POINTS = 512
_ROUNDS = 8
_POINTS = 96
_ELITE = 16
_STEP = 1e-3
# The weight of a run's error falls by e with every so many runs that resemble the fit more.
_NEIGHBOURS = 6
_MOST_NEIGHBOURS = 24
# The share of the GP's own variance that is added to the neighbours' errors.
_OWN = 0.25
# A left-out run's variance is ordinary up to this many times the fit's.
_MOST_DOUBT = 10


@dataclass(frozen=True, eq=False)
class BestFit:
    """Where the error model is frozen, so that it cannot pull the posterior towards design points.

    The emulator's error is `z @ patterns + z' * coefficient_sd @ basis.vectors` with standard
    normal `z` and `z'`. `patterns (neighbours, varying cells)` are the weighted leave-one-out
    errors of the runs most like the fit. `coefficient_sd (components,)` comes from the GP's own
    variance, which matters where the fit lies beyond the runs. `nearby (directions, components)`
    are the coefficients a small step away along each free parameter.
    """

    coefficients: np.ndarray
    patterns: np.ndarray
    coefficient_sd: np.ndarray
    nearby: np.ndarray

    @classmethod
    def at(cls, emulator: Surrogate, elite: Tensor) -> "BestFit":
        """From well-fitting settings `(points, parameters)`, best first."""
        coefficients = emulator.coefficient_mean(elite[:1])[0].cpu().numpy()
        distance = np.linalg.norm(emulator.fine_coefficients - coefficients, axis=1)
        nearest = distance.argsort()[:_MOST_NEIGHBOURS]
        weights = np.exp(-np.arange(len(nearest)) / _NEIGHBOURS)
        own = emulator.coefficient_variance(elite).mean(dim=0).cpu().numpy()
        # A run at the edge of the design is extrapolated when it is left out, which the fit need
        # not be. Its error is scaled down to what the GP finds ordinary here.
        variances = emulator.error_variances[nearest]
        ordinary = max(_MOST_DOUBT * own.sum(), np.median(variances[:_NEIGHBOURS]))
        shares = np.divide(
            ordinary, variances, out=np.ones_like(weights), where=variances > ordinary
        )
        patterns = emulator.errors[nearest] * np.sqrt(shares * weights / weights.sum())[:, None]
        return cls(coefficients, patterns, np.sqrt(_OWN * own), coefficients[None])


class Search:
    """Finds well-fitting settings without gradients, and remembers every point it has emulated."""

    def __init__(self, emulator: Surrogate, parameters: ParameterSites, seed: int) -> None:
        self._emulator, self._prior = emulator, Density(parameters)
        sobol = torch.quasirandom.SobolEngine(self._prior.size, scramble=True, seed=seed)
        self._cube = sobol.draw(_FIRST_POINTS, dtype=torch.float64).to(emulator.device)
        self._coefficients = self._emulated(self._cube)

    def _emulated(self, cube: Tensor) -> Tensor:
        return self._emulator.coefficient_mean(self._prior.returned(cube))

    def climb(self, log_likelihood: Callable[[Tensor], Any]) -> BestFit:
        """Differential evolution on `log_likelihood(coefficients)`, from the best points so far."""
        heights = log_likelihood(self._coefficients) + self._prior.log_prob(self._cube)
        for _ in range(_ROUNDS):
            elite = self._cube[heights.topk(_ELITE).indices]
            base, one, other = (elite[torch.randint(n, (_POINTS,))] for n in (4, _ELITE, _ELITE))
            cube = (base + torch.rand_like(base[:, :1]) * (one - other)).clamp(1e-9, 1 - 1e-9)
            found = self._emulated(cube)
            self._cube = torch.cat([self._cube, cube])
            self._coefficients = torch.cat([self._coefficients, found])
            heights = torch.cat([heights, log_likelihood(found) + self._prior.log_prob(cube)])
        best = self._cube[heights.topk(_ELITE).indices]
        steps = torch.diag(_STEP * (1 - 2 * (best[0] > 0.5).to(best)))
        nearby = self._emulated(best[0] + steps).cpu().numpy()
        return replace(BestFit.at(self._emulator, self._prior.returned(best)), nearby=nearby)
