"""The search for the settings that fit best."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.calibration.samplers.density import Density
from torchcal.calibration.sites import ParameterSites

# The effort of the search: points at first and from the prior, then rounds of points bred from
# the elite.
_FIRST_POINTS, _PRIOR_POINTS = 384, 128
_ROUNDS, _POINTS, _ELITE = 8, 96, 16
# Slopes are taken over this share of a range, which is wider than an emulator's wiggles.
_STEP = 0.01


@dataclass(frozen=True, eq=False)
class Optimum:
    """The `state` at the first of the `elite (points, parameters)`, and its slopes.

    `nearby (directions, states)` is the state a small step away along each axis of the unit cube,
    and then at other values of the integers and categories. `steps` are those steps and `offset`
    is the fit's distance from the prior's mean, both in the prior's sds. `cube` is the fit's place
    in the cube, and `prior_sd` the prior's sds there.
    """

    elite: Tensor
    state: np.ndarray
    nearby: np.ndarray
    steps: np.ndarray
    offset: np.ndarray
    cube: np.ndarray
    prior_sd: np.ndarray


class Search:
    """Finds well-fitting settings without gradients.

    `emulate` maps settings `(points, parameters)` to what the observations depend on, the *state*.
    """

    def __init__(
        self, emulate: Callable[[Tensor], Tensor], parameters: ParameterSites, seed: int
    ) -> None:
        self._emulate, self._prior, self._space = emulate, Density(parameters), parameters.space
        drawn = self._prior.start(_PRIOR_POINTS)
        sobol = torch.quasirandom.SobolEngine(self._prior.size, scramble=True, seed=seed)
        self._cube = torch.cat([drawn, sobol.draw(_FIRST_POINTS, dtype=torch.float64).to(drawn)])
        self._centre, self._spread = drawn.mean(dim=0), drawn.std(dim=0)
        self._sds = self._prior.returned(drawn).std(dim=0)

    def climb(self, log_likelihood: Callable[[Tensor], Any]) -> Optimum:
        """By differential evolution on `log_likelihood(state)`."""

        def height(cube: Tensor) -> Tensor:
            state = self._emulate(self._prior.returned(cube))
            return log_likelihood(state) + self._prior.log_prob(cube)

        points, heights = self._cube, height(self._cube)
        for _ in range(_ROUNDS + 2 * self._prior.size):
            elite = points[heights.topk(_ELITE).indices]
            base, one, other = (elite[torch.randint(n, (_POINTS,))] for n in (4, _ELITE, _ELITE))
            cube = (base + torch.rand_like(base[:, :1]) * (one - other)).clamp(1e-9, 1 - 1e-9)
            points, heights = torch.cat([points, cube]), torch.cat([heights, height(cube)])
        return self._optimum(points[heights.topk(_ELITE).indices])

    def _optimum(self, elite: Tensor) -> Optimum:
        best, settings = elite[0], self._prior.returned(elite)
        steps = _STEP * (1 - 2 * (best > 0.5).to(best))
        nearby = self._prior.returned(best + steps.diag())
        nearby = settings[0].where(nearby.new_tensor(self._space.discrete).bool(), nearby)
        others, strides = self._other_values(settings[0])
        found = self._emulate(torch.cat([settings[:1], nearby, *others])).cpu().numpy()
        taken, offset = (
            (each / self._spread).cpu().numpy() for each in (steps, best - self._centre)
        )
        return Optimum(
            settings,
            found[0],
            found[1:],
            np.r_[taken, strides],
            np.pad(offset, (0, len(strides))),
            best.cpu().numpy(),
            self._spread.cpu().numpy(),
        )

    def _other_values(self, setting: Tensor) -> tuple[list[Tensor], list[float]]:
        """Settings with the next integer or each other category, and how many sds away they are."""
        others, strides = [], []
        for column in np.flatnonzero(self._space.discrete):
            parameter, own = self._space.parameters[column], setting[column].item()
            values, sd = np.setdiff1d(parameter.values, own), 0.5
            if parameter.integer:
                values = values[[abs(values - own).argmin()]]
                sd = max(self._sds[column].item(), sd)
            for value in values:
                others.append(setting[None].clone())
                others[-1][0, column] = value
                strides.append(1 / sd)
        return others, strides
