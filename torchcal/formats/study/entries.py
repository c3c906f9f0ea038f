"""The parameters and outputs of a study file, as they may be typed."""

import datetime
import math
import re
from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import (
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from torchcal.core.config import Config
from torchcal.core.errors import choices
from torchcal.core.output import Output
from torchcal.core.parameter import weights_in_order
from torchcal.core.supports import TimeAxis


def lowered(values: Any) -> dict[str, Any]:
    """A mapping with its keys in lower case; empty for anything else."""
    return {str(k).lower(): v for k, v in values.items()} if isinstance(values, Mapping) else {}


class Entry(Config):
    """Keys may be in any letter case, and one without a value is unset."""

    model_config = ConfigDict(coerce_numbers_to_str=True, str_strip_whitespace=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return cls._shorthand(values)
        keys = lowered(values)
        for key in keys.keys() - cls.model_fields.keys():
            raise ValueError(f"'{key}' is not a known key. {choices(key, cls.model_fields)}")
        return {key: value for key, value in keys.items() if value is not None}

    @classmethod
    def _shorthand(cls, value: Any) -> Any:
        raise ValueError(f"expected the keys {', '.join(cls.model_fields)}")


class PriorEntry(Entry):
    """`prior: log-uniform`, or `prior: {kind: normal, mean: 0.03, sd: 0.01}`."""

    kind: str = "uniform"
    mean: float | None = None
    sd: float | None = None
    alpha: float | None = None
    beta: float | None = None
    weights: list[float] | None = None

    @classmethod
    def _shorthand(cls, value: Any) -> Any:
        return {"kind": "weights", "weights": value} if isinstance(value, list) else {"kind": value}

    @field_validator("kind")
    @classmethod
    def _spelling(cls, kind: str) -> str:
        return re.sub(r"^log[-_ ]?", "log-", kind.lower())


class ParameterEntry(Entry):
    """`{low: 0.02, high: 0.1}` or `[0.02, 0.1]`; for a category `{choices: [a, b]}` or `[a, b]`."""

    low: float = math.nan
    high: float = math.nan
    prior: PriorEntry = PriorEntry()
    log: bool = False
    integer: bool = False
    choices: list[str] = Field(default_factory=list)

    @model_validator(mode="before")
    @classmethod
    def _weights_by_name(cls, values: Any) -> Any:
        """`prior: {a: 3, b: 1}` for a category."""
        keys = lowered(values)
        prior, listed = keys.get("prior"), keys.get("choices")
        if not (isinstance(prior, Mapping) and isinstance(listed, list)):
            return values
        weights = prior.get("weights", prior)
        if isinstance(weights, Mapping) and not isinstance(weights.get("kind"), str):
            weights = weights_in_order(weights, [str(each).strip() for each in listed])
        return keys | {"prior": weights}

    @model_validator(mode="after")
    def _has_values(self) -> Self:
        for key in ("low", "high"):
            if not self.choices and key not in self.model_fields_set:
                raise ValueError(f"'{key}' is required. Give low and high, or choices")
        return self

    @classmethod
    def _shorthand(cls, value: Any) -> Any:
        if isinstance(value, list) and all(isinstance(v, str) and v[:1].isalpha() for v in value):
            return {"choices": value}
        if isinstance(value, list) and any(isinstance(each, bool) for each in value):
            raise ValueError("write words such as on and off as {choices: [on, off]}")
        if isinstance(value, list) and len(value) == 2:
            return {"low": value[0], "high": value[1]}
        return super()._shorthand(value)


class OutputEntry(Entry):
    """What the simulator writes. `start` and `step` give a series its times.

    `file` labels the one of a run's files that holds it, and `gauge` or `point` says where in it.
    """

    name: str = "output"
    units: str | None = None
    lower: float | None = None
    transform: Literal["log"] | None = None
    fill: float | None = None
    variable: str | None = None
    file: str | None = None
    gauge: int | None = Field(default=None, ge=1)
    point: tuple[float, float] | None = None
    start: float | datetime.datetime | None = Field(default=None, union_mode="left_to_right")
    step: float | str | None = Field(default=None, union_mode="left_to_right")

    @field_validator("transform", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return None if str(value).lower() == "none" else str(value).lower()

    @field_validator("point", mode="before")
    @classmethod
    def _x_and_y(cls, value: Any) -> Any:
        keys = lowered(value)
        pair = [keys["x"], keys["y"]] if keys.keys() == {"x", "y"} else value
        if not isinstance(pair, list) or len(pair) != 2:
            raise ValueError("give one point as [x, y], and an output of its own to each gauge")
        return pair

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.gauge and (self.point or self.variable or self.step is not None):
            raise ValueError("a gauge has its own place and times: remove point, variable or step")
        if self.gauge and isinstance(self.start, float):
            raise ValueError("a gauge's start is the date at which the run begins")
        self.times(2)
        return self

    @property
    def label(self) -> str:
        """That of the file which holds it."""
        return (self.file or self.name).casefold()

    @property
    def selector(self) -> str | None:
        """What a reader takes as `variable`."""
        return str(self.gauge) if self.gauge else self.variable

    @property
    def origin(self) -> np.datetime64 | None:
        """The date from which a gauge or a point counts its own seconds, if it is given."""
        return self._date() if self.step is None and (self.gauge or self.point) else None

    def _date(self) -> np.datetime64 | None:
        if not isinstance(self.start, datetime.datetime):
            return None
        start = pd.to_datetime(self.start, utc=True).tz_localize(None)
        return start.to_datetime64().astype("datetime64[ms]")

    def output(self) -> Output:
        return Output(self.name, self.units, self.lower, self.transform, self.fill)

    def times(self, count: int) -> TimeAxis | None:
        """The first `count` times of a series, if the study gives them."""
        if (self.start is None and self.step is None) or self.origin is not None:
            return None
        if (start := self._date()) is not None:
            if not isinstance(self.step, str) or not re.search(r"[A-Za-z:]", self.step):
                raise ValueError("a start date needs a step with its unit, such as '1 day'")
            step = pd.Timedelta(self.step).to_timedelta64().astype("timedelta64[ms]")
            return TimeAxis(start + step * np.arange(count))
        if not isinstance(self.step, float):
            raise ValueError("give a number as step, or a date such as 2011-09-01 as start")
        first = self.start if isinstance(self.start, float) else 0
        return TimeAxis(first + self.step * np.arange(count))
