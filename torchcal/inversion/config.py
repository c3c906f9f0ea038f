"""The options of `model=inverse` and `model=dnnq`."""

from typing import Any, Literal

from pydantic import Field, ValidationInfo, field_validator

from torchcal.core.config import Config

Bounds = tuple[float, float]


class NoiseConfig(Config):
    """`[low, high]` of each property of the noise; None has it taken from the runs."""

    nugget_sd: Bounds | None
    sill_sd: Bounds | None
    range: Bounds | None

    @field_validator("*", mode="before")
    @classmethod
    def _pair(cls, bounds: Any) -> Any:
        if bounds is not None and not (isinstance(bounds, list | tuple) and len(bounds) == 2):
            raise ValueError("give two numbers, as [low,high]")
        return bounds

    @field_validator("*")
    @classmethod
    def _ordered(cls, bounds: Bounds | None, key: ValidationInfo) -> Bounds | None:
        if bounds is not None and not 0 <= bounds[0] <= bounds[1]:
            raise ValueError("give [low,high] with low from zero up, and high no less than low")
        if bounds is not None and bounds[0] == 0 and key.field_name == "range":
            raise ValueError("its low must be above zero")
        return bounds


class LstmConfig(Config):
    lags: int = Field(ge=1, le=100)
    units: int = Field(ge=1, le=128)
    dropout: float = Field(ge=0, lt=1)
    ridge: float = Field(ge=0)
    patience: int = Field(ge=1)


class InverseConfig(Config):
    """With `lstm` the model is the published DNN-Q, and without it the default."""

    name: str
    method: Literal["inverse"]
    noise: NoiseConfig
    holdout: float = Field(gt=0, le=0.5)
    draws: int = Field(ge=1, le=256)
    width: int = Field(ge=2, le=2048)
    layers: int = Field(ge=1, le=16)
    epochs: int = Field(ge=1)
    batch: int = Field(ge=1)
    learning_rate: float = Field(gt=0, le=1)
    lstm: LstmConfig | None = None
