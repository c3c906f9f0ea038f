"""The simulator's uncertain parameters: ranges, priors and mixtures."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torchcal.core.errors import InputError, choices

_PRIOR_KEYS = {
    "uniform": (),
    "log-uniform": (),
    "normal": ("mean", "sd"),
    "log-normal": ("mean", "sd"),
    "beta": ("alpha", "beta"),
}
# Tables are typed with few digits: a value may pass its bound by this share of the range,
# and shares may miss one by this much each.
_RANGE_ROUNDING = 1e-6
_SHARE_ROUNDING = 0.005


@dataclass(frozen=True)
class Prior:
    """A prior, cut to its parameter's range.

    `normal` takes `mean` and `sd`; `log-normal` takes those of the natural logarithm; `beta`
    takes `alpha` and `beta` and is stretched over the range.
    """

    kind: str = "uniform"
    mean: float | None = None
    sd: float | None = None
    alpha: float | None = None
    beta: float | None = None

    def __post_init__(self) -> None:
        if self.kind not in _PRIOR_KEYS:
            raise InputError(f"Unknown prior '{self.kind}'. {choices(self.kind, _PRIOR_KEYS)}")
        for key in ("mean", "sd", "alpha", "beta"):
            value, needed = getattr(self, key), key in _PRIOR_KEYS[self.kind]
            if needed != (value is not None):
                verb = "needs" if needed else "does not take"
                raise InputError(f"A {self.kind} prior {verb} '{key}'.")
            if needed and not (np.isfinite(value) and (key == "mean" or value > 0)):
                raise InputError(f"A {self.kind} prior cannot have {key} = {value}.")


@dataclass(frozen=True)
class Parameter:
    """One parameter. With `log`, designs and emulators work on its logarithm."""

    name: str
    low: float
    high: float
    prior: Prior = Prior()
    log: bool = False

    def __post_init__(self) -> None:
        # Results are NetCDF files, with a variable of this name over `chain` and `draw`.
        if not re.fullmatch(r"\w([^/\x00-\x1f]{0,58}[^/\s])?", self.name) or self.name in (
            "chain",
            "draw",
        ):
            raise InputError(
                f"'{self.name}' cannot name a parameter. Use up to 60 characters without a slash, "
                "starting with a letter or digit, and neither 'chain' nor 'draw'."
            )
        if not (np.isfinite([self.low, self.high]).all() and self.low < self.high):
            raise InputError(
                f"Parameter '{self.name}' has the range {self.low} to {self.high}. "
                "Give finite numbers with low below high."
            )
        if (self.log or self.prior.kind.startswith("log")) and self.low <= 0:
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
        return {"parameters": [asdict(p) for p in self], "mixture": list(self.mixture)}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "ParameterSpace":
        parameters = (Parameter(**{**p, "prior": Prior(**p["prior"])}) for p in state["parameters"])
        return cls(tuple(parameters), tuple(state["mixture"]))

    @classmethod
    def of(cls, parameters: "Parameters", mixture: Sequence[str] = ()) -> "ParameterSpace":
        """From `Parameter` objects, or from `{name: (low, high)}`."""
        if isinstance(parameters, ParameterSpace):
            return cls(parameters.parameters, tuple(mixture) or parameters.mixture)
        if isinstance(parameters, Mapping):
            parameters = [Parameter(name, low, high) for name, (low, high) in parameters.items()]
        return cls(tuple(parameters), tuple(mixture))


Parameters = ParameterSpace | Sequence[Parameter] | Mapping[str, tuple[float, float]]
