"""The keys of `configs/model/` for emulators."""

import os
from numbers import Integral
from typing import Any, Literal, Self

from pydantic import (
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from torchcal.core.config import Config

KernelName = Literal["rbf", "matern12", "matern32", "matern52"]

# The most runs in one covariance matrix, which then takes 128 MB for each component.
MOST_FACTORISED = 4000
# Fewer inducing runs might not give each level one, let alone a trend.
_FEWEST_INDUCING = 20


class ScalePrior(Config):
    """`log-normal`: median `a`, and `b` the sd of the logarithm. Others: shape `a`, rate `b`."""

    kind: Literal["log-normal", "gamma", "inverse-gamma"]
    a: PositiveFloat
    b: PositiveFloat


class RhoPrior(Config):
    """Mean `a` and sd `b`."""

    kind: Literal["normal"]
    a: float
    b: PositiveFloat


class Priors(Config):
    lengthscale: ScalePrior
    signal_sd: ScalePrior
    noise_variance: ScalePrior
    rho: RhoPrior


class MapConfig(Config):
    warp: bool
    mix: bool
    hidden: NonNegativeInt = Field(le=256)

    @property
    def learned(self) -> bool:
        return self.warp or self.mix or self.hidden > 0


class FitConfig(Config):
    restarts: PositiveInt
    steps: PositiveInt
    runs: int | None = Field(ge=20)
    joint: bool
    estimator: Literal["posterior", "likelihood"] = "posterior"


class ModelConfig(Config):
    """A key that a saved emulator may lack has the value that leaves it without effect."""

    name: str
    method: Literal["gp"]
    components: PositiveInt | Literal["auto"]
    basis: Literal["auto", "fine", "lifted", "joint"]
    signed: bool = False
    resample: Literal["auto", "bilinear", "nearest", "surface"]
    kernel: KernelName | Literal["auto"]
    separable: bool = False
    noise: Literal["constant", "varying"] = "constant"
    distance_to: str | float | dict[str, Any] | None = None
    robust: bool = False
    inducing: int | Literal["auto"] | None = None
    input_map: MapConfig
    trend: Literal["mapped", "raw"]
    priors: Priors
    fit: FitConfig
    likelihood: Literal["local", "reduced"]

    @field_validator("distance_to", mode="before")
    @classmethod
    def _as_text(cls, value: Any) -> Any:
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    @field_validator("inducing", mode="before")
    @classmethod
    def _in_range(cls, value: Any) -> Any:
        number = isinstance(value, Integral) and _FEWEST_INDUCING <= int(value) <= MOST_FACTORISED
        if not (number or value in ("auto", None)):
            raise ValueError(
                f"give auto, null for the exact GP, or a number from {_FEWEST_INDUCING} to "
                f"{MOST_FACTORISED}"
            )
        return value

    @model_validator(mode="after")
    def _priors_are_used(self) -> Self:
        if self.fit.estimator == "likelihood" and (
            self.input_map.learned or self.noise != "constant"
        ):
            raise ValueError(
                "an input map and varying noise need priors. Switch them off, or set "
                "model.fit.estimator=posterior"
            )
        return self
