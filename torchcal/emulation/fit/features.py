"""Learning the input map, and keeping only as much of it as the runs pay for."""

import math

import torch
from torch import Tensor

from torchcal.emulation.fit.module import minimise
from torchcal.emulation.fit.starts import (
    ENTRIES,
    TOLERANCE,
    Objective,
    Values,
    fit_components,
    scatter,
    spread,
)
from torchcal.emulation.gp.exact import Design, MultiFidelityGP
from torchcal.emulation.gp.features import COMPONENTS

# With fewer fine runs per parameter than this, the coarse runs help to learn the map.
_ENOUGH_RUNS = 8
# Each rung of the ladder frees more weights, and is kept if it gains more than BIC asks.
# It is not tried with fewer scores per weight than this.
_SCORES_PER_WEIGHT = 4
_LADDER = (("warp",), ("warp", "mix", "bend"), ("warp", "mix", "bend", "hidden", "output"))


def fit_map(
    gp: MultiFidelityGP, design: Design, scores: Tensor, generator: torch.Generator
) -> None:
    """Set the map's weights from `scores (components, runs)`."""
    fit, parameters = gp.config.fit, design.unit.shape[1]
    rows = spread(design, gp.levels - 1, fit.runs)
    if len(rows) >= _ENOUGH_RUNS * parameters:
        part, design = gp.part(slice(-1, None), slice(COMPONENTS)), design.alone(rows)
    else:
        most = fit.runs and max(fit.runs // gp.levels, 2 * _ENOUGH_RUNS * parameters)
        rows = torch.cat([spread(design, level, most) for level in range(gp.levels)])
        part, design = gp.part(slice(None), slice(COMPONENTS)), design.take(rows)
    scores = scores[:COMPONENTS, rows]
    objective = Objective(part, design)
    weights = {name: value.data for name, value in gp.input_map.named_parameters()}
    best = float(fit_components(part, design, scores, 1, generator).sum())
    current = weights | part.own()
    freed: list[str] = []
    for rung in _LADDER:
        names = [name for name in rung if name in weights]
        free = sum(weights[name].numel() for name in names) - parameters * ("mix" in names)
        if names == freed or free * _SCORES_PER_WEIGHT > scores.numel():
            continue
        freed = names
        starts = _starts(current, names, design, scores, fit.restarts, generator)
        found, losses = minimise(
            lambda values, _: objective.at(_named(values, weights), scores),
            starts,
            steps=fit.steps,
            tolerance=TOLERANCE,
            chunk=max(ENTRIES // (scores.numel() * len(rows)), 1),
            description="Learning the input map",
        )
        winner = int(losses.argmin())
        current = current | {key: value[winner].clone() for key, value in found.items()}
        priced = float(losses[winner]) + 0.5 * free * math.log(scores.numel())
        if priced < best:
            best = priced
            for key, value in (weights | part.own()).items():
                value.copy_(current[key])


def _named(values: Values, weights: Values) -> Values:
    """The GP's names for the values; the map's weights get an axis for the components."""
    return {
        f"input_map.{key}" if key in weights else key: value[:, None] if key in weights else value
        for key, value in values.items()
    }


def _starts(
    current: Values,
    names: list[str],
    design: Design,
    scores: Tensor,
    restarts: int,
    generator: torch.Generator,
) -> Values:
    """The rung below, then that with the newly freed weights moved."""
    count = restarts if "mix" in names and "hidden" not in names else 1
    own = {key: value for key, value in current.items() if "." in key or key.startswith("log")}
    starts = scatter(own, count, 0.0, generator)
    starts |= scatter({name: current[name] for name in names}, count, 0.3, generator)
    if "hidden" in names:  # a network of zeros has no gradient
        starts["hidden"] = scatter({"hidden": current["hidden"]}, 2, 0.5, generator)["hidden"][1:]
    elif count > 1:
        starts["mix"][-1] = _aligned_mix(design, scores[0])
    return starts


def _aligned_mix(design: Design, scores: Tensor) -> Tensor:
    """The mix whose one changed feature follows the steepest direction of `scores (runs,)`."""
    fine = design.level == design.level[-1]
    slopes = torch.linalg.pinv(design.unit[fine] - design.unit[fine].mean(dim=0)) @ scores[fine]
    main = int(slopes.abs().argmax())
    mix = slopes.new_zeros(len(slopes), len(slopes))
    mix[:, main] = (slopes / slopes[main]).nan_to_num()
    return mix.fill_diagonal_(0)
