"""Which runs fit the hyperparameters of a sparse GP, and which carry it."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from torchcal.core import progress
from torchcal.emulation.gp.cholesky import whitened
from torchcal.emulation.gp.exact import MultiFidelityGP
from torchcal.emulation.gp.left_out import sites, twins
from torchcal.emulation.gp.predictor import in_parts
from torchcal.emulation.gp.sparse import Conditioned, SparseFidelityGP, inducing_factor

# The first inducing runs are random, and about this many: enough to show where the errors are.
_FIRST = 250
# Each new inducing run is drawn from among so many, which must also outnumber the old ones well.
_CANDIDATES = 6
# A doubling that takes less than this share off the squared errors has met the simulator's noise.
_NEGLIGIBLE = 0.03
# Levels that the finest does not lean on get this share at most, for whoever calls the GP there.
_IDLE = 0.05
# Runs of each level over which the variance that the inducing runs leave open is averaged.
_PROBED = 200


@contextmanager
def piloted(gp: MultiFidelityGP, most: int, random: np.random.Generator) -> Iterator[None]:
    """Inside, `gp` has only `most` of its runs. Fine ones keep their twins, which show `rho`."""
    inputs, targets, finest = gp.train_inputs, gp.train_targets, gp.level.cpu() == gp.levels - 1
    every, distinct = torch.arange(len(finest)), sites(gp)[0]
    rows = _sample(gp, every, most, random)
    fine = rows[finest[rows]]
    groups = twins(gp, gp.settings[fine], gp.settings[distinct], gp.level[distinct])
    paired = distinct[list(set().union(*groups))]
    rows = _sample(gp, every, most, random, torch.cat([fine, paired[~finest[paired]]]))
    gp.set_train_data(tuple(each[rows] for each in inputs), targets[:, rows], strict=False)
    try:
        yield
    finally:
        gp.set_train_data(inputs, targets, strict=False)


@torch.no_grad()
def induce(gp: SparseFidelityGP, most: int, sizes: np.ndarray, random: np.random.Generator) -> None:
    """Give a fitted GP at most so many inducing runs, and add what they miss to its noise.

    Their number doubles until that gains nothing. The new ones are drawn in proportion to the
    errors that the old ones leave. `sizes (components,)` are the targets' units.
    """
    distinct, doublings = sites(gp)[0], max(round(np.log2(most / _FIRST)), 0)
    # What a level's error in a component costs at the finest level.
    loadings = gp.covar_module.loadings(gp.level[-1:])[..., 0]
    costs = (loadings * loadings.new_tensor(sizes)[:, None]).square()
    idle = (costs.sum(dim=0)[gp.level[distinct]] == 0).cpu()
    token = _sample(gp, distinct[idle], max(int(_IDLE * most), gp.levels), random)
    distinct = torch.cat([token, distinct[~idle]])
    before, rows = None, _sample(gp, distinct, most >> doublings, random)
    for left in progress.tracked("Choosing inducing runs", range(doublings)[::-1]):
        count, others = (most >> left) - len(rows), distinct[~torch.isin(distinct, rows)]
        if not len(others):
            break
        drawn = _sample(gp, others, _CANDIDATES * count, random)
        level, fitted = gp.level[drawn], torch.cat([rows, drawn]).sort().values
        squares = (costs[:, level] * _errors(gp, rows, fitted, drawn, random) ** 2).sum(dim=0)
        if before is not None:
            earlier = (costs[:, level] * _errors(gp, before, fitted, drawn, random) ** 2).sum(dim=0)
            now, then = _by_level(torch.stack([squares, earlier]), level, gp.levels)
            if (now >= (1 - _NEGLIGIBLE) * then).all():
                break
        # A level with few runs counts as much as one with many.
        chances = (squares.sqrt() / level.bincount()[level]).cpu().numpy()
        lots = random.exponential(size=len(drawn)) / chances.clip(1e-200)
        before, rows = rows, torch.cat([rows, drawn[lots.argsort()[:count]]])
    _carry(gp, gp.settings[rows], gp.level[rows], random)


def _errors(
    gp: SparseFidelityGP, rows: Tensor, fitted: Tensor, drawn: Tensor, random: np.random.Generator
) -> Tensor:
    """Those `(components, drawn runs)` of a GP on the `fitted` runs with these inducing `rows`."""
    trial = gp.subset(fitted)
    _carry(trial, gp.settings[rows], gp.level[rows], random)
    known, runs = Conditioned.of(trial), (gp.settings[drawn], gp.level[drawn])
    x, amounts = trial.inputs(*runs), known.amounts()
    errors = gp.train_targets[:, drawn] - trial.mean(*runs)
    for some, kernel in in_parts(trial.covar_module, len(x) * len(rows)):
        errors[some] -= (kernel.forward(x, known.x) @ amounts[some])[..., 0]
    return errors


def _carry(
    gp: SparseFidelityGP, settings: Tensor, level: Tensor, random: np.random.Generator
) -> None:
    """Set the inducing runs, and add the mean variance that they leave open to the noise.

    That is about where the sparse GP's own likelihood would put the noise.
    """
    order = level.argsort(stable=True)
    gp.inducing = settings[order], level[order]
    probed = _sample(gp, torch.arange(len(gp.level)), _PROBED * gp.levels, random)
    known, x = gp.inducing_inputs(), gp.inputs(gp.settings[probed], gp.level[probed])
    left, level = gp.covar_module.forward(x, x, diag=True), gp.level[probed]
    for some, kernel in in_parts(gp.covar_module, len(known) * max(len(x), len(known))):
        features = whitened(kernel.forward(x, known).mT, inducing_factor(kernel, known))
        left[some] -= features.square().sum(dim=1)
    noise = gp.likelihood.variance(gp.covar_module.unpack(x)[0], level)
    slack, noise = (_by_level(each, level, gp.levels) for each in (left.clamp_min(0), noise))
    gp.likelihood.log_noise += (slack / noise).log1p()


def _by_level(values: Tensor, level: Tensor, levels: int) -> Tensor:
    """The means `(components, levels)` of `(components, runs)`."""
    totals = values.new_zeros(len(values), levels).index_add_(1, level, values)
    return totals / level.bincount(minlength=levels).clamp_min(1)


def _sample(
    gp: MultiFidelityGP,
    rows: Tensor,
    most: int,
    random: np.random.Generator,
    preferred: Tensor | None = None,
) -> Tensor:
    """At most so many random `rows`, in order, shared among the levels as evenly as they allow."""
    lots, level = random.random(len(gp.level)), gp.level.cpu()
    if preferred is not None:
        lots[preferred.numpy()] -= 1
    chosen: list[Tensor] = []
    for own in sorted((rows[level[rows] == each] for each in range(gp.levels)), key=len):
        count = (most - sum(map(len, chosen))) // (gp.levels - len(chosen))
        chosen.append(own[lots[own.numpy()].argsort()[:count]])
    return torch.cat(chosen).sort().values
