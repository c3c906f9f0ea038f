"""From an emulator and observations to a posterior."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr
from pyro import poutine
from torch import Tensor

from torchcal.calibration import findings
from torchcal.calibration.config import DiscrepancyConfig, sampler_config
from torchcal.calibration.errors.datum import datum_warnings
from torchcal.calibration.joint import influence
from torchcal.calibration.joint.problem import Problem
from torchcal.calibration.memory import Memory
from torchcal.calibration.model import CalibrationModel
from torchcal.calibration.outcomes import calibrated_floods, error_draws
from torchcal.calibration.posterior import CalibratedFlood, Posterior, summaries
from torchcal.calibration.samplers.chains import sample_independence, sample_metropolis, sample_nuts
from torchcal.calibration.samplers.density import Density
from torchcal.calibration.samplers.screening import idle_sites
from torchcal.calibration.samplers.smc import sample_smc
from torchcal.core.errors import held_warnings, warn
from torchcal.core.isolation import isolated
from torchcal.core.names import unclaimed

SAMPLERS: dict[str, Callable[[Density, Any], Tensor]] = {
    "smc": sample_smc,
    "nuts": sample_nuts,
    "metropolis": sample_metropolis,
    "independence": sample_independence,
}
_PRIOR_DRAWS = 4000


def posterior_of(
    problem: Problem,
    *,
    sampler: Mapping[str, Any],
    discrepancy: Mapping[str, Any],
    likelihood: str = "auto",
    seed: int = 0,
) -> Posterior:
    """Calibrate, with `sampler` and `discrepancy` as in their config groups."""
    sampling, smooth = sampler_config(sampler), DiscrepancyConfig.check(discrepancy, "discrepancy.")
    with held_warnings() as doubts:
        model = CalibrationModel(problem, smooth, likelihood, seed)
    space, before, several = problem.space, problem.draws(_PRIOR_DRAWS, seed), len(model.terms) > 1
    with isolated(seed, problem.device), torch.no_grad(), poutine.block():
        density, model.memory = Density(model), Memory(model.state)
        points = SAMPLERS[sampling.name](density, sampling)
        flat, priors = points.flatten(0, 1), Density(model.parameters)
        settings = priors.returned(flat[:, : priors.size])
        states = model.memory.recall(settings)
        model.memory = None  # it refers back to the model, which could then not be freed at once
        errors = error_draws(model, states, density.values(flat))
        sites = idle_sites(density, flat)
        idle = [each.name for each in space if model.parameters.site(each) in sites]
        floods = calibrated_floods(model, states, before)
        contributions = influence.contributions(model) if several else []
        doubts += influence.disagreements(model) if several else []
        doubts += problem.earlier.warnings(settings, floods) if problem.earlier else []
    names, after = model.space.names, settings.cpu().numpy()
    columns = dict(zip(names, after.T, strict=True))
    columns |= {unclaimed(name, names): values.cpu().numpy() for name, values in errors.items()}
    draws, after = _dataset(columns, len(points)), after[:, : len(space)]

    doubts += findings.sampling_warnings(summaries(space, draws))
    doubts += findings.bound_warnings(space, after, before, influence.unbounded(model))
    doubts += [each for group in model.groups for each in datum_warnings(group.residuals)]
    fits = [(each.fit, bool(each.error)) for each in floods if each.fit]
    for fit, erring in fits:
        doubts += findings.fit_warnings(
            fit.comparisons, discrepancy=erring, robust=not model.reduced
        )
    for doubt in doubts:
        warn(doubt)
    checks = sorted((c for fit, _ in fits for c in fit.checks), key=lambda each: each.observation)
    sentences = [
        *map(influence.contribution_sentence, contributions),
        *(c.sentence() for c in checks),
    ]
    return Posterior(
        space=space,
        draws=draws,
        prior=_dataset(dict(zip(space.names, before.T, strict=True)), 1),
        method={"sampler": sampling.name} | _method(model, floods),
        findings=findings.findings(space, after, before, idle) + sentences,
        warnings=doubts,
        fit=floods[0].fit,
        checks=[each.scores for each in checks if each.blocks > 1],
        contributions=contributions,
        floods=tuple(floods),
    )


def _method(model: CalibrationModel, floods: Sequence[CalibratedFlood]) -> dict[str, Any]:
    """The error's sizes are those of the first flood that has one."""
    method: dict[str, Any] = {"likelihood": model.kind, "discrepancy": "none"}
    if error := next((each.error for each in floods if each.error), None):
        method["discrepancy"] = error.kind
        method["discrepancy_length"] = float(f"{np.median(error.lengths):.4g}")
        method["smooth_error_sd"] = float(f"{error.depth_share * error.kernel.variance**0.5:.3g}")
    if model.problem.earlier:
        method["prior"] = model.problem.earlier.label
    return method


def _dataset(columns: Mapping[str, np.ndarray], chains: int) -> xr.Dataset:
    dims = ("chain", "draw")
    dataset = xr.Dataset({name: (dims, each.reshape(chains, -1)) for name, each in columns.items()})
    return dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in dims})
