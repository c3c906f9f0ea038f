"""Which flood of a posterior to project, and its draws as a simulator's settings."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchcal.calibration.posterior import CalibratedFlood, Posterior
from torchcal.core.checks import find_name
from torchcal.core.errors import InputError, choices, listing, note, warn
from torchcal.core.parameters import ParameterSpace


def spelled(name: str, names: Sequence[str]) -> str | None:
    return next((each for each in names if each.casefold() == name.casefold()), None)


def candidates(
    posterior: Posterior, signature: float | None, name: str | None
) -> list[CalibratedFlood]:
    """The floods of that `name`, if one is given; of them, those of that emulator, if any are."""
    floods = list(posterior.floods)
    if name is not None:
        known = dict.fromkeys(each.name for each in floods)
        name = find_name(name, known, "flood: the posterior has no flood")
        floods = [each for each in floods if each.name == name]
    own = [f for f in floods if signature and np.isclose(f.signature or 0, signature, 1e-6, 0)]
    return own or floods


class Draws:
    """A posterior's draws of the parameters of `space`, which `owner` names.

    What is `fixed` comes first, then what the first of the `floods` had fixed or as its own.
    """

    def __init__(
        self,
        posterior: Posterior,
        floods: Sequence[CalibratedFlood],
        space: ParameterSpace,
        fixed: Mapping[str, Any] | None,
        owner: str,
    ) -> None:
        self._posterior, self._space, self._owner, given = posterior, space, owner, {}
        for name, value in (fixed or {}).items():
            if not (known := spelled(name, space.names)):
                raise InputError(f"fixed: {owner} has no '{name}'. {choices(name, space.names)}")
            given[known] = value
        free = [name for name in space.names if name not in given]
        ways = [self._sources(flood, free) for flood in floods or [CalibratedFlood("")]]
        whole = [n for n, each in enumerate(ways) if sum(map(len, each)) == len(free)] or [0]
        self._values, self._columns = ways[whole[0]]
        self._values |= given
        if any(ways[number] != ways[whole[0]] for number in whole[1:]):
            names, first = listing(dict.fromkeys(floods[n].name for n in whole)), floods[whole[0]]
            note(
                f"Of the floods {names}, {first.name} is used ({listing(first.sources)}). Choose "
                "another with flood=, or give fixed=."
            )
        for parameter in space:
            if parameter.name not in self._values | self._columns:
                raise InputError(
                    f"The posterior of {listing(posterior.space.names)} has no '{parameter.name}', "
                    f"which {owner} needs. Give it a value, as in "
                    f"fixed={{{parameter.name}:{parameter.label(parameter.low)}}}."
                )

    def _sources(
        self, flood: CalibratedFlood, names: Sequence[str]
    ) -> tuple[dict[str, Any], dict[str, str]]:
        """The values that a flood has of some of the `names`, and the others' columns."""
        values, columns = {}, {}
        inferred = {name: name for name in self._posterior.space.names} | flood.inferred
        for name in names:
            if known := spelled(name, list(flood.fixed)):
                values[name] = flood.fixed[known]
            elif known := spelled(name, [*flood.inferred, *inferred]):
                columns[name] = inferred[known]
        return values, columns

    def warn_unused(self) -> None:
        """Of the parameters that neither this space nor another flood's emulator has."""
        floods, names = self._posterior.floods, self._space.names
        elsewhere = {name for each in floods for name in each.own}
        if len({each.signature for each in floods}) > 1:
            return
        left = [n for n in self._posterior.space.names if n not in elsewhere]
        if unused := [name for name in left if not spelled(name, names)]:
            warn(f"{listing(unused)} cannot be given to {self._owner}, so the maps leave that out.")

    def table(self, count: int) -> pd.DataFrame:
        """So many at most, numbered by `run`."""
        draws, space = self._posterior.thinned(count), self._space
        table = pd.DataFrame(index=range(len(draws)))
        for parameter in space:
            name = parameter.name
            table[name] = self._values[name] if name in self._values else draws[self._columns[name]]
            numbers = parameter.numbers(table[name])
            outside = (numbers < parameter.low) | (numbers > parameter.high)
            if outside.any():
                raise InputError(
                    f"{outside.mean():.0%} of the values of {name} ({numbers.min():.5g} to "
                    f"{numbers.max():.5g}) lie outside the range of {self._owner}, "
                    f"{parameter.describe()}. Use a study whose range covers them."
                )
        space.matrix(table, "The posterior's draws")
        if not spelled("run", space.names):
            table.insert(0, "run", np.arange(1, len(table) + 1))
        return table
