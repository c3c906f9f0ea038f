"""The one posterior, as a Pyro model."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.distributions import TorchDistribution
from torch import Tensor

from torchcal.calibration.config import DiscrepancyConfig
from torchcal.calibration.likelihoods.best_fit import Search
from torchcal.calibration.likelihoods.discrepancy import Bumps
from torchcal.calibration.likelihoods.extent import Shoreline
from torchcal.calibration.likelihoods.local import LocalLikelihood
from torchcal.calibration.likelihoods.readings import ObservationModel, Readings
from torchcal.calibration.likelihoods.reduced import ReducedLikelihood
from torchcal.calibration.sites import ParameterSites, stacked, unclaimed
from torchcal.calibration.surrogate import Surrogate
from torchcal.core.errors import InputError, choices
from torchcal.core.isolation import isolated
from torchcal.core.observations import Extent, Marks, Measured, Observation
from torchcal.emulation.emulator import Emulator

_log = logging.getLogger(__name__)

LIKELIHOODS = ("auto", "local", "reduced")
OBSERVATION_MODELS: dict[type, Callable[[Any, Surrogate], ObservationModel]] = {
    Measured: Readings.of,
    Marks: Readings.of,
    Extent: Shoreline,
}


class Likelihood(Protocol):
    """`scales` has the prior of each error scale that is sampled beside the parameters."""

    scales: dict[str, TorchDistribution]
    bumps: Bumps | None

    def __call__(self, settings: Tensor, sites: Mapping[str, Tensor]) -> Tensor:
        """The log likelihood `(points,)` at `(points, parameters)`."""

    def errors(self, settings: Tensor, sites: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Draws of the error scales, under the names and in the units that users see."""

    def heights(self, settings: Tensor, sites: Mapping[str, Tensor]) -> np.ndarray:
        """The posterior mean height of each bump."""


class CalibrationModel:
    """A Pyro model without arguments, which returns each parameter's value by name.

    It has a site for each parameter and each unknown error scale, and the factor `likelihood`. It
    broadcasts over any plates around it.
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
        self._names = emulator.space.names
        self.parameters = ParameterSites(emulator.space, emulator.device)
        with isolated(seed, emulator.device), torch.no_grad(), poutine.block():
            self.observed: list[ObservationModel] = [
                OBSERVATION_MODELS[_kind(each)](each, emulator) for each in observations
            ]
            self.likelihood = self._built(emulator, discrepancy, seed)
        self.scale_sites = {name: unclaimed(name, self._names) for name in self.likelihood.scales}

    def _built(self, emulator: Surrogate, discrepancy: DiscrepancyConfig, seed: int) -> Likelihood:
        if self.kind == "reduced":
            assert isinstance(self.observed[0], Readings)
            return ReducedLikelihood(emulator, self.observed[0], discrepancy)
        # Least squares finds a first best fit; the likelihood built there finds a better one.
        search = Search(emulator, self.parameters, seed)
        best = search.climb(lambda at: sum(each.rough_fit(at) for each in self.observed))
        best = search.climb(LocalLikelihood(emulator, self.observed, best, discrepancy).typical)
        return LocalLikelihood(emulator, self.observed, best, discrepancy)

    def __call__(self) -> dict[str, Tensor]:
        settings, priors = self.parameters(), self.likelihood.scales
        scales = [pyro.sample(site, priors[name]) for name, site in self.scale_sites.items()]
        values = stacked([*settings.unbind(-1), *(torch.as_tensor(s).to(settings) for s in scales)])
        flat, count = values.reshape(-1, values.shape[-1]), len(self._names)
        total = self.likelihood(flat[:, :count], dict(zip(priors, flat.T[count:], strict=True)))
        pyro.factor(unclaimed("likelihood", self._names), total.reshape(values.shape[:-1]))
        return dict(zip(self._names, settings.unbind(-1), strict=True))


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
        _log.info("The published likelihood takes one map or series, so the local one is used.")
    return preferred if whole else "local"
