"""From an emulator and observations to a posterior."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchcal.calibration import findings
from torchcal.calibration.config import (
    ChainConfig,
    DiscrepancyConfig,
    SmcConfig,
    sampler_config,
)
from torchcal.calibration.likelihoods.best_fit import BestFit, Search
from torchcal.calibration.likelihoods.extent import Shoreline
from torchcal.calibration.likelihoods.local import LocalLikelihood
from torchcal.calibration.likelihoods.readings import ObservationModel, Readings
from torchcal.calibration.likelihoods.reduced import ReducedLikelihood
from torchcal.calibration.model import Density, calibration_model
from torchcal.calibration.posterior import Fit, Posterior, summarise
from torchcal.calibration.priors import ParameterPrior
from torchcal.calibration.samplers.chains import sample_independence, sample_metropolis, sample_nuts
from torchcal.calibration.samplers.smc import sample_smc
from torchcal.calibration.surrogate import Surrogate
from torchcal.core.errors import InputError, TorchcalWarning, choices, warn
from torchcal.core.fields import Field
from torchcal.core.observations import Extent, Marks, Measured, Observation
from torchcal.core.observing import place_field, place_marks
from torchcal.emulation.emulator import Emulator
from torchcal.simulation.designs.draws import draw_settings

_log = logging.getLogger(__name__)

LIKELIHOODS = ("auto", "local", "reduced")
_CHAINS = {
    "nuts": sample_nuts,
    "metropolis": sample_metropolis,
    "independence": sample_independence,
}
_PRIOR_DRAWS = 4000
_FIT_DRAWS = 200


def infer(
    emulator: Surrogate,
    observations: Sequence[Observation],
    *,
    sampler: Mapping[str, Any],
    discrepancy: Mapping[str, Any],
    likelihood: str = "auto",
    seed: int = 0,
) -> Posterior:
    """Calibrate, with `sampler` and `discrepancy` as in their config groups."""
    sampling, smooth = (
        sampler_config(sampler),
        DiscrepancyConfig.check(discrepancy, "discrepancy."),
    )
    likelihood = _likelihood(likelihood, emulator, observations)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TorchcalWarning)
        evidence = [_evidence(each, emulator) for each in observations]
    doubts = [str(each.message) for each in caught if each.category is TorchcalWarning]

    prior = ParameterPrior(emulator.space)
    before = draw_settings(emulator.space, _PRIOR_DRAWS, np.random.default_rng(seed))
    devices = [emulator.device] if emulator.device.type == "cuda" else []
    with torch.random.fork_rng(devices), torch.no_grad():
        torch.manual_seed(seed)
        term = _term(likelihood, emulator, evidence, smooth, prior, seed)
        density = Density(calibration_model(prior, [term], emulator.device))
        points = _sample(density, sampling)
        flat = points.flatten(0, 1)
        settings, sites = prior.settings(flat[:, : prior.size]), density.scalars(flat)
        errors = term.errors(settings, sites)
        some = slice(None, None, max(len(flat) // _FIT_DRAWS, 1))
        fit = _fit(emulator, evidence, term, settings[some], {k: v[some] for k, v in sites.items()})
    names, after = emulator.space.names, settings.cpu().numpy()
    columns = dict(zip(names, after.T, strict=True))
    for name, values in errors.items():
        columns[f"{name}_" if name in names else name] = values.cpu().numpy()
    draws = _dataset(columns, len(points))

    doubts += findings.sampling_warnings({name: summarise(draws[name].values) for name in names})
    doubts += findings.bound_warnings(emulator.space, after, before)
    doubts += findings.fit_warnings(fit.comparisons, discrepancy=term.bumps is not None)
    for doubt in doubts:
        warn(doubt)
    method: dict[str, Any] = {
        "sampler": sampling.name,
        "likelihood": likelihood,
        "discrepancy": smooth.name,
    }
    if term.bumps:
        method["discrepancy_length"] = float(f"{term.bumps.lengths[-1]:.4g}")
    return Posterior(
        space=emulator.space,
        draws=draws,
        prior=_dataset(dict(zip(names, before.T, strict=True)), 1),
        method=method,
        findings=findings.findings(emulator.space, after, before),
        warnings=doubts,
        fit=fit,
    )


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


def _evidence(observation: Observation, emulator: Surrogate) -> ObservationModel:
    if isinstance(observation, Extent):
        return Shoreline(observation, emulator)
    if isinstance(observation, Marks):
        return Readings(place_marks(observation, emulator), emulator)
    return Readings(place_field(observation, emulator), emulator)


def _term(
    likelihood: str,
    emulator: Surrogate,
    evidence: Sequence[ObservationModel],
    discrepancy: DiscrepancyConfig,
    prior: ParameterPrior,
    seed: int,
) -> LocalLikelihood | ReducedLikelihood:
    if likelihood == "reduced":
        assert isinstance(evidence[0], Readings)
        return ReducedLikelihood(emulator, evidence[0], discrepancy)
    # Least squares finds a first anchor; the likelihood built there finds a better one.
    search = Search(emulator, prior, seed)
    anchor = search.anchor(
        lambda scores: torch.stack([each.rough_fit(scores) for each in evidence]).sum(0)
    )
    anchor = search.anchor(LocalLikelihood(emulator, evidence, anchor, discrepancy).typical)
    return LocalLikelihood(emulator, evidence, anchor, discrepancy)


def _sample(density: Density, config: SmcConfig | ChainConfig) -> Tensor:
    if isinstance(config, SmcConfig):
        return sample_smc(density, config)
    return _CHAINS[config.name](density, config)


def _dataset(columns: Mapping[str, np.ndarray], chains: int) -> xr.Dataset:
    dims = ("chain", "draw")
    dataset = xr.Dataset({name: (dims, each.reshape(chains, -1)) for name, each in columns.items()})
    return dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in dims})


def _fit(
    emulator: Surrogate,
    evidence: Sequence[ObservationModel],
    term: LocalLikelihood | ReducedLikelihood,
    settings: Tensor,
    sites: Mapping[str, Tensor],
) -> Fit:
    scores = emulator.coefficient_mean(settings).cpu().numpy()
    central = int(np.square(scores - scores.mean(axis=0)).sum(axis=1).argmin())
    anchor = replace(BestFit.at(emulator, settings.roll(-central, 0)), scores=scores.mean(axis=0))
    values = emulator.to_output(emulator.latent(anchor.scores[None]))[0]
    mean = Field(values, emulator.support, name=emulator.output.name, units=emulator.output.units)
    discrepancy = None
    if term.bumps:
        heights, points = term.heights(settings, sites), emulator.support.points[emulator.varying]
        discrepancy = np.full(emulator.support.size, np.nan)
        blocks = np.array_split(points, len(points) // 8192 + 1)
        discrepancy[emulator.varying] = np.concatenate(
            [term.bumps(each) @ heights for each in blocks]
        )
    label = "logarithm" if emulator.output.transform else emulator.output.units or ""
    return Fit(mean, tuple(each.compare(anchor) for each in evidence), discrepancy, label)
