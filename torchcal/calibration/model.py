"""The one posterior, as a Pyro model."""

from collections.abc import Callable, Sequence
from typing import Any

import pyro
import torch
from pyro import poutine
from torch import Tensor

from torchcal.calibration.config import DiscrepancyConfig
from torchcal.calibration.errors.estimation import size_posterior
from torchcal.calibration.errors.residuals import Residuals
from torchcal.calibration.likelihoods.best_fit import Search
from torchcal.calibration.likelihoods.extent import Shoreline
from torchcal.calibration.likelihoods.local import LocalLikelihood
from torchcal.calibration.likelihoods.readings import Readings
from torchcal.calibration.likelihoods.reduced import ReducedLikelihood
from torchcal.calibration.likelihoods.rows import ObservationModel
from torchcal.calibration.sites import ParameterSites, stacked, unclaimed
from torchcal.calibration.surrogate import Surrogate
from torchcal.core.errors import InputError, choices, note
from torchcal.core.isolation import isolated
from torchcal.core.observations import Extent, Marks, Measured, Observation
from torchcal.emulation.emulator import Emulator

# The likelihood is a mixture over so many draws of the errors' sizes.
STRATA = 32
LIKELIHOODS = ("auto", "local", "reduced")
OBSERVATION_MODELS: dict[type, Callable[[Any, Surrogate], ObservationModel]] = {
    Measured: Readings,
    Marks: Readings,
    Extent: Shoreline,
}


class CalibrationModel:
    """A Pyro model without arguments, which returns each parameter's value by name.

    It has a site for each parameter and the factor `likelihood`, and broadcasts over any plates
    around it. The `local` likelihood sums over the `sizes` of its errors; the `reduced` one samples
    its own at the `scale_sites`.
    """

    def __init__(
        self,
        emulator: Surrogate,
        observations: Sequence[Observation],
        discrepancy: DiscrepancyConfig,
        likelihood: str = "auto",
        seed: int = 0,
    ) -> None:
        self.kind = _likelihood(likelihood, emulator, observations)
        self.discrepancy = _discrepancy(discrepancy, self.kind, emulator)
        self._emulator, self._names = emulator, emulator.space.names
        self.parameters = ParameterSites(emulator.space, emulator.device)
        with isolated(seed, emulator.device), torch.no_grad(), poutine.block():
            observed = [OBSERVATION_MODELS[_kind(each)](each, emulator) for each in observations]
            search = Search(emulator, self.parameters, seed)
            cube = search.climb(lambda at: sum(each.rough_fit(at) for each in observed))
            best = search.best_fit(cube, shaped=self.discrepancy.name == "auto")
            self.residuals = Residuals(emulator, observed, best, self.discrepancy)
            self.sizes = size_posterior(self.residuals)
            self.local = LocalLikelihood(self.residuals, self.sizes.strata(STRATA))
            self.before, self.reduced = search.before, None
            if self.kind == "reduced":
                assert isinstance(observed[0], Readings)
                self.reduced = ReducedLikelihood(emulator, observed[0], self.discrepancy)
        self._scales = self.reduced.scales if self.reduced else {}
        self.scale_sites = {name: unclaimed(name, self._names) for name in self._scales}

    def __call__(self) -> dict[str, Tensor]:
        settings = self.parameters()
        scales = [pyro.sample(site, self._scales[name]) for name, site in self.scale_sites.items()]
        values = stacked([*settings.unbind(-1), *(torch.as_tensor(s).to(settings) for s in scales)])
        flat, count = values.reshape(-1, values.shape[-1]), len(self._names)
        if self.reduced:
            total = self.reduced(
                flat[:, :count], dict(zip(self._scales, flat.T[count:], strict=True))
            )
        else:
            total = self.local(self._emulator.coefficient_mean(flat))
        pyro.factor(unclaimed("likelihood", self._names), total.reshape(values.shape[:-1]))
        return dict(zip(self._names, settings.unbind(-1), strict=True))


def _discrepancy(config: DiscrepancyConfig, kind: str, emulator: Surrogate) -> DiscrepancyConfig:
    """`auto` leaves the published likelihood as it is, and one number has no residual to go by."""
    if config.name == "auto" and (kind == "reduced" or emulator.support.size == 1):
        return config.model_copy(update={"name": "smooth" if config.sd else "none"})
    return config


def _kind(observation: Observation) -> type:
    return next(kind for kind in OBSERVATION_MODELS if isinstance(observation, kind))


def _likelihood(name: str, emulator: Surrogate, observations: Sequence[Observation]) -> str:
    if name not in LIKELIHOODS:
        raise InputError(f"Unknown likelihood '{name}'. {choices(name, LIKELIHOODS)}")
    if not observations:
        raise InputError("There is nothing to calibrate against. Give at least one observation.")
    whole = len(observations) == 1 and isinstance(observations[0], Measured)
    if name == "reduced" and not whole:
        raise InputError(
            "likelihood=reduced takes one map, series or number. Use likelihood=local for marks, "
            "extents and several observations."
        )
    if name != "auto":
        return name
    preferred = emulator.config.likelihood if isinstance(emulator, Emulator) else "local"
    if preferred == "reduced" and not whole:
        note("The published likelihood takes one map or series, so the local one is used.")
    return preferred if whole else "local"
