"""The keys of `configs/sampler/` and `configs/discrepancy/`."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field, PositiveFloat

from torchcal.core.settings import Settings


class DiscrepancySettings(Settings):
    name: Literal["none", "smooth"]
    sd: PositiveFloat | None = None
    length: PositiveFloat | None = None


class SmcSettings(Settings):
    name: Literal["smc"]
    chains: int = Field(ge=2, le=64)
    particles: int = Field(ge=50, le=10_000)
    ess: int = Field(ge=100, le=100_000)
    most_steps: int = Field(ge=10)


class ChainSettings(Settings):
    name: Literal["nuts", "metropolis", "independence"]
    chains: int = Field(ge=1, le=64)
    warmup: int = Field(ge=0, le=1_000_000)
    draws: int = Field(ge=10, le=1_000_000)


def sampler_settings(values: Mapping[str, Any]) -> SmcSettings | ChainSettings:
    kind = SmcSettings if values.get("name") == "smc" else ChainSettings
    return kind.check(values, "sampler.")
