"""The keys that say what an observation file leaves unsaid."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
import pydantic
from pydantic import AfterValidator, ConfigDict, field_validator

from torchcal.core.checks import as_floats, as_list
from torchcal.core.config import Config
from torchcal.core.crs import checked_crs
from torchcal.core.errors import InputError, listing, note, warn
from torchcal.core.fields import Field
from torchcal.core.output import Output
from torchcal.core.supports import Support
from torchcal.core.units import factor, known_unit
from torchcal.formats.outputs import as_field
from torchcal.formats.tables.sheets import find_column
from torchcal.formats.tables.stacked import label_keys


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
    wet: tuple[float, ...] | None = None
    dry: tuple[float, ...] | None = None
    area: str | None = None
    layer: tuple[str, ...] | None = pydantic.Field(default=None, min_length=1)
    where: dict[str, tuple[str, ...]] | None = None

    @field_validator("wet", "dry", mode="plain")
    @classmethod
    def _classes(cls, value: Any) -> tuple[float, ...] | None:
        """NaN stands for the word nodata."""
        codes = (np.nan if str(code).lower() == "nodata" else code for code in as_list(value))
        try:
            return None if value is None else tuple(map(float, codes))
        except (TypeError, ValueError):
            raise ValueError(
                "it must be a list of pixel values, such as [1,2], or nodata"
            ) from None

    @field_validator("area", mode="before")
    @classmethod
    def _path(cls, value: Any) -> Any:
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    @field_validator("layer", "where", mode="before")
    @classmethod
    def _lists(cls, value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: list(map(str, as_list(each))) for key, each in value.items()}
        return None if value is None else as_list(value)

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
    whole: bool = False  # whether to read a raster beyond the model too

    def get(self, name: str, stated: Any = None) -> Any:
        """The value of a key, given what the file has `stated`."""
        for value in (getattr(self.own, name), stated, getattr(self.shared, name)):
            if value is not None:
                return value
        return None

    @property
    def listed_classes(self) -> tuple[float, ...]:
        """The values that are said to be wet or dry, and so are no gaps."""
        return (self.get("wet") or ()) + (self.get("dry") or ())

    def note(self, text: str) -> None:
        """Tell the user what is assumed."""
        note(f"{self.source}: {text}")

    def wrong_kind(self, kind: str, support: Support) -> InputError:
        """The error for a file that an emulator on `support` has no use for."""
        return InputError(
            f"{self.source} cannot be used as {kind}: the emulator predicts a "
            f"{support.describe()}. Give an observation of that output, or correct the key 'kind'."
        )

    def selected(self, table: pd.DataFrame) -> np.ndarray:
        """Which rows of a table of text the key `where` keeps."""
        kept, present = np.ones(len(table), bool), {str(name).casefold() for name in table}
        for name, wanted in (self.get("where") or {}).items():
            if self.own.where is None and name.casefold() not in present:
                continue
            column, labels = table[find_column(table, name, self.source)], label_keys(wanted)
            kept &= np.array([key in labels for key in label_keys(list(column))], dtype=bool)
            if not kept.any():
                raise InputError(
                    f"{self.source} has no row left with {name} = {listing(wanted)}. Correct the "
                    f"key 'where': that column holds {listing(column.unique())}."
                )
        return kept

    def scaled(self, field: Field) -> Field:
        """The field in the output's units."""
        values = field.values * self.scale(field.units)
        return replace(field, values=values, units=self.output.units)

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
