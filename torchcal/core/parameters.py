"""The simulator's uncertain parameters: ranges, priors and mixtures."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torchcal.core.errors import InputError, choices
from torchcal.core.names import spellings
from torchcal.core.parameter import Parameter as Parameter

# Tables are typed with few digits: a value may pass its bound by this share of the range,
# and shares may miss one by this much each.
_RANGE_ROUNDING = 1e-6
_SHARE_ROUNDING = 0.005


@dataclass(frozen=True)
class ParameterSpace:
    """All parameters in order, and the names of those that are shares summing to one."""

    parameters: tuple[Parameter, ...]
    mixture: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if len({name.casefold() for name in self.names}) < len(self):
            raise InputError(f"Parameter names repeat: {', '.join(self.names)}. Rename one.")
        for name in self.mixture:
            if name not in self.names:
                raise InputError(
                    f"The mixture names '{name}', which is no parameter. "
                    f"{choices(name, self.names)}"
                )
        if self.mixture and len(set(self.mixture)) < max(2, len(self.mixture)):
            raise InputError("A mixture needs two or more shares, each named once.")
        if self.discrete[self.shares].any():
            raise InputError("The shares of a mixture cannot be integers or categories.")

    def __len__(self) -> int:
        return len(self.parameters)

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self.parameters)

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self]

    @property
    def low(self) -> np.ndarray:
        return np.array([parameter.low for parameter in self], dtype=float)

    @property
    def high(self) -> np.ndarray:
        return np.array([parameter.high for parameter in self], dtype=float)

    @property
    def logged(self) -> np.ndarray:
        """Which parameters are on a log scale."""
        return np.array([parameter.log for parameter in self], dtype=bool)

    @property
    def discrete(self) -> np.ndarray:
        """Which parameters are integers or categories."""
        return np.array([parameter.discrete for parameter in self], dtype=bool)

    @property
    def categorical(self) -> np.ndarray:
        """Which parameters are categories, whose values have no order."""
        return np.array([bool(parameter.choices) for parameter in self], dtype=bool)

    @property
    def middle(self) -> np.ndarray:
        """A valid setting in the middle of every range."""
        values = self.from_unit(np.full(len(self), 0.5))
        if self.mixture:
            low, high = self.low[self.shares], self.high[self.shares]
            values[self.shares] = low + (high - low) * (1 - low.sum()) / (high - low).sum()
        return values

    @property
    def shares(self) -> list[int]:
        """The columns of the mixture."""
        return [self.names.index(name) for name in self.mixture]

    def to_unit(self, values: ArrayLike) -> np.ndarray:
        """Map `(..., parameters)` onto the unit cube, evenly on each parameter's own scale."""
        low, high = self._scaled(self.low), self._scaled(self.high)
        return (self._scaled(values) - low) / (high - low)

    def from_unit(self, unit: ArrayLike, *, whole: bool = True) -> np.ndarray:
        """The inverse of `to_unit`. Unless `whole` is off, integers and categories come out whole.

        Each of their values then has equal room in the cube; on a log scale, the nearest is taken.
        """
        low, high = self._scaled(self.low), self._scaled(self.high)
        even = self.discrete & ~self.logged & whole
        values = low + np.asarray(unit, dtype=float) * (high - low + even)
        values[..., self.logged] = np.exp(values[..., self.logged])
        values[..., even] = np.floor(values[..., even])
        values[..., self.discrete & whole] = np.round(values[..., self.discrete & whole])
        return np.clip(values, self.low, self.high)

    def _scaled(self, values: ArrayLike) -> np.ndarray:
        scaled = np.array(values, dtype=float)
        scaled[..., self.logged] = np.log(scaled[..., self.logged])
        return scaled

    def shares_at(self, sticks: Any) -> list[Any]:
        """Each share `(...)`, from an array or tensor `(..., shares - 1)` in the unit cube.

        Even `sticks` give shares that are even over the smallest simplex that holds all allowed
        ones, so some may still pass a bound.
        """
        low, high = self.low[self.shares], self.high[self.shares]
        corner = (low if 1 - low.sum() <= high.sum() - 1 else high).tolist()
        left, shares = 1 - sum(corner), []
        for index, start in enumerate(corner[:-1]):
            kept = (1 - sticks[..., index]) ** (1 / (len(corner) - index - 1))
            shares.append(start + left * (1 - kept))
            left = left * kept
        return [*shares, corner[-1] + left]

    def matrix(self, design: Any, source: str = "design") -> np.ndarray:
        """Checked settings `(runs, parameters)` from a table, a mapping of columns or an array."""
        table = self.table(design, source)
        values = np.empty((len(table), len(self)), order="F")
        for column, parameter in enumerate(self):
            values[:, column] = parameter.numbers(table[parameter.name])
        slack = _RANGE_ROUNDING * np.where(self.discrete, 1, self.high - self.low)
        inside = (values >= self.low - slack) & (values <= self.high + slack)
        whole = np.where(self.discrete & inside, np.round(values), values)
        inside &= np.isclose(values, whole, rtol=0, atol=_RANGE_ROUNDING)
        for row, column in np.argwhere(~inside)[:1]:
            parameter = self.parameters[column]
            cell = table[parameter.name].iloc[row]
            place = f"{source}, row {row + 1}: {parameter.name} = {cell}"
            if parameter.choices:
                raise InputError(f"{place} is not a choice. {choices(cell, parameter.choices)}")
            if parameter.low < values[row, column] < parameter.high:
                raise InputError(f"{place} is not a whole number. Correct it.")
            if np.isnan(values[row, column]):
                raise InputError(f"{place} is not a number. Fill it in or remove the row.")
            raise InputError(
                f"{place} is outside its range, {parameter.low:g} to {parameter.high:g}. "
                "Correct the value or widen the range in the study."
            )
        values[:] = whole
        if self.mixture:
            totals = values[:, self.shares].sum(axis=1)
            for row in np.flatnonzero(abs(totals - 1) > _SHARE_ROUNDING * len(self.mixture))[:1]:
                raise InputError(
                    f"{source}, row {row + 1}: the shares {', '.join(self.mixture)} sum to "
                    f"{totals[row]:.6g}. Correct them so that they sum to one."
                )
            values = values.copy()
            values[:, self.shares] /= totals[:, None]
        return np.clip(values, self.low, self.high)

    def table(self, design: Any, source: str = "design") -> pd.DataFrame:
        """The design as a table whose parameter columns are spelled as they are here."""
        if isinstance(design, Mapping):
            design = pd.DataFrame({key: np.atleast_1d(value) for key, value in design.items()})
        if not isinstance(design, pd.DataFrame):
            values = np.asarray(design)
            if values.ndim == 1:
                values = values[:, None] if len(self) == 1 else values[None]
            if values.ndim != 2 or values.shape[1] != len(self):
                raise InputError(
                    f"{source} has shape {values.shape}. Give one row per run, with a column "
                    f"for each of: {', '.join(self.names)}."
                )
            table = pd.DataFrame(values, columns=self.names)
            for each in (each for each in self if each.choices and values.dtype.kind in "fiu"):
                texts = dict(enumerate(each.choices))
                table[each.name] = [texts.get(at, f"index {at}") for at in table[each.name]]
            return table
        spelling = {}
        for name in self.names:
            found = spellings(name, design.columns, self.names)
            if len(found) != 1 or found[0] in spelling:
                raise InputError(
                    f"{source} needs exactly one column named '{name}'; its columns are: "
                    f"{', '.join(map(str, design.columns))}."
                )
            spelling[found[0]] = name
        return design.rename(columns=spelling).reset_index(drop=True)

    def labelled(self, settings: ArrayLike) -> pd.DataFrame:
        """Settings `(runs, parameters)` as a table: categories as text, integers as `int`."""
        table = self.table(np.asarray(settings, dtype=float), "the settings")
        whole = [each.name for each in self if each.integer]
        return table.round(dict.fromkeys(whole, 0)).astype(dict.fromkeys(whole, np.int64))

    def state(self) -> dict[str, Any]:
        """Plain data for a saved file."""
        parameters = [asdict(each) for each in self]
        for part in (*parameters, *(each["prior"] for each in parameters)):
            for key in ("table", "weights", "integer", "choices"):
                if not part.get(key):  # checkpoints are recognised by a digest of this state
                    part.pop(key, None)
        return {"parameters": parameters, "mixture": list(self.mixture)}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "ParameterSpace":
        return cls(tuple(Parameter(**p) for p in state["parameters"]), tuple(state["mixture"]))

    def without(self, names: Iterable[str], source: str = "A level") -> "ParameterSpace":
        """The parameters that `source` has, if it lacks those of these `names`."""
        lost = set()
        for name in names:
            found = spellings(name, self.names)
            if len(found) != 1:
                raise InputError(
                    f"{source} lacks '{name}', which is no parameter. {choices(name, self.names)}"
                )
            lost.add(found[0])
        mixture = tuple(name for name in self.mixture if name not in lost)
        if mixture not in ((), self.mixture) or (lost and len(lost) == len(self)):
            raise InputError(
                f"{source} cannot lack {', '.join(sorted(lost))}. A level needs some parameter, "
                "and all shares of a mixture or none."
            )
        return ParameterSpace(tuple(each for each in self if each.name not in lost), mixture)

    @classmethod
    def of(cls, parameters: "Parameters", mixture: Sequence[str] = ()) -> "ParameterSpace":
        """From `Parameter` objects, or from `{name: (low, high)}` and `{name: ("a", "b")}`.

        A mapping of a `Parameter`'s arguments may stand for either.
        """
        if isinstance(parameters, ParameterSpace):
            return cls(parameters.parameters, tuple(mixture) or parameters.mixture)
        if isinstance(parameters, Mapping):
            parameters = [_shorthand(name, given) for name, given in parameters.items()]
        return cls(tuple(parameters), tuple(mixture))


def _shorthand(name: str, given: Any) -> Parameter:
    if isinstance(given, Mapping) and ({"low", "high"} <= set(given) or "choices" in given):
        known = [each.name for each in fields(Parameter)[1:]]  # as in a study file
        for key in set(given).difference(known):
            raise InputError(
                f"Parameter '{name}' has the unknown key '{key}'. {choices(key, known)}"
            )
        return Parameter(name, **given)
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    if items and all(isinstance(each, str) for each in items):
        return Parameter(name, choices=tuple(items))
    if len(items) != 2:
        raise InputError(f"Parameter '{name}' needs (low, high), or its choices as text.")
    return Parameter(name, *items)


Parameters = ParameterSpace | Sequence[Parameter] | Mapping[str, Sequence[Any] | Mapping[str, Any]]
