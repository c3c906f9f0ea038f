"""An earlier posterior as the prior of the next calibration."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchcal.calibration.errors.field import ModelError
from torchcal.calibration.posterior import CalibratedFlood
from torchcal.calibration.samplers.mixture import Mixture
from torchcal.core.errors import InputError, listing
from torchcal.core.isolation import isolated
from torchcal.core.parameters import ParameterSpace

# The effort: draws that are fitted, and the iterations and the most components of a mixture.
_MOST_DRAWS, _ITERATIONS, _MOST_COMPONENTS = 8000, 60, 64
# A component needs so many draws for each dimension.
_DRAWS_EACH = 25
# An integer that took so few values is too coarse for a density, and is treated as a category.
_FEW = 12


class EarlierPosterior:
    """A density fitted to the `draws` of some parameters of `space`, as a multiple of an even one.

    It is a mixture of Gaussians on the probit scale of the ranges, where a parameter that was not
    determined is one Gaussian. Each combination of categories has a mixture of its own. `errors`
    are the model errors that were learned with the draws, and `label` names where they are from.
    """

    def __init__(
        self,
        space: ParameterSpace,
        draws: Mapping[str, np.ndarray],
        errors: Sequence[ModelError],
        label: str,
        device: torch.device,
    ) -> None:
        self._errors, self.label = errors, label
        self._columns = [space.names.index(name) for name in draws]
        own = [space.parameters[column] for column in self._columns]
        values = np.column_stack(list(draws.values()))
        inside = (values >= space.low[self._columns]) & (values <= space.high[self._columns])
        self.draws = values[inside.all(axis=1)]
        if len(np.unique(self.draws, axis=0)) < 2 or len(self.draws) < _DRAWS_EACH * len(own):
            raise InputError(
                f"prior: only {len(self.draws)} draws of {label} lie within this calibration's "
                f"ranges of {listing(draws)}, or they are all alike. Use a study that covers "
                "them, or sample for longer."
            )
        # The last share of a mixture follows from the others.
        whole = space.mixture[-1:] if set(space.mixture) <= set(draws) else ()
        few = [
            p.choices or (p.integer and len(set(v)) <= _FEW)
            for p, v in zip(own, self.draws.T, strict=True)
        ]
        self._choices = [index for index, each in enumerate(few) if each]
        self._ordered = [(i, p) for i, p in enumerate(own) if not few[i] and p.name not in whole]
        some = torch.tensor(self.draws[:: len(self.draws) // _MOST_DRAWS + 1], device=device)
        with isolated(0, device):
            self._fit(some)
        self._lowest = self._log_density(some).quantile(0.001)

    def _fit(self, draws: Tensor) -> None:
        whole = draws.new_tensor([each.integer for _, each in self._ordered])
        scores = self._scores(draws, (torch.rand(len(draws), len(whole)).to(draws) - 0.5) * whole)
        self._all, self._count = _best_mixture(scores), len(draws)
        self._kinds: list[tuple[Tensor, int, Mixture | None]] = []
        for kind in draws[:, self._choices].unique(dim=0) if self._choices else ():
            own = scores[(draws[:, self._choices] == kind).all(dim=1)]
            enough = len(own) >= _DRAWS_EACH * scores.shape[1]
            self._kinds.append((kind, len(own), _best_mixture(own) if enough else self._all))

    def _scores(self, values: Tensor, jitter: Tensor | float = 0.0) -> Tensor:
        """The probit of each ordered parameter's place in its range."""
        values, units = values[:, [index for index, _ in self._ordered]] + jitter, []
        for column, (_, each) in zip(values.T, self._ordered, strict=True):
            low, high = each.low - each.integer / 2, each.high + each.integer / 2
            if each.prior.logged:
                column, low, high = column.log(), math.log(low), math.log(high)
            units.append((column - low) / (high - low))
        return torch.special.ndtri(torch.stack(units, 1).clamp(1e-9, 1 - 1e-9)) if units else values

    def _log_density(self, values: Tensor) -> Tensor:
        scores = self._scores(values)
        total = _height(self._all, scores)
        if self._choices:
            total = total + math.log(0.5 / self._count)  # for categories that were never drawn
        for kind, count, mixture in self._kinds:
            own = _height(mixture, scores) + math.log((count + 0.5) / self._count)
            total = own.where((values[:, self._choices] == kind).all(dim=1), total)
        return total + 0.5 * scores.square().sum(dim=1)

    def log_factor(self, settings: Tensor) -> Tensor:
        """At `(..., parameters)` of the space, up to a constant."""
        flat = settings.reshape(-1, settings.shape[-1])[:, self._columns]
        return self._log_density(flat).reshape(settings.shape[:-1])

    def warnings(self, settings: Tensor, floods: Sequence[CalibratedFlood]) -> list[str]:
        """On the new posterior, of these `settings` and `floods`."""
        warnings = []
        if self.log_factor(settings).median() < self._lowest:
            warnings.append(
                f"The observations disagree with {self.label}: they pull the parameters beyond "
                "nearly all of its draws. Check both calibrations, or list under 'own' what "
                "differs between the floods."
            )
        errors = [each.error for each in floods if each.error]
        if any(old.same_cells(new) for old in self._errors for new in errors):
            warnings.append(
                f"The model's error that lasts from flood to flood is also in {self.label}, and is "
                "counted as new, so the intervals may be too narrow. If you have the earlier "
                "observations, give all in one calibration."
            )
        return warnings

    def put_into(self, settings: np.ndarray) -> np.ndarray:
        """Draws of the priors, with the columns of these parameters drawn from this one."""
        rows, settings = np.linspace(0, len(self.draws) - 1, len(settings)), settings.copy()
        settings[:, self._columns] = self.draws[rows.astype(int)]
        return settings


def _height(mixture: Mixture | None, scores: Tensor) -> Tensor:
    return mixture.log_prob(scores) if mixture else scores.sum(dim=1)


def _best_mixture(scores: Tensor) -> Mixture | None:
    """With twice as many components for as long as the Bayesian information criterion gains."""
    (count, size), best, height = scores.shape, None, -math.inf
    components = 1
    while size and components <= min(max(count // (_DRAWS_EACH * size), 1), _MOST_COMPONENTS):
        mixture = Mixture(scores, components, _ITERATIONS)
        cost = components * (size + 1) * (size + 2) / 4 * math.log(count)
        if (found := mixture.log_prob(scores).sum().item() - cost) < height:
            break
        best, height, components = mixture, found, 2 * components
    return best
