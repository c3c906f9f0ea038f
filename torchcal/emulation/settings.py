"""The keys of `configs/model/` for emulators."""

from typing import Literal

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from torchcal.core.settings import Settings

KernelName = Literal["rbf", "matern12", "matern32", "matern52"]


class ScalePrior(Settings):
    """`log-normal`: median `a`, and `b` the sd of the logarithm. Others: shape `a`, rate `b`."""

    kind: Literal["log-normal", "gamma", "inverse-gamma"]
    a: PositiveFloat
    b: PositiveFloat


class RhoPrior(Settings):
    """Mean `a` and sd `b`."""

    kind: Literal["normal"]
    a: float
    b: PositiveFloat


class Priors(Settings):
    lengthscale: ScalePrior
    signal_sd: ScalePrior
    noise_variance: ScalePrior
    rho: RhoPrior


class MapSettings(Settings):
    warp: bool
    mix: bool
    hidden: NonNegativeInt = Field(le=256)

    @property
    def learned(self) -> bool:
        return self.warp or self.mix or self.hidden > 0


class FitSettings(Settings):
    restarts: PositiveInt
    steps: PositiveInt
    runs: int | None = Field(ge=20)
    joint: bool


class ModelSettings(Settings):
    name: str
    method: Literal["gp"]
    components: PositiveInt | Literal["auto"]
    basis: Literal["fine", "joint"]
    resample: Literal["auto", "bilinear", "nearest", "surface"]
    kernel: KernelName
    input_map: MapSettings
    trend: Literal["mapped", "raw"]
    priors: Priors
    fit: FitSettings
    likelihood: Literal["local", "reduced"]
