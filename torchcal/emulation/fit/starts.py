"""Searching for a GP's maximum a posteriori hyperparameters from several starts."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.func import functional_call

from torchcal.emulation.fit.module import minimise
from torchcal.emulation.gp.exact import Design, MultiFidelityGP

Values = dict[str, Tensor]

# Steps that gain less log posterior than this are not worth their time.
TOLERANCE = 0.02
# Covariance entries per evaluation, which bounds memory and keeps the work in cache.
ENTRIES = 2**18
# The log noise variance of a noisy start: a twentieth of the scores' variance.
_NOISY = -3.0


class Objective(torch.nn.Module):
    """Minus a GP's log posterior, summed over all batch axes but the first."""

    def __init__(self, gp: MultiFidelityGP, design: Design) -> None:
        super().__init__()
        self.gp, self.design = gp, design

    def forward(self, scores: Tensor, known: Tensor | None) -> Tensor:
        marginal = self.gp.log_marginal(self.design, scores, known)
        if self.gp.noise_field is not None:
            fine = self.design.rows(self.gp.levels - 1)
            marginal = marginal + self.gp.noise_field.log_volume(len(fine))
        prior = 0 if self.gp.fixed_trend else self.gp.log_prior()
        return -marginal.reshape(len(marginal), -1).sum(dim=1) - prior

    def at(self, values: Values, scores: Tensor, known: Tensor | None = None) -> Tensor:
        """With `values` in place of the GP's hyperparameters; the map's default to its own."""
        named = self.gp.input_map.named_parameters(prefix="input_map")
        values = {name: value.data[None] for name, value in named} | values
        return functional_call(self, {f"gp.{key}": values[key] for key in values}, (scores, known))


def scatter(values: Values, count: int, sd: float, generator: torch.Generator) -> Values:
    """`count` copies on a new first axis, all but the first moved at random."""
    starts = {}
    for key, value in values.items():
        moves = sd * torch.randn(count, *value.shape, generator=generator, dtype=value.dtype)
        moves[0] = 0
        starts[key] = value + moves.to(value.device)
    return starts


def best_of(
    loss: Callable[[Values, Tensor], Tensor],
    starts: Values,
    *,
    runs: int,
    steps: int,
    tolerance: float = TOLERANCE,
) -> tuple[Values, Tensor]:
    """Each component's best values and loss, from `starts (restarts, components, ...)`.

    `loss(values, components)` gets some starts, and the component that each belongs to.
    """
    restarts, components = next(iter(starts.values())).shape[:2]
    found, losses = minimise(
        lambda values, problems: loss(values, problems % components),
        {key: value.flatten(0, 1) for key, value in starts.items()},
        steps=steps,
        tolerance=tolerance,
        chunk=max(ENTRIES // runs**2, 1),
        description="Fitting components",
    )
    best, winner = losses.reshape(restarts, components).min(dim=0)
    rows = winner * components + torch.arange(components, device=winner.device)
    return {key: value[rows] for key, value in found.items()}, best


def fit_components(
    gp: MultiFidelityGP, design: Design, scores: Tensor, restarts: int, generator: torch.Generator
) -> Tensor:
    """Fit each component on its own with the map held fixed, and return their losses.

    From a start with little noise, a search takes a stochastic simulator's noise for a rough
    signal. So a smooth and noisy start is added wherever the first component prefers it.
    """
    objective, starts = Objective(gp, design), scatter(gp.own(), restarts, 0.7, generator)
    noisy = {key: value.clone() for key, value in gp.own().items()}
    noisy["kernel.log_lengthscale"].clamp_(min=0)
    noisy["log_noise"].clamp_(min=_NOISY)
    pair = {key: torch.cat([starts[key][0, :1], noisy[key][:1]]) for key in noisy}
    with torch.no_grad():
        plain_loss, noisy_loss = objective.at(pair, scores[:1].expand(2, -1))
    if noisy_loss < plain_loss:
        starts = {key: torch.cat([starts[key], noisy[key][None]]) for key in noisy}
    found, loss = best_of(
        lambda values, which: objective.at(values, scores[which]),
        starts,
        runs=scores.shape[1],
        steps=gp.config.fit.steps,
    )
    for key, value in gp.own().items():
        value.copy_(found[key])
    return loss


def spread(design: Design, level: int, most: int | None) -> Tensor:
    """At most `most` rows of a level: half as far apart as can be, half as they come.

    The first half shows the long range; the second has close pairs, which show roughness.
    """
    rows = design.rows(level)
    if most is None or len(rows) <= most:
        return rows
    unit = design.unit[rows]
    gap = torch.full_like(unit[:, 0], torch.inf)
    for _ in range(most // 2):
        pick = int(gap.argmax())
        gap = gap.minimum((unit - unit[pick]).norm(dim=1))
        gap[pick] = -1
    rest = rows[gap >= 0]
    even = torch.linspace(0, len(rest) - 1, most - most // 2).long()
    return torch.cat([rows[gap < 0], rest[even]]).sort().values
