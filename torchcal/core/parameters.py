"""The simulator's uncertain parameters: ranges, priors and mixtures."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, SupportsFloat

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torchcal.core.checks import check_type
from torchcal.core.errors import InputError, choices
from torchcal.core.priors import Prior

# Tables are typed with few digits: a value may pass its bound by this share of the range,
# and shares may miss one by this much each.
_RANGE_ROUNDING = 1e-6
_SHARE_ROUNDING = 0.005


@dataclass(frozen=True)
class Parameter:
    """One parameter. With `log`, designs and emulators work on its logarithm.

    `prior` is a `Prior`, the name of one, or a torch distribution, and is cut to the range:

        Parameter("roughness", 0.01, 0.1, prior=torch.distributions.Gamma(4.0, 100.0))
    """

    name: str
    low: float
    high: float
    prior: Any = "uniform"
    log: bool = False

    def __post_init__(self) -> None:
        check_type(self.name, str, "A parameter's name", "text")
        # Results are NetCDF files, with a variable of this name over `chain` and `draw`.
        if not re.fullmatch(r"\w([^/\x00-\x1f]{0,58}[^/\s])?", self.name) or self.name in (
            "chain",
            "draw",
        ):
            raise InputError(
                f"'{self.name}' cannot name a parameter. Use up to 60 characters without a slash, "
                "starting with a letter or digit, and neither 'chain' nor 'draw'."
            )
        for end, value in (("low", self.low), ("high", self.high)):
            check_type(value, SupportsFloat, f"The {end} of '{self.name}'", "a number")
            object.__setattr__(self, end, value if type(value) is int else float(value))
        if not (np.isfinite([self.low, self.high]).all() and self.low < self.high):
            raise InputError(
                f"Parameter '{self.name}' has the range {self.low} to {self.high}. "
                "Give finite numbers with low below high."
            )
        try:
            object.__setattr__(self, "prior", Prior.of(self.prior, self.low, self.high))
        except InputError as error:
            raise InputError(f"Parameter '{self.name}': {error}") from None
        if (self.log or self.prior.logged) and self.low <= 0:
            raise InputError(
                f"Parameter '{self.name}' is on a log scale, so its low must be above zero."
            )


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
    def shares(self) -> list[int]:
        """The columns of the mixture."""
        return [self.names.index(name) for name in self.mixture]

    def to_unit(self, values: ArrayLike) -> np.ndarray:
        """Map `(..., parameters)` onto the unit cube, evenly on each parameter's own scale."""
        low, high = self._scaled(self.low), self._scaled(self.high)
        return (self._scaled(values) - low) / (high - low)

    def from_unit(self, unit: ArrayLike) -> np.ndarray:
        """The inverse of `to_unit`."""
        low, high = self._scaled(self.low), self._scaled(self.high)
        values = low + np.asarray(unit, dtype=float) * (high - low)
        values[..., self.logged] = np.exp(values[..., self.logged])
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
        values = table[self.names].apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
        slack = _RANGE_ROUNDING * (self.high - self.low)
        inside = (values >= self.low - slack) & (values <= self.high + slack)
        for row, column in np.argwhere(~inside)[:1]:
            parameter = self.parameters[column]
            place = f"{source}, row {row + 1}: {parameter.name} = {table[parameter.name].iloc[row]}"
            if np.isnan(values[row, column]):
                raise InputError(f"{place} is not a number. Fill it in or remove the row.")
            raise InputError(
                f"{place} is outside its range, {parameter.low:g} to {parameter.high:g}. "
                "Correct the value or widen the range in the study."
            )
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
            return pd.DataFrame(values, columns=self.names)
        spelling = {}
        for name in self.names:
            found = [c for c in design.columns if str(c).strip().casefold() == name.casefold()]
            if len(found) != 1:
                raise InputError(
                    f"{source} needs exactly one column named '{name}'; its columns are: "
                    f"{', '.join(map(str, design.columns))}."
                )
            spelling[found[0]] = name
        return design.rename(columns=spelling).reset_index(drop=True)

    def state(self) -> dict[str, Any]:
        """Plain data for a saved file."""
        parameters = [asdict(each) for each in self]
        for prior in (each["prior"] for each in parameters if not each["prior"]["table"]):
            del prior["table"]  # checkpoints are recognised by a digest of this state
        return {"parameters": parameters, "mixture": list(self.mixture)}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "ParameterSpace":
        return cls(tuple(Parameter(**p) for p in state["parameters"]), tuple(state["mixture"]))

    @classmethod
    def of(cls, parameters: "Parameters", mixture: Sequence[str] = ()) -> "ParameterSpace":
        """From `Parameter` objects, or from `{name: (low, high)}`."""
        if isinstance(parameters, ParameterSpace):
            return cls(parameters.parameters, tuple(mixture) or parameters.mixture)
        if isinstance(parameters, Mapping):
            parameters = [Parameter(name, low, high) for name, (low, high) in parameters.items()]
        return cls(tuple(parameters), tuple(mixture))


Parameters = ParameterSpace | Sequence[Parameter] | Mapping[str, tuple[float, float]]
