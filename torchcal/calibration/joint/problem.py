"""What is to be calibrated: observations of floods, and the parameters that they share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from torchcal.calibration.joint.earlier import EarlierPosterior
from torchcal.calibration.joint.floods import Flood
from torchcal.calibration.surrogate import Surrogate
from torchcal.core.observations import Observation
from torchcal.core.parameters import ParameterSpace
from torchcal.simulation.designs.draws import draw_settings


@dataclass(frozen=True, eq=False)
class Problem:
    """The parameters to infer, and each of the `observations` with the flood that it is `of`.

    An `earlier` posterior is the prior of the parameters that it names.
    """

    space: ParameterSpace
    observations: tuple[Observation, ...]
    of: tuple[Flood, ...]
    earlier: EarlierPosterior | None = None

    @classmethod
    def plain(cls, emulator: Surrogate, observations: Sequence[Observation]) -> "Problem":
        """One flood, with every parameter inferred."""
        flood = Flood("1", emulator, {}, {name: name for name in emulator.space.names})
        return cls(emulator.space, tuple(observations), (flood,) * len(observations))

    @property
    def floods(self) -> list[Flood]:
        return list(dict.fromkeys(self.of))

    @property
    def device(self) -> torch.device:
        return self.of[0].emulator.device

    def draws(self, count: int, seed: int) -> np.ndarray:
        """From the prior, `(draws, parameters)`."""
        settings = draw_settings(self.space, count, np.random.default_rng(seed))
        return self.earlier.put_into(settings) if self.earlier else settings

    def numbered(self, name: str, observation: int) -> str:
        """The name of something that one observation has, by its index."""
        return name if len(self.observations) == 1 else f"{name}_{observation + 1}"
