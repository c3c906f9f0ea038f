"""A flood that was observed, and its emulator's part in the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcal.calibration.surrogate import Surrogate


@dataclass(frozen=True, eq=False)
class Flood:
    """One output of one flood. Each of its emulator's parameters is `fixed` or `inferred`.

    `inferred` maps their names to those in the posterior, which differ for the flood's own.
    """

    name: str
    emulator: Surrogate
    fixed: dict[str, float]
    inferred: dict[str, str]

    def settings(self, names: Sequence[str], values: Tensor) -> Tensor:
        """The emulator's `(points, parameters)`, from `values (points, names)`."""
        columns = [
            values[:, names.index(self.inferred[name])]
            if name in self.inferred
            else torch.full_like(values[:, 0], self.fixed[name])
            for name in self.emulator.space.names
        ]
        return torch.stack(columns, dim=1).to(self.emulator.device)
