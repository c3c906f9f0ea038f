"""The design of a coarse level that lacks some parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchcal.core.errors import listing, warn
from torchcal.core.names import resembles, spellings
from torchcal.core.parameters import ParameterSpace


def full_design(
    space: ParameterSpace, design: Any, source: str, absent: Sequence[str], coarse: bool
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The design with a column for every parameter, and the names of those that it lacks.

    Those are the `absent` ones, and any for which a `coarse` level's table has no column, nor one
    that might be it misspelt. They are held at the middle of their ranges.
    """
    own = space.without(absent, source)
    if coarse and isinstance(design, pd.DataFrame):
        found = {name: spellings(name, design.columns, space.names) for name in own.names}
        used = [spellings("run", design.columns), *found.values()]
        spare = [column for column in design.columns if not any(column in each for each in used)]
        lost = [name for name in own.names if not found[name]]
        if 0 < len(lost) < len(own) and not any(resembles(name, spare) for name in lost):
            own = own.without(lost, source)
            warn(
                f"{source} has no column for {listing(lost)}, which that level is taken to lack. "
                f"If that is right, give the level 'absent: [{', '.join(lost)}]'."
            )
    lacking = tuple(name for name in space.names if name not in own.names)
    full = not isinstance(design, pd.DataFrame) and np.shape(design)[1:] == (len(space),)
    table = (space if full else own).table(design, source)
    for parameter, value in zip(space, space.middle, strict=True):
        if parameter.name in lacking:
            table = table.drop(columns=spellings(parameter.name, table.columns, own.names))
            table[parameter.name] = parameter.label(value)
    return table, lacking
