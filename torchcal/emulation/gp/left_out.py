"""Which runs are left out together, so that none of them flatters the prediction of another."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchcal.core.layouts import SAME, Layout
from torchcal.emulation.basis.runs import SAME_SETTING
from torchcal.emulation.gp.exact import MultiFidelityGP


def twins(gp: MultiFidelityGP, at: Tensor, settings: Tensor, level: Tensor) -> list[list[int]]:
    """For each setting of `at`, the rows of `settings` that their `level` cannot tell from it."""
    wanted, unit = (gp.embedded(each).cpu().numpy() for each in (at, settings))
    groups: list[list[int]] = [[] for _ in wanted]
    for own, heeded in enumerate(gp.varied.cpu().numpy()):
        rows = np.flatnonzero(level.cpu().numpy() == own)
        tree = KDTree(unit[rows] * heeded)
        found = tree.query_ball_point(wanted * heeded, SAME_SETTING, p=np.inf, return_sorted=True)
        for group, near in zip(groups, found, strict=True):
            group += rows[near].tolist()
    return groups


def sites(gp: MultiFidelityGP) -> tuple[Tensor, Tensor]:
    """The first run at each distinct level and setting, and which of those each run repeats."""
    table = torch.cat([gp.level[:, None], gp.settings], dim=1).cpu().numpy()
    _, first, index = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return torch.tensor(first), torch.tensor(index)


def fine_planes(gp: MultiFidelityGP, fine: Tensor) -> np.ndarray:
    """Which of the `fine` settings lie on each plane that a robust model leaves out."""
    if not gp.config.robust:
        return np.zeros((0, len(fine)), bool)
    return Layout(gp.space, fine.cpu().numpy()).planes()


def on_plane(gp: MultiFidelityGP, settings: Tensor) -> list[int]:
    """The runs, at any level, that lie on the plane of these fine `settings`."""
    own = gp.embedded(settings)
    axes = gp.varied[gp.level] & (own.amax(dim=0) - own.amin(dim=0) <= SAME) & gp.varied[-1]
    inside = axes.any(dim=1) & (((gp.unit - own[0]).abs() <= SAME) | ~axes).all(dim=1)
    return inside.nonzero()[:, 0].tolist()


def batched(*groups: Sequence[Sequence[int]]) -> Iterator[list[Tensor]]:
    """The places `(count,)` at which the lists' groups have one size each, and those groups."""
    alike = defaultdict(list)
    for place, parts in enumerate(zip(*groups, strict=True)):
        alike[tuple(map(len, parts))].append(place)
    for places in alike.values():
        stacks = ([each[place] for place in places] for each in groups)
        yield [torch.tensor(each, dtype=torch.long) for each in (places, *stacks)]
