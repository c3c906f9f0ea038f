"""Checked configuration: one message for a wrong key or value, wherever it was typed."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from torchcal.core.errors import InputError


class Config(BaseModel):
    """Immutable options that refuse unknown keys and non-finite numbers."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @classmethod
    def check(cls, values: Mapping[str, Any], prefix: str = "") -> Self:
        """Build the config, naming a bad key as `prefix` + key."""
        try:
            return cls.model_validate(dict(values))
        except ValidationError as error:
            first = error.errors()[0]
            key = prefix + ".".join(str(part) for part in first["loc"])
            if first["type"] == "extra_forbidden":
                raise InputError(f"{key} is not a known key. Check its spelling.") from None
            if first["type"] == "missing":
                raise InputError(f"{key} is missing. Give it a value.") from None
            reason = first["msg"].removeprefix("Value error, ")
            got = f" (got {first['input']!r})" if first["loc"] else ""
            raise InputError(f"{key.rstrip('.: ')}: {reason}{got}.") from None
