"""Maximum a posteriori hyperparameters: the shared input map, then level by level."""

import torch
from torch import Tensor

from torchcal.core.errors import listing, warn
from torchcal.emulation.fit.features import fit_map
from torchcal.emulation.fit.kriging import fit_kriging
from torchcal.emulation.fit.starts import Objective, Values, best_of, fit_components, spread
from torchcal.emulation.gp.exact import Design, MultiFidelityGP
from torchcal.emulation.gp.noise import NoiseField
from torchcal.emulation.gp.predictor import Predictor

# Noise shows less in a run than the signal does, so it is fitted to this many times more runs.
_RUNS_FOR_NOISE = 4
_MOST_KNOTS = 200


def fit_hyperparameters(gp: MultiFidelityGP, design: Design, scores: Tensor, seed: int) -> None:
    """Set the GP's hyperparameters from `scores (components, runs)`."""
    fit, generator = gp.config.fit, torch.Generator().manual_seed(seed)
    if gp.config.input_map.learned:
        fit_map(gp, design, scores, generator)
    subsets = [spread(design, level, fit.runs) for level in range(gp.levels)]
    rows = torch.cat(subsets)
    if gp.fixed_trend:
        loss = fit_kriging(gp, design.take(rows), scores[:, rows], generator)
    elif fit.joint:
        loss = fit_components(gp, design.take(rows), scores[:, rows], fit.restarts, generator)
    else:
        loss = scores.new_zeros(len(scores))
        for level, rows in enumerate(subsets):
            alone = gp.part(slice(level, level + 1))
            restarts = fit.restarts if level == gp.levels - 1 else 1
            loss += fit_components(alone, design.alone(rows), scores[:, rows], restarts, generator)
            if level:
                _couple(gp.part(slice(level + 1)), design, scores, rows)
    if gp.config.noise == "varying":
        loss = _vary_noise(gp, design, scores, subsets, generator)
    failed = (~loss.isfinite()).nonzero()[:, 0] + 1
    if len(failed):
        warn(
            f"No start could be fitted for component {listing(failed.tolist())}, which keeps its "
            "starting hyperparameters. Check the emulator with 'torchcal validate'."
        )


def _vary_noise(
    gp: MultiFidelityGP,
    design: Design,
    scores: Tensor,
    subsets: list[Tensor],
    generator: torch.Generator,
) -> Tensor:
    """Give the finest level a noise field, refit everything with it, and return the losses."""
    fit, top = gp.config.fit, gp.levels - 1
    knots = design.take(spread(design, top, min(len(subsets[-1]), _MOST_KNOTS)))
    gp.noise_field = NoiseField(gp.inputs(knots).features.detach(), len(scores), gp.config.priors)
    rows = torch.cat([*subsets[:-1], spread(design, top, fit.runs and _RUNS_FOR_NOISE * fit.runs)])
    return fit_components(gp, design.take(rows), scores[:, rows], 1, generator)


def _couple(gp: MultiFidelityGP, design: Design, scores: Tensor, rows: Tensor) -> None:
    """Refit the top level, so far fitted alone, given the levels below it.

    Given those, its scores are Gaussian around `rho` times their prediction, so only a matrix of
    the top level's size is factorised. A component keeps the coupling only if it predicts
    left-out settings better with it.
    """
    top = gp.levels - 1
    lower, used = design.level < top, design.level <= top
    below = Predictor(gp.part(slice(top)), design.take(lower), scores[:, lower])
    where, targets = design.alone(rows), scores[:, rows]
    mean = below.mean(where.unit, where.raw).T
    covariance = below.covariance(where.unit, where.raw, noisy=False)
    part, rho, prior = gp.part(slice(top, None)), gp.kernel.rho.data[:, -1], gp.kernel.rho_prior
    objective = Objective(part, where)
    own = design.rows(top)
    alone = _surprise(Predictor(part, design.alone(own), scores[:, own]))

    def loss(values: Values, which: Tensor) -> Tensor:
        others = {key: value for key, value in values.items() if key != "rho"}
        slope = values["rho"][:, None]
        residual, known = (
            targets[which] - slope * mean[which],
            slope[..., None] ** 2 * covariance[which],
        )
        return objective.at(others, residual, known) - prior.log_prob(values["rho"])

    # One start leans on the levels below not at all, the other as much as regression says.
    uncoupled = {key: value.clone() for key, value in part.own().items()}
    fresh = MultiFidelityGP(gp.config, where.unit.shape[1], 1, len(scores)).to(scores.device).own()
    starts = {key: torch.stack([uncoupled[key], fresh[key]]) for key in fresh}
    regression = (targets * mean).sum(dim=1) / mean.square().sum(dim=1).clamp_min(1e-12)
    starts["rho"] = torch.stack([torch.zeros_like(rho), regression.clamp(-2, 2)])
    found, _ = best_of(loss, starts, runs=len(rows), steps=gp.config.fit.steps)
    rho.copy_(found["rho"])
    for key, value in part.own().items():
        value.copy_(found[key])
    worse = ~(_surprise(Predictor(gp, design.take(used), scores[:, used])) < alone)
    rho[worse] = 0
    for key, value in part.own().items():
        value[worse] = uncoupled[key][worse]


def _surprise(predictor: Predictor) -> Tensor:
    """Each component's mean absolute leave-one-out error."""
    return predictor.leave_one_out[0].abs().mean(dim=0)
