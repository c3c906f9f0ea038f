"""From an emulator and observations to a posterior."""

from collections.abc import Callable, Mapping, Sequence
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
from torchcal.calibration.errors.checks import cross_validate
from torchcal.calibration.errors.kriging import learn_error
from torchcal.calibration.likelihoods.rows import Part
from torchcal.calibration.model import STRATA, CalibrationModel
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
        density = Density(model)
        points = SAMPLERS[sampling.name](density, sampling)
        flat, priors = points.flatten(0, 1), Density(model.parameters)
        settings = priors.returned(flat[:, : priors.size])
        distinct, repeats = settings.unique_consecutive(dim=0, return_inverse=True)
        coefficients = emulator.coefficient_mean(distinct)[repeats]
        errors = _errors(model, settings, coefficients, density.values(flat))
        residuals, sizes, learned = model.residuals, model.sizes.strata(STRATA), None
        checks = cross_validate(residuals, sizes, model.before)
        if model.discrepancy.name != "none":
            learned = learn_error(emulator, residuals, sizes, coefficients.cpu().numpy())
        comparisons = tuple(each.compare(residuals.best) for each in residuals.observed)
    names, after = emulator.space.names, settings.cpu().numpy()
    columns = dict(zip(names, after.T, strict=True))
    columns |= {unclaimed(name, names): values.cpu().numpy() for name, values in errors.items()}
    draws = _dataset(columns, len(points))

    doubts += findings.sampling_warnings({name: summarise(draws[name].values) for name in names})
    doubts += findings.bound_warnings(emulator.space, after, before, model.local.unbounded())
    doubts += findings.fit_warnings(
        comparisons, discrepancy=bool(learned), robust=not model.reduced
    )
    for doubt in doubts:
        warn(doubt)
    method: dict[str, Any] = {
        "sampler": sampling.name,
        "likelihood": model.kind,
        "discrepancy": model.discrepancy.name,
    }
    if learned:
        method["discrepancy_length"] = float(f"{np.median(learned.lengths):.4g}")
        sd = learned.depth_share * learned.kernel.variance**0.5
        method["smooth_error_sd"] = float(f"{sd:.3g}")
    output, mean = emulator.output, coefficients.mean(dim=0, keepdim=True).cpu().numpy()
    values = emulator.to_output(emulator.latent(mean))[0]
    fitted = Field(values, emulator.support, name=output.name, units=output.units)
    label = "logarithm" if output.transform else output.units or ""
    return Posterior(
        space=emulator.space,
        draws=draws,
        prior=_dataset(dict(zip(names, before.T, strict=True)), 1),
        method=method,
        findings=findings.findings(emulator.space, after, before) + [c.sentence() for c in checks],
        warnings=doubts,
        fit=Fit(fitted, comparisons, tuple(checks), label),
        checks=[each.scores for each in checks if each.blocks > 1],
        model_error=learned,
    )


def _errors(
    model: CalibrationModel, settings: Tensor, coefficients: Tensor, sites: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """A draw of the errors' sizes for each draw, under the names that users see."""
    if model.reduced:
        scales = {name: sites[site] for name, site in model.scale_sites.items()}
        return model.reduced.errors(settings, scales)
    odds = torch.cat([model.local.by_draw(some) for some in coefficients.split(2048)])
    strata = torch.multinomial(odds.softmax(dim=1), 1)[:, 0]
    sizes = model.sizes.at((strata + torch.rand_like(odds[:, 0])) / STRATA)
    errors, residuals = {}, model.residuals
    for index, each in enumerate(residuals.observed):
        if residuals.prior.unknown[index] and each.kind != "extent":
            name = "noise_sd" if len(residuals.observed) == 1 else f"noise_sd_{index + 1}"
            errors[name] = sizes.noise[:, index]
    errors["error_scale"] = sizes.emulator
    if model.discrepancy.name != "none":
        rough = (
            sizes.parts[:, 0, Part.ROUGH] + residuals.prior.steep * sizes.parts[:, 0, Part.STEEP]
        )
        errors["discrepancy_sd"] = (sizes.smooth**2 + rough).sqrt()
    return errors


def _dataset(columns: Mapping[str, np.ndarray], chains: int) -> xr.Dataset:
    dims = ("chain", "draw")
    dataset = xr.Dataset({name: (dims, each.reshape(chains, -1)) for name, each in columns.items()})
    return dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in dims})
