"""Searching for a GP's maximum a posteriori hyperparameters from several starts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchcal.emulation.fit.module import GPFit
from torchcal.emulation.fit.trainer import TrainerOptions
from torchcal.emulation.gp.exact import MultiFidelityGP, Values
from torchcal.emulation.gp.marginal import LogPosterior

Loss = Callable[[LogPosterior, Values, Tensor], Tensor]

# Steps that gain less log posterior than this are not worth their time.
_TOLERANCE = 0.02
# Covariance entries per evaluation, which bounds memory and keeps the work in cache.
_ENTRIES = 2**18
# The log noise variance of a noisy start: a twentieth of the targets' variance.
_NOISY = -3.0


@dataclass(frozen=True)
class Search:
    """What all fits of one emulator share: the source of their starts, and the user's options."""

    generator: torch.Generator
    trainer: TrainerOptions | None

    def scatter(self, values: Values, count: int, sd: float) -> Values:
        """`count` copies on a new first axis, all but the first moved at random."""
        starts = {}
        for key, value in values.items():
            moves = torch.randn(count, *value.shape, generator=self.generator, dtype=value.dtype)
            moves[0] = 0
            starts[key] = value + sd * moves.to(value.device)
        return starts

    def minimise(
        self,
        gp: MultiFidelityGP,
        loss: Loss,
        starts: Values,
        stage: str,
        tolerance: float = _TOLERANCE,
    ) -> tuple[Values, Tensor]:
        """The values and losses that a copy of `gp` reaches from `starts (problems, ...)`."""
        batch = gp.varying(starts)
        posterior, (problems, *shared) = LogPosterior(batch), batch.covar_module.batch_shape
        chunk = max(_ENTRIES // (math.prod(shared) * len(gp.level) ** 2), 1)
        fit = GPFit(
            batch, partial(loss, posterior), problems, stage=stage, tolerance=tolerance, chunk=chunk
        )
        losses = fit.minimise(gp.config.fit.steps, self.trainer)
        return {key: batch.get_parameter(key).data for key in starts}, losses

    def best_of(
        self, gp: MultiFidelityGP, loss: Loss, starts: Values, stage: str, **options: float
    ) -> tuple[Values, Tensor]:
        """Each component's best values and loss, from `starts (restarts, components, ...)`.

        `loss(posterior, values, components)` gets some starts, and the component of each.
        """
        components = len(gp.train_targets)
        found, losses = self.minimise(
            gp,
            lambda posterior, values, problems: loss(posterior, values, problems % components),
            {key: value.flatten(0, 1) for key, value in starts.items()},
            stage,
            **options,
        )
        best, winner = losses.reshape(-1, components).min(dim=0)
        rows = winner * components + torch.arange(components, device=winner.device)
        return {key: value[rows] for key, value in found.items()}, best

    def fit_components(
        self, gp: MultiFidelityGP, restarts: int, stage: str
    ) -> tuple[Values, Tensor]:
        """Each component's best values and loss, with the map held fixed.

        From a start with little noise, a search takes a stochastic simulator's noise for a rough
        signal. So a smooth and noisy start is added wherever the first component prefers it.
        """
        targets, starts = gp.train_targets, self.scatter(gp.own(), restarts, 0.7)
        noisy = {key: value.clone() for key, value in gp.own().items()}
        noisy["covar_module.log_lengthscale"].clamp_(min=0)
        noisy["likelihood.log_noise"].clamp_(min=_NOISY)
        pair = {key: torch.cat([starts[key][0, :1], noisy[key][:1]]) for key in noisy}
        with torch.no_grad():
            plain_loss, noisy_loss = LogPosterior(gp).loss(pair, targets[:1].expand(2, -1))
        if noisy_loss < plain_loss:
            starts = {key: torch.cat([starts[key], noisy[key][None]]) for key in noisy}
        return self.best_of(
            gp, lambda posterior, values, own: posterior.loss(values, targets[own]), starts, stage
        )


def spread(gp: MultiFidelityGP, level: int, most: int | None) -> Tensor:
    """At most `most` rows of a level: half as far apart as can be, half as they come.

    The first half shows the long range; the second has close pairs, which show roughness.
    """
    rows = gp.rows(level)
    if most is None or len(rows) <= most:
        return rows
    unit = gp.unit[rows]
    gap = torch.full_like(unit[:, 0], torch.inf)
    for _ in range(most // 2):
        pick = int(gap.argmax())
        gap = gap.minimum((unit - unit[pick]).norm(dim=1))
        gap[pick] = -1
    rest = rows[gap >= 0]
    even = torch.linspace(0, len(rest) - 1, most - most // 2, dtype=torch.float32).long()
    return torch.cat([rows[gap < 0], rest[even]]).sort().values
