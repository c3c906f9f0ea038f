"""The keys of `configs/model/lsg*.yaml`."""

from typing import Literal

from pydantic import Field, PositiveFloat, PositiveInt

from torchcal.core.config import Config

MOST_INDUCING = 1024

Target = Literal["depth", "extent"]


class UpskillConfig(Config):
    name: str
    method: Literal["lsg"]
    targets: tuple[Target, ...] = Field(min_length=1)
    wet_depth: PositiveFloat
    weights: Literal["root_area", "area", "none"]
    components: PositiveInt = Field(le=200)
    significant_only: bool
    inputs: Literal["memory", "surface"]
    gp: Literal["shared", "per_component"]
    inducing: PositiveInt = Field(le=MOST_INDUCING)
    steps: PositiveInt
