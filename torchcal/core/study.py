"""A study: parameters, and the simulator's runs at one or more levels of fidelity."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchcal.core.crs import crs_name, same_crs
from torchcal.core.errors import InputError, choices
from torchcal.core.fields import Field
from torchcal.core.parameters import Parameters, ParameterSpace
from torchcal.core.supports import Support, support_for


@dataclass(frozen=True)
class Output:
    """What the simulator writes.

    Predictions never fall below `lower`. With `transform="log"` the logarithm is emulated.
    `fill` replaces nodata in the runs, for files that mark dry cells that way.
    """

    name: str = "output"
    units: str | None = None
    lower: float | None = None
    transform: Literal["log"] | None = None
    fill: float | None = None

    def __post_init__(self) -> None:
        if self.transform not in (None, "log"):
            raise InputError(f"Unknown output transform '{self.transform}'. Only 'log' is known.")


class Level:
    """The runs at one fidelity: a design table with a row per run, and each run's output.

    `outputs` is an array with a row per run, a sequence of arrays or `Field`s, or a function
    from a row number to either, which is called whenever that run is needed. `support`
    defaults to that of the first run. `source` names the design in messages.
    """

    def __init__(
        self,
        name: str,
        design: Any,
        outputs: np.ndarray | Sequence[Any] | Callable[[int], Field | np.ndarray],
        *,
        support: Support | None = None,
        terrain: np.ndarray | None = None,
        source: str | None = None,
    ) -> None:
        self.name = name
        self.design = pd.DataFrame(design) if isinstance(design, dict) else design
        self.source = source or f"the design of level '{name}'"
        if not callable(outputs) and len(outputs) != len(self):
            raise InputError(
                f"Level '{name}' has {len(self)} design rows but {len(outputs)} outputs. "
                "Give exactly one output per row."
            )
        self._read = outputs if callable(outputs) else outputs.__getitem__
        self._support = support
        self._terrain = terrain
        self._fill: float | None = None

    def __len__(self) -> int:
        return len(self.design)

    @property
    def support(self) -> Support:
        if self._support is None:
            if not len(self):
                raise InputError(f"{self.source} has no runs. Add a row for each run.")
            first = self._raw(0)
            self._support = first.support
            if self._terrain is None:
                self._terrain = first.terrain
        return self._support

    @property
    def terrain(self) -> np.ndarray | None:
        """Ground elevation `(cells,)`, if the study or the runs give it."""
        size = self.support.size
        if self._terrain is None:
            return None
        if np.size(self._terrain) != size:
            raise InputError(
                f"The terrain of level '{self.name}' has shape {np.shape(self._terrain)}, but its "
                f"runs are a {self.support.describe()}. Give the terrain those runs used."
            )
        return np.asarray(self._terrain, dtype=float).ravel()

    def _raw(self, row: int) -> Field:
        output = self._read(row)
        if isinstance(output, Field):
            return output
        values = np.asarray(output, dtype=float)
        support = self._support or support_for(values.shape)
        return Field(values, support, source=f"Run {row + 1} of level '{self.name}'")

    def field(self, row: int) -> Field:
        """One run, with its time axis if it has one, checked to lie on the level's support."""
        support, field = self.support, self._raw(row)
        if not same_crs(field.support.crs, support.crs):
            raise InputError(
                f"{field.source} is in {crs_name(field.support.crs)}, but level '{self.name}' is "
                f"in {crs_name(support.crs)}. Give every run of a level the same CRS."
            )
        if not field.support.matches(support):
            raise InputError(
                f"{field.source} is a {field.support.describe()}, but level '{self.name}' is a "
                f"{support.describe()}. Give every run of a level the same cells."
            )
        if np.isinf(field.values).any() or np.isnan(field.values).all():
            raise InputError(
                f"{field.source} holds values that are not finite, so the run probably failed. "
                f"Run it again, or remove its row from {self.source}."
            )
        if self._fill is not None:
            field = replace(field, values=np.nan_to_num(field.values, nan=self._fill))
        return replace(field, support=support)

    def runs(self) -> Iterator[Field]:
        """Each run in turn, as its peak if it changes through time; all lack the same cells."""
        first = None
        for row in range(len(self)):
            field = self.field(row).peak()
            first = first or field
            for one, other in ((field, first), (first, field)):
                extra = np.isnan(one.flat) & ~np.isnan(other.flat)
                if extra.any():
                    raise InputError(
                        f"{one.source} has no finite value in {extra.sum()} cells where "
                        f"{other.source} has one. If the run failed, run it again or remove its "
                        "row; if nodata means dry, add 'fill: 0' to the study's output."
                    )
            yield field

    def matrix(self) -> np.ndarray:
        """All runs as `(runs, cells)`."""
        matrix = np.empty((len(self), self.support.size))
        for row, field in enumerate(self.runs()):
            matrix[row] = field.flat
        return matrix

    def take(self, rows: Sequence[int] | np.ndarray) -> "Level":
        """The level with only these runs."""
        kept = np.arange(len(self))[np.asarray(rows)] if len(rows) else np.zeros(0, int)
        table = isinstance(self.design, pd.DataFrame)
        design = self.design.iloc[kept] if table else np.asarray(self.design)[kept]
        return self._with(design, lambda row: self._raw(int(kept[row])), self._fill)

    def cached(self) -> "Level":
        """The level with its runs held in memory, for work that reads them many times."""
        return self._with(self.design, [self.field(row) for row in range(len(self))], self._fill)

    def _with(self, design: Any, outputs: Any, fill: float | None) -> "Level":
        level = Level(
            self.name,
            design,
            outputs,
            support=self._support,
            terrain=self._terrain,
            source=self.source,
        )
        level._fill = fill
        return level


class Study:
    """Parameters and levels, cheapest first; the last level is the one emulated.

    `parameters` is a list of `Parameter`, or `{name: (low, high)}`. `mixture` names the
    parameters that are shares summing to one.
    """

    def __init__(
        self,
        parameters: Parameters,
        levels: Sequence[Level],
        *,
        output: Output | None = None,
        mixture: Sequence[str] = (),
        source: str = "the study",
    ) -> None:
        self.space = ParameterSpace.of(parameters, mixture)
        self.output = output or Output()
        self.source = source
        names = [level.name for level in levels]
        if not names or len(set(names)) < len(names):
            raise InputError(f"{source} needs one or more levels, each with a name of its own.")
        self.levels = tuple(
            level._with(self.space.table(level.design, level.source), level._read, self.output.fill)
            for level in levels
        )
        for level in self.levels:
            self.inputs(level)

    @property
    def fine(self) -> Level:
        return self.levels[-1]

    def inputs(self, level: Level) -> np.ndarray:
        """A level's settings `(runs, parameters)`."""
        return self.space.matrix(level.design, level.source)

    def with_levels(self, levels: Sequence[Level]) -> "Study":
        """The same parameters and output with other runs."""
        return Study(self.space, levels, output=self.output, source=self.source)

    def select(self, names: Sequence[str] | str | None) -> "Study":
        """Only the named levels, in the study's order; all of them for None."""
        if names is None:
            return self
        wanted = [str(name) for name in ([names] if isinstance(names, str | int) else names)]
        known = [level.name for level in self.levels]
        for name in wanted:
            if name not in known:
                raise InputError(f"{self.source} has no level '{name}'. {choices(name, known)}")
        return self.with_levels([level for level in self.levels if level.name in wanted])
