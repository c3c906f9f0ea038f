"""Effects that a design cannot show, so that neither a fit nor a left-out run reveals them.

One-at-a-time runs are the same whatever two parameters do together, and runs with two parameters
tied are the same whichever of them acts. A random polynomial stands in for the simulator: where the
runs leave it far less certain than any one of them left out, they are blind.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchcal.emulation.gp.exact import MultiFidelityGP

# Variances, as shares of the output's. Any one parameter may do as much as all are seen to do,
# since tied ones can cancel. Interactions or bends are 40%, and 1% is beyond a quadratic.
SLOPE = 1.0
_SECOND_ORDER = 0.4
_BEYOND = 0.01
# On scattered designs the mean variance at new settings is below that of left-out runs.
_MARGIN = 4.0
# The sd of an even spread over the unit range.
EVEN_SD = 12**-0.5
_MOST_RUNS = 400
_PROBES = 256

Covariance = Callable[[Tensor, Tensor], Tensor]


def probes(gp: MultiFidelityGP) -> Tensor:
    """Settings spread evenly over the space, the same in whatever order its choices are listed."""
    space = gp.space
    cube = torch.quasirandom.SobolEngine(len(space), scramble=True, seed=0).draw(_PROBES)
    settings = space.from_unit(cube.double().numpy())
    for index in np.flatnonzero(space.categorical):
        order = np.argsort(space.parameters[index].choices)
        settings[:, index] = order[settings[:, index].astype(int)]
    if space.shares:
        sticks = cube[:, space.shares[:-1]].double().numpy()
        settings[:, space.shares] = np.transpose(space.shares_at(sticks))
        allowed = ((settings >= space.low) & (settings <= space.high)).all(axis=1)
        if not allowed.any():
            return gp.settings
        settings = settings[allowed]
    return gp.settings.new_tensor(settings)


def confounded(gp: MultiFidelityGP, level: int) -> bool:
    """Whether a level's runs are blind even to other combinations of their own values."""
    runs, random = gp.settings[gp.rows(level)], torch.Generator().manual_seed(0)
    rows = torch.randint(len(runs), (_PROBES, runs.shape[1]), generator=random).to(runs.device)
    rows[:, gp.shares] = rows[:, gp.shares[:1]]
    return bool(blind_spots(gp, level, runs.gather(0, rows)))


def blind_spots(gp: MultiFidelityGP, level: int, among: Tensor) -> list[Callable[[Tensor], Tensor]]:
    """Functions from `embedded` settings to a variance `(points,)`, if blind `among` settings."""
    runs, columns = gp.unit[gp.rows(level)], gp.varied[level]
    rows = torch.randperm(len(runs), generator=torch.Generator().manual_seed(0))[:_MOST_RUNS]
    new = gp.embedded(among)
    spots = (_Spot(kernel, columns, runs[rows], new) for kernel in (_interactions, _bends))
    return [spot for spot in spots if spot.share > 0]


def _interactions(first: Tensor, second: Tensor) -> Tensor:
    """Of the products of two parameters, `(..., runs of first, runs of second)`."""
    count = first.shape[-1]
    pairs = (first @ second.mT).square() - first.square() @ second.square().mT
    return pairs / max(count * (count - 1), 1)


def _bends(first: Tensor, second: Tensor) -> Tensor:
    """Of the squares, which have a mean of one and a variance of 0.8."""
    return (first.square() - 1) @ (second.square() - 1).mT / (0.8 * max(first.shape[-1], 1))


class _Spot:
    """The variance of a constant, slopes and `terms`, beyond what left-out `runs` would show."""

    def __init__(self, terms: Covariance, columns: Tensor, runs: Tensor, new: Tensor) -> None:
        self._terms, self._columns = terms, columns
        self._centre, self._sd = new.mean(dim=0), new.std(dim=0).clamp_min(0.1)
        self._runs = self._standard(runs).unique(dim=0)
        noise = _BEYOND * torch.eye(len(self._runs)).to(runs)
        self._precision = torch.linalg.inv(self._covariance(self._runs, self._runs) + noise)
        left_out = 1 / self._precision.diagonal() - _BEYOND
        self._familiar = left_out.max()
        self.share = float(1 - _MARGIN * left_out.mean() / self._variance(new).mean())

    def __call__(self, unit: Tensor) -> Tensor:
        return self.share * (self._variance(unit) - self._familiar).clamp_min(0)

    def _standard(self, unit: Tensor) -> Tensor:
        return ((unit - self._centre) / self._sd)[:, self._columns]

    def _covariance(self, first: Tensor, second: Tensor) -> Tensor:
        return 1 + SLOPE * first @ second.mT + _SECOND_ORDER * self._terms(first, second)

    def _variance(self, unit: Tensor) -> Tensor:
        points = self._standard(unit)
        cross = self._covariance(points, self._runs)
        prior = self._covariance(points[:, None], points[:, None])[:, 0, 0]
        return prior - ((cross @ self._precision) * cross).sum(dim=1)
