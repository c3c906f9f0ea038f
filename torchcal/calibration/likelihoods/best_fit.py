"""The best fit, and how wrong the emulator is around it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcal.calibration.priors import ParameterPrior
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

    The emulator's error is `z @ patterns + z' * score_sd @ basis.vectors` with standard normal
    `z` and `z'`. `patterns (neighbours, varying cells)` are the weighted leave-one-out errors of
    the runs most like the fit. `score_sd (components,)` comes from the GP's own variance, which
    matters where the fit lies beyond the runs. `nearby (directions, components)` are the scores a
    small step away along each free parameter.
    """

    scores: np.ndarray
    patterns: np.ndarray
    score_sd: np.ndarray
    nearby: np.ndarray | None = None

    @classmethod
    def at(cls, emulator: Surrogate, elite: Tensor) -> "BestFit":
        """From well-fitting settings `(points, parameters)`, best first."""
        scores = emulator.coefficient_mean(elite[:1])[0].cpu().numpy()
        distance = np.linalg.norm(emulator.fine_coefficients - scores, axis=1)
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
        return cls(scores, patterns, np.sqrt(_OWN * own))


class Search:
    """Finds well-fitting settings without gradients, and remembers every point it has emulated."""

    def __init__(self, emulator: Surrogate, prior: ParameterPrior, seed: int) -> None:
        self._emulator, self._prior = emulator, prior
        sobol = torch.quasirandom.SobolEngine(prior.size, scramble=True, seed=seed)
        self._cube = sobol.draw(_FIRST_POINTS, dtype=torch.float64).to(emulator.device)
        self._scores = emulator.coefficient_mean(prior.settings(self._cube))

    def anchor(self, log_likelihood: Callable[[Tensor], Tensor]) -> BestFit:
        """Climb `log_likelihood(scores)` by differential evolution among the best points so far."""

        def height(cube: Tensor, scores: Tensor) -> Tensor:
            return log_likelihood(scores) + self._prior.log_density(self._prior.settings(cube))

        heights = height(self._cube, self._scores)
        for _ in range(_ROUNDS):
            elite = self._cube[heights.topk(_ELITE).indices]
            base, one, other = (elite[torch.randint(n, (_POINTS,))] for n in (4, _ELITE, _ELITE))
            cube = (base + torch.rand_like(base[:, :1]) * (one - other)).clamp(1e-9, 1 - 1e-9)
            scores = self._emulator.coefficient_mean(self._prior.settings(cube))
            self._cube, self._scores = (
                torch.cat([self._cube, cube]),
                torch.cat([self._scores, scores]),
            )
            heights = torch.cat([heights, height(cube, scores)])
        best = self._cube[heights.topk(_ELITE).indices]
        steps = torch.diag(_STEP * (1 - 2 * (best[0] > 0.5).to(best)))
        nearby = (
            self._emulator.coefficient_mean(self._prior.settings(best[0] + steps)).cpu().numpy()
        )
        return replace(BestFit.at(self._emulator, self._prior.settings(best)), nearby=nearby)
