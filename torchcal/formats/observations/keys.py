"""The keys that say what an observation file leaves unsaid."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
import pydantic
from pydantic import AfterValidator, ConfigDict, field_validator

from torchcal.core.checks import as_floats
from torchcal.core.config import Config
from torchcal.core.crs import checked_crs
from torchcal.core.errors import InputError, note, warn
from torchcal.core.fields import Field
from torchcal.core.study import Output
from torchcal.core.units import factor, known_unit
from torchcal.formats.outputs import as_field


class ObservationKeys(Config):
    """`sd`, `threshold` and `datum_offset` are in the output's units, whatever the file's are.

    An `sd` for each reading is held as nested lists, or as a `Field`.
    """

    model_config = ConfigDict(coerce_numbers_to_str=True, str_strip_whitespace=True)

    kind: Literal["map", "extent", "marks", "series"] | None = None
    quantity: Literal["depth", "elevation"] | None = None
    units: str | None = None
    crs: Annotated[str, AfterValidator(checked_crs)] | None = None
    sd: float | None = pydantic.Field(default=None, gt=0)
    error_rate: float | None = pydantic.Field(default=None, gt=0, lt=0.5)
    threshold: float | None = pydantic.Field(default=None, ge=0)
    variable: str | None = None
    date_format: str | None = None
    datum_offset: float | Literal["infer"] | None = None

    @field_validator("kind", "quantity", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.lower() if isinstance(value, str) else value

    @field_validator("datum_offset", mode="wrap")
    @classmethod
    def _number_or_infer(cls, value: Any, either: Callable[[Any], Any]) -> Any:
        if not isinstance(value, bool):
            with suppress(pydantic.ValidationError):
                return either(value.strip().lower() if isinstance(value, str) else value)
        raise ValueError("it must be a number or infer")

    @field_validator("sd", mode="wrap")
    @classmethod
    def _one_each(cls, sd: Any, one_number: Callable[[Any], float | None]) -> Any:
        if isinstance(sd, Field):
            return sd
        if getattr(sd, "ndim", 0) and hasattr(sd, "coords"):
            return as_field(sd, "sd")
        return as_floats(sd, "it").tolist() if np.ndim(sd) else one_number(sd)


@dataclass(frozen=True)
class FileKeys:
    """One file's keys. Its `own` overrule the file; `shared` ones only fill in what it lacks."""

    source: str
    own: ObservationKeys
    shared: ObservationKeys
    output: Output

    def get(self, name: str, stated: Any = None) -> Any:
        """The value of a key, given what the file has `stated`."""
        for value in (getattr(self.own, name), stated, getattr(self.shared, name)):
            if value is not None:
                return value
        return None

    def note(self, text: str) -> None:
        """Tell the user what is assumed."""
        note(f"{self.source}: {text}")

    def scale(self, stated: str | None) -> float:
        """What turns the file's values into the output's units."""
        units, target = self.get("units", stated), self.output.units
        if units is None:
            if target is not None:
                self.note(f"no units are stated; taken as {target} (the key 'units' changes that).")
            return 1.0
        if stated is not None and known_unit(stated) != known_unit(units):
            warn(f"{self.source} says it is in {stated}, but is read as units={units}.")
        if target is None and known_unit(units) not in (None, "m", "m3/s"):
            raise InputError(
                f"{self.source} is in {units}, but the study does not state its output's units. "
                "Add 'units' to the study's output, and train again."
            )
        scale = factor(units, target, self.source)
        if scale != 1:
            sd = "" if self.get("sd") is None else f"; the key 'sd' is in {target}"
            self.note(f"converted from {units} to {target}{sd}.")
        return scale
