"""How far settings are from the observations, in units of all that could be wrong."""

from dataclasses import replace

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from torchcal.calibration.errors.broad import broad_excess
from torchcal.calibration.errors.residuals import Residuals
from torchcal.calibration.errors.sizes import Sizes
from torchcal.calibration.likelihoods.groups import Group
from torchcal.calibration.likelihoods.rows import Part
from torchcal.calibration.model import CalibrationModel
from torchcal.core import linalg

_AT_A_TIME = 2048


class Implausibility:
    """The chance of so large a miss, as the number of sds at which a normal miss has that chance.

    Each group of observations is summed up by the leading patterns in which the settings `before`
    change it. Their Mahalanobis distance allows for noise, model error and the emulator's variance
    at each setting. Since that variance is judged from few runs, the distance is F-distributed.
    """

    def __init__(self, model: CalibrationModel, before: np.ndarray) -> None:
        self._model, self._datums = model, model.optimum.elite[:1, len(model.problem.space) :]
        states = model.state(self._with_datums(before))
        self._groups = [_Patterns(each, states) for each in model.groups]
        emulators = [each.emulator for each in model.problem.floods]
        self._freedom = max(min(len(e.errors) - len(e.space) - 1 for e in emulators), 2)

    def _with_datums(self, settings: np.ndarray) -> Tensor:
        datums = self._datums.expand(len(settings), -1)
        return torch.cat([datums.new_tensor(settings), datums], dim=1)

    @torch.no_grad()
    def __call__(self, settings: np.ndarray) -> np.ndarray:
        """At `(points, parameters)`."""
        batches = self._with_datums(settings).split(_AT_A_TIME)
        squares = torch.cat([self._squares(some) for some in batches])
        count = sum(each.count for each in self._groups)
        chance = stats.f.sf(squares.cpu().numpy() / count, count, self._freedom)
        return abs(special.ndtri(chance.clip(1e-300) / 2))

    def _squares(self, settings: Tensor) -> Tensor:
        model = self._model
        variances = [
            each.emulator.coefficient_variance(each.settings(model.space.names, settings))
            for each in model.problem.floods
        ]
        unknown = [0 * settings[:, len(model.problem.space) :]]
        state, variance = model.state(settings), torch.cat([*variances, *unknown], dim=1)
        return torch.stack([each.squares(state, variance) for each in self._groups]).sum(dim=0)


class _Patterns:
    """One group's patches along `count` patterns, and its dry marks."""

    def __init__(self, group: Group, states: Tensor) -> None:
        self._residuals = residuals = group.residuals
        sizes, tensor = _tolerated(residuals, group.strata), residuals.tensor
        pairs = zip(residuals.patches, residuals.rows, strict=True)
        self._design = torch.block_diag(*(tensor(p.pool @ rows.design) for p, rows in pairs))
        self._target = residuals.pooled([rows.target for rows in residuals.rows])
        covariance = residuals.covariance(sizes).mean(dim=0)
        if residuals.prior.kind == "auto" and len(covariance):
            broad = broad_excess(residuals, sizes).median(dim=0).values
            tolerated = residuals.prior.expected**2 / broad.diagonal().mean()
            covariance += broad * tolerated.clamp_max(1)
        at = tensor(residuals.optimum.state)
        with torch.enable_grad():
            slopes = torch.autograd.functional.jacobian(lambda s: self._drivers(s[None])[0], at)
        slopes = self._design @ slopes
        for term in residuals.terms:
            if term.model.datum:
                shift = slopes[:, term.columns[-1]] * float(np.ptp(term.model.datum))
                covariance += shift.outer(shift)
        weights = covariance.diagonal().rsqrt()
        runs = self._drivers(states) @ self._design.T * weights
        # Twice as many as there are parameters leave room for the bends of the response.
        most = 2 * len(residuals.optimum.steps)
        self._axes = torch.linalg.svd(runs - runs.mean(dim=0), False)[2][:most] * weights
        self._covariance, self._slopes = self._axes @ covariance @ self._axes.T, self._axes @ slopes
        self._dry = [
            (term, tensor(rows.design), tensor(rows.target), residuals.dry_variance(index, sizes))
            for index, (term, rows) in enumerate(zip(residuals.terms, residuals.dry, strict=True))
            if term.model.kind == "marks"
        ]
        self.count = len(self._axes) + sum(len(each[2]) for each in self._dry) / 2

    def _drivers(self, state: Tensor) -> Tensor:
        return torch.cat([each.drivers(state) for each in self._residuals.terms], dim=1)

    def squares(self, state: Tensor, variance: Tensor) -> Tensor:
        """The squared distance `(points,)`, given the `state` and its `variance`."""
        miss = (self._target - self._drivers(state) @ self._design.T) @ self._axes.T
        covariance = self._covariance + (self._slopes * variance[:, None]) @ self._slopes.T
        covariance += (1e-12 * covariance.diagonal(0, 1, 2)).diag_embed()
        total = (miss * linalg.solve(covariance, miss[..., None])[..., 0]).sum(dim=1)
        for term, design, limit, own in self._dry:
            above = (term.drivers(state) @ design.T - limit).clamp_min(0)
            total += (above**2 / (own + variance[:, term.columns] @ design.T**2)).sum(dim=1)
        return total


def _tolerated(residuals: Residuals, sizes: Sizes) -> Sizes:
    """The sizes that were learned, but none above that expected, or nothing could be ruled out."""
    prior = residuals.prior
    model, noise = (
        (most / each.clamp_min(1e-300)).clamp_max(1)
        for most, each in ((prior.expected, sizes.smooth), (prior.expected_noise, sizes.noise))
    )
    parts = sizes.parts.clone()
    parts[..., [Part.EVEN, Part.GROWING]] *= noise[..., None] ** 2
    parts[..., [Part.ROUGH, Part.STEEP]] *= model[:, None, None] ** 2
    return replace(sizes, smooth=sizes.smooth * model, parts=parts, emulator=sizes.emulator**0)
