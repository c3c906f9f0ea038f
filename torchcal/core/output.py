"""What a study emulates."""

from dataclasses import dataclass
from numbers import Real
from typing import Literal

from torchcal.core.checks import check_type
from torchcal.core.errors import InputError


@dataclass(frozen=True)
class Output:
    """What the simulator writes.

    Predictions never fall below `lower`. With `transform="log"` the logarithm is emulated.
    `fill` replaces nodata in the runs, for files that mark dry cells that way.
    """

    name: str = "output"
    units: str | None = None
    lower: float | None = None
    transform: Literal["log"] | None = None
    fill: float | None = None

    def __post_init__(self) -> None:
        if self.transform not in (None, "log"):
            raise InputError(f"Unknown output transform '{self.transform}'. Only 'log' is known.")
        for name in ("lower", "fill"):
            check_type(getattr(self, name), Real | None, name, "a number")
        for name in ("name", "units"):
            check_type(getattr(self, name), str | None, name, "text")
