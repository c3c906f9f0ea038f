"""From an emulator and observations to a posterior."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from pyro import poutine
from torch import Tensor

from torchcal.calibration import findings
from torchcal.calibration.config import (
    DiscrepancyConfig,
    sampler_config,
)
from torchcal.calibration.likelihoods.best_fit import BestFit
from torchcal.calibration.model import CalibrationModel
from torchcal.calibration.posterior import Fit, Posterior, summarise
from torchcal.calibration.samplers.chains import sample_independence, sample_metropolis, sample_nuts
from torchcal.calibration.samplers.density import Density
from torchcal.calibration.samplers.smc import sample_smc
from torchcal.calibration.sites import unclaimed
from torchcal.calibration.surrogate import Surrogate
from torchcal.core.errors import held_warnings, warn
from torchcal.core.fields import Field
from torchcal.core.isolation import isolated
from torchcal.core.observations import Observation
from torchcal.simulation.designs.draws import draw_settings

SAMPLERS: dict[str, Callable[[Density, Any], Tensor]] = {
    "smc": sample_smc,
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
    sampling, smooth = sampler_config(sampler), DiscrepancyConfig.check(discrepancy, "discrepancy.")
    with held_warnings() as doubts:
        model = CalibrationModel(emulator, observations, smooth, likelihood, seed)
    before = draw_settings(emulator.space, _PRIOR_DRAWS, np.random.default_rng(seed))
    with isolated(seed, emulator.device), torch.no_grad(), poutine.block():
        density, priors = Density(model), Density(model.parameters)
        points = SAMPLERS[sampling.name](density, sampling)
        flat = points.flatten(0, 1)
        settings, sites = priors.returned(flat[:, : priors.size]), density.values(flat)
        scales = {name: sites[site] for name, site in model.scale_sites.items()}
        errors = model.likelihood.errors(settings, scales)
        some = slice(None, None, max(len(flat) // _FIT_DRAWS, 1))
        fit = _fit(emulator, model, settings[some], {k: v[some] for k, v in scales.items()})
    names, after, term = emulator.space.names, settings.cpu().numpy(), model.likelihood
    columns = dict(zip(names, after.T, strict=True))
    columns |= {unclaimed(name, names): values.cpu().numpy() for name, values in errors.items()}
    draws = _dataset(columns, len(points))

    doubts += findings.sampling_warnings({name: summarise(draws[name].values) for name in names})
    doubts += findings.bound_warnings(emulator.space, after, before)
    doubts += findings.fit_warnings(fit.comparisons, discrepancy=term.bumps is not None)
    for doubt in doubts:
        warn(doubt)
    method: dict[str, Any] = {
        "sampler": sampling.name,
        "likelihood": model.kind,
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


def _dataset(columns: Mapping[str, np.ndarray], chains: int) -> xr.Dataset:
    dims = ("chain", "draw")
    dataset = xr.Dataset({name: (dims, each.reshape(chains, -1)) for name, each in columns.items()})
    return dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in dims})


def _fit(
    emulator: Surrogate,
    model: CalibrationModel,
    settings: Tensor,
    sites: Mapping[str, Tensor],
) -> Fit:
    coefficients = emulator.coefficient_mean(settings).cpu().numpy()
    central = int(np.square(coefficients - coefficients.mean(axis=0)).sum(axis=1).argmin())
    best = replace(
        BestFit.at(emulator, settings.roll(-central, 0)), coefficients=coefficients.mean(axis=0)
    )
    values = emulator.to_output(emulator.latent(best.coefficients[None]))[0]
    mean = Field(values, emulator.support, name=emulator.output.name, units=emulator.output.units)
    discrepancy, term = None, model.likelihood
    if term.bumps:
        heights, points = term.heights(settings, sites), emulator.support.points[emulator.varying]
        discrepancy = np.full(emulator.support.size, np.nan)
        blocks = np.array_split(points, len(points) // 8192 + 1)
        discrepancy[emulator.varying] = np.concatenate(
            [term.bumps(each) @ heights for each in blocks]
        )
    label = "logarithm" if emulator.output.transform else emulator.output.units or ""
    return Fit(mean, tuple(each.compare(best) for each in model.observed), discrepancy, label)
