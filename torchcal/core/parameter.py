"""One uncertain parameter: a real number, an integer or a category."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, SupportsFloat

import numpy as np
import pandas as pd

from torchcal.core.checks import check_type
from torchcal.core.errors import InputError
from torchcal.core.names import choice_index
from torchcal.core.priors import Prior

# An integer's prior is a table of all its values, and floats must tell them apart by far.
_MOST_VALUES, _LARGEST_WHOLE = 10**6, 10**12


@dataclass(frozen=True)
class Parameter:
    """One parameter. With `log`, designs and emulators work on its logarithm.

    `prior` is a `Prior`, the name of one, or a torch distribution, and is cut to the range:

        Parameter("roughness", 0.01, 0.1, prior=torch.distributions.Gamma(4.0, 100.0))
        Parameter("layers", 1, 8, integer=True)
        Parameter("scheme", choices=("inertial", "full"), prior={"inertial": 3, "full": 1})

    In a matrix of settings a category is the index of its choice, so `low` is 0. The prior of an
    integer or a category may be a weight for each value. Under a continuous one, an integer has
    the probability of all that rounds to it.
    """

    name: str
    low: float = math.nan
    high: float = math.nan
    prior: Any = "uniform"
    log: bool = False
    integer: bool = False
    choices: tuple[str, ...] = ()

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
        object.__setattr__(self, "integer", bool(self.integer))
        object.__setattr__(self, "choices", self._checked_choices())
        if self.choices:
            object.__setattr__(self, "low", 0)
            object.__setattr__(self, "high", len(self.choices) - 1)
        for end, value in (("low", self.low), ("high", self.high)):
            check_type(value, SupportsFloat, f"The {end} of '{self.name}'", "a number")
            object.__setattr__(self, end, value if type(value) is int else float(value))
        if not (np.isfinite([self.low, self.high]).all() and self.low < self.high):
            raise InputError(
                f"Parameter '{self.name}' has the range {self.low} to {self.high}. "
                "Give finite numbers with low below high."
            )
        if self.integer and (
            self.low % 1
            or self.high % 1
            or self.high - self.low >= _MOST_VALUES
            or max(-self.low, self.high) > _LARGEST_WHOLE
        ):
            raise InputError(
                f"Parameter '{self.name}' is an integer from {self.low} to {self.high}. Give whole "
                f"numbers below {_LARGEST_WHOLE:.0e}, with at most {_MOST_VALUES:,} values in all."
            )
        try:
            object.__setattr__(self, "prior", self._checked_prior())
        except InputError as error:
            raise InputError(f"Parameter '{self.name}': {error}") from None
        if (self.log or self.prior.logged) and self.low <= 0:
            raise InputError(
                f"Parameter '{self.name}' is on a log scale, so its low must be above zero."
            )

    def _checked_choices(self) -> tuple[str, ...]:
        given: Any = () if self.choices is None else self.choices
        listed = isinstance(given, Iterable) and not isinstance(given, str)
        texts = tuple(str(each).strip() for each in (given if listed else [given]))
        if not texts:
            return texts
        if len({text.casefold() for text in texts if text}) < max(2, len(texts)):
            raise InputError(
                f"Parameter '{self.name}' has the choices {list(texts)}. Give a list of two or "
                "more that differ by more than letter case, and none empty."
            )
        ends = [self.low, self.high]
        if self.log or self.integer or not (pd.isna(ends).all() or ends == [0, len(texts) - 1]):
            raise InputError(
                f"Parameter '{self.name}' has choices, so it takes no low, high, log or integer."
            )
        return texts

    def _checked_prior(self) -> Prior:
        given, half = self.prior, 0.5 * self.discrete
        if self.choices and isinstance(given, Mapping) and not isinstance(given.get("kind"), str):
            given = weights_in_order(given, self.choices)
        prior = Prior.of(given, self.low - half, self.high + half, whole=self.discrete)
        if prior.weights is not None and not self.discrete:
            raise InputError("Weights are a prior for an integer or a category only.")
        if prior.weights is not None and len(prior.weights) != len(self.values):
            raise InputError(f"Give the prior {len(self.values)} weights, one for each value.")
        if self.choices and prior.kind not in ("uniform", "weights"):
            raise InputError(f"Choices have no order for a {prior.kind} prior. Give weights.")
        return prior

    @property
    def discrete(self) -> bool:
        """Whether it is an integer or a category."""
        return bool(self.integer or self.choices)

    @property
    def values(self) -> np.ndarray:
        """Every value of an integer, or index of a category, as floats."""
        return np.arange(self.low, self.high + 1, dtype=float)

    @cached_property
    def probabilities(self) -> np.ndarray:
        """The prior probability of each of `values`. Some may be zero."""
        return self.prior.masses(np.append(self.values, self.high + 1) - 0.5)

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        """The values below which the prior holds these `shares`; whole ones if it is discrete."""
        if not self.discrete:
            return self.prior.quantile(shares, self.low, self.high)
        possible = self.probabilities > 0
        steps = self.probabilities[possible].cumsum()[:-1]
        return self.values[possible][np.searchsorted(steps, shares, side="right")]

    def label(self, value: float) -> float | int | str:
        """A setting as users write it: a category's text, an `int` or a `float`."""
        if self.choices:
            return self.choices[round(value)]
        return round(value) if self.integer else float(value)

    def numbers(self, cells: pd.Series) -> np.ndarray:
        """A table's column as settings, with NaN for what cannot be one."""
        if not self.choices:
            return pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float)
        codes, distinct = pd.factorize(cells)
        return np.array([*(choice_index(each, self.choices) for each in distinct), np.nan])[codes]

    def describe(self) -> str:
        """The values that it takes, such as `whole numbers 1 to 8`."""
        if self.choices:
            return f"one of {', '.join(self.choices)}"
        if self.integer:
            return f"whole numbers {self.low:.0f} to {self.high:.0f}"
        return f"{self.low:g} to {self.high:g}"


def weights_in_order(weights: Mapping[Any, Any], choices: Sequence[str]) -> list[Any]:
    """From a weight for each choice by its name."""
    indexed = {choice_index(str(key), choices): each for key, each in weights.items()}
    if set(indexed) != set(range(len(choices))) or len(indexed) < len(weights):
        raise InputError(f"Give the prior one weight for each of: {', '.join(choices)}.")
    return [indexed[index] for index in range(len(choices))]
