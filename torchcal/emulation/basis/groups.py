"""Outputs of very different size in one vector, each of which needs components of its own."""

from functools import partial

import numpy as np

from torchcal.core.supports import Grid, Support, TimeAxis
from torchcal.emulation.basis.runs import Block, Runs, rows_of

# Along one variable the spread changes gradually; a step by this factor starts another.
_JUMP = 5
# A variable this many times smaller has a thousandth of the variance, which is about as much as
# a basis leaves out.
_APART = 30
_MOST_GROUPS = 4
# An array without coordinates is a table of variables, not a map, if it has a few long lines.
_MOST_LINES, _ELONGATED = 8, 4


def size_groups(runs: Runs) -> np.ndarray:
    """The group of each varying cell, by the size of its variable. The largest are group 0."""
    varying, support = runs.fine.cells, runs.study.fine.support
    groups = np.zeros(len(varying), np.uint8)
    if not (isinstance(support, TimeAxis) or _is_table(support)):
        return groups
    spread = np.concatenate(list(runs.over_own_cells(-1, partial(_spread, runs.chosen[-1]))))
    moving = np.flatnonzero(spread)  # a group of cells that no chosen run moves would have no basis
    spread, varying = spread[moving], varying[moving]
    if isinstance(support, TimeAxis):
        variable = np.r_[0, abs(np.diff(np.log(spread))) > np.log(_JUMP)].cumsum()
    else:
        variable = np.unravel_index(varying, support.shape)[int(np.argmin(support.shape))]
    sizes = np.zeros(variable.max() + 1)
    np.maximum.at(sizes, variable, spread)
    size = sizes[variable]
    for group in range(_MOST_GROUPS - 1):
        if (left := groups[moving] == group).any():
            groups[moving[left & (size * _APART < size[left].max())]] = group + 1
    return groups


def _spread(rows: np.ndarray, block: Block) -> np.ndarray:
    values = rows_of(block.latent(), rows)
    return (values - values[0]).std(axis=0)


def _is_table(support: Support) -> bool:
    if not (isinstance(support, Grid) and support.bare):
        return False
    lines, length = sorted(support.shape)
    return lines <= _MOST_LINES and length >= _ELONGATED * lines
