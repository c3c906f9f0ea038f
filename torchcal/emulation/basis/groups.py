"""Outputs of very different size in one vector, each of which needs components of its own."""

import numpy as np

from torchcal.core.supports import Grid, Support, TimeAxis
from torchcal.emulation.basis.runs import Runs

# Along one variable the spread changes gradually; a step by this factor starts another.
_JUMP = 5
# A variable this many times smaller has a thousandth of the variance, which is about as much as
# a basis leaves out.
_APART = 30
_MOST_GROUPS = 4
# An array without coordinates is a table of variables, not a map, if it has a few long lines.
_MOST_LINES, _ELONGATED = 8, 4


def size_groups(runs: Runs) -> list[np.ndarray]:
    """The varying cells, split by the size of the variable that they belong to, largest first."""
    varying, support = np.flatnonzero(runs.varies), runs.study.fine.support
    if not (isinstance(support, TimeAxis) or _is_table(support)):
        return [varying]
    spread = runs.fine[:, varying].std(axis=0)
    if isinstance(support, TimeAxis):
        variable = np.r_[0, abs(np.diff(np.log(spread.clip(1e-300)))) > np.log(_JUMP)].cumsum()
    else:
        variable = np.unravel_index(varying, support.shape)[int(np.argmin(support.shape))]
    sizes = np.zeros(variable.max() + 1)
    np.maximum.at(sizes, variable, spread)
    size, left = sizes[variable], np.ones(len(varying), bool)
    groups: list[np.ndarray] = []
    while left.any():
        last = len(groups) == _MOST_GROUPS - 1
        own = left if last else left & (size * _APART >= size[left].max())
        groups.append(varying[own])
        left = left & ~own
    return groups


def _is_table(support: Support) -> bool:
    if not (isinstance(support, Grid) and support.bare):
        return False
    lines, length = sorted(support.shape)
    return lines <= _MOST_LINES and length >= _ELONGATED * lines
