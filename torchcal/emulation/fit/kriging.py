"""Classical kriging: maximum likelihood within bounds, around a least-squares trend."""

import torch
from torch import Tensor

from torchcal.emulation.fit.starts import Objective, Values, best_of, scatter
from torchcal.emulation.gp.exact import Design, MultiFidelityGP

_TOLERANCE = 1e-5
# The upper bounds: lengthscales in ranges of the design, and variances in sills of the residuals.
_RANGES = 2.0
_SILLS = 10.0


def fit_kriging(
    gp: MultiFidelityGP, design: Design, scores: Tensor, generator: torch.Generator
) -> Tensor:
    """Fit each component of `scores (components, runs)`, and return their losses.

    Each logarithm is its bound minus a square, so a search reaches a bound as it does any other
    minimum. The noise stays as it is.
    """
    terms = gp.fixed_terms(design)
    residuals = scores - scores @ torch.linalg.pinv(terms).T @ terms.T
    features, levels = gp.inputs(design).features, [design.rows(each) for each in range(gp.levels)]
    ranges = torch.stack([features[rows].amax(0) - features[rows].amin(0) for rows in levels])
    sills = torch.stack([_sill(design.unit[rows], residuals[:, rows]) for rows in levels], dim=1)
    own, objective = gp.own(), Objective(gp, design)
    bounds = {
        "kernel.log_lengthscale": (_RANGES * ranges.clamp_min(1e-6))
        .log()
        .expand(len(scores), -1, -1),
        "kernel.log_sd": 0.5 * (_SILLS * sills.clamp_min(1e-12)).log(),
    }

    def bounded(values: Values, which: Tensor) -> Values:
        below = {key: bound[which] - values[key].square() for key, bound in bounds.items()}
        return values | below | {"log_noise": own["log_noise"][which]}

    start = {key: torch.full_like(own[key], 0.9) for key in (*bounds, "kernel.rho")}
    found, loss = best_of(
        lambda values, which: objective.at(bounded(values, which), residuals[which]),
        scatter(start, gp.config.fit.restarts, 0.4, generator),
        runs=scores.shape[1],
        steps=gp.config.fit.steps,
        tolerance=_TOLERANCE,
    )
    for key, value in bounded(found, torch.arange(len(scores), device=scores.device)).items():
        own[key].copy_(value)
    return loss


def _sill(unit: Tensor, residuals: Tensor) -> Tensor:
    """The larger of each component's variance and its semivariance over the far half of pairs."""
    first, second = torch.triu_indices(len(unit), len(unit), 1, device=unit.device)
    distances = torch.pdist(unit)
    far = distances >= distances.median().nextafter(distances.max())
    semivariance = 0.5 * (residuals[:, first[far]] - residuals[:, second[far]]).square().mean(dim=1)
    return semivariance.maximum(residuals.var(dim=1))
