"""What calibration asks of an emulator, and a stand-in for simulators that need none."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchcal.core.parameters import ParameterSpace
from torchcal.core.study import Output
from torchcal.core.supports import Support
from torchcal.emulation.basis.components import Basis
from torchcal.emulation.emulator import Emulator
from torchcal.simulation.designs.draws import draw_settings

_SPANNING_RUNS = 256


class DirectModel:
    """A cheap simulator in an emulator's place.

    `function` maps float64 tensors `(runs, parameters)` to `(runs, cells)`. Its outputs are held
    in the basis that a few hundred runs span.
    """

    terrain = disagreement = None
    device = torch.device("cpu")

    def __init__(
        self, space: ParameterSpace, support: Support, function: Callable[[Tensor], Tensor]
    ) -> None:
        self.space, self.support, self.output = space, support, Output()
        self._function = function
        settings = torch.tensor(draw_settings(space, _SPANNING_RUNS, np.random.default_rng(0)))
        runs = function(settings).numpy()
        self.basis, self.fine_settings = Basis.of(runs), settings.numpy()
        self.background = self.basis.mean
        self.varying = self.columns = np.arange(support.size)
        self.fine_coefficients, self.errors = self.basis.project(runs), np.zeros_like(runs)
        self._mean, self._vectors = torch.tensor(self.basis.mean), torch.tensor(self.basis.vectors)

    @property
    def signed(self) -> "DirectModel":
        return self

    def coefficient_mean(self, settings: Tensor) -> Tensor:
        return (self._function(settings) - self._mean) @ self._vectors.T

    def coefficient_variance(self, settings: Tensor) -> Tensor:
        return settings.new_zeros(len(settings), len(self.basis))

    def neighbours(self, settings: np.ndarray) -> np.ndarray:
        return np.ones((len(settings), len(self.errors)))

    def unseen_errors(self, settings: np.ndarray) -> np.ndarray:
        return self.fine_coefficients[:0]

    def latent(self, coefficients: np.ndarray) -> np.ndarray:
        return self.basis.reconstruct(coefficients)

    def to_output(self, latent: np.ndarray) -> np.ndarray:
        return latent


Surrogate = Emulator | DirectModel


def signature(emulator: Surrogate) -> float:
    """A number by which to know an emulator again."""
    return float(np.sum(np.abs(emulator.basis.mean), dtype=float) + typical_spread(emulator))


def typical_spread(emulator: Surrogate) -> float:
    """The sd of a varying cell's latent output over the runs: the scale for default priors."""
    return float(np.sqrt(emulator.fine_coefficients.var(axis=0).sum() / len(emulator.varying)))
