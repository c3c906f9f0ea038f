"""The study's priors, on coordinates that fill a unit cube."""

import torch
from torch import Tensor

from torchcal.core.parameters import Parameter, ParameterSpace


class ParameterPrior:
    """Maps the unit cube onto the parameter space, and gives the prior density on the cube.

    A parameter is spread evenly, on a log scale if it or its prior has one. Shares of a mixture
    take one coordinate fewer than their number, and break a stick so that they are uniform on
    the simplex.
    """

    def __init__(self, space: ParameterSpace) -> None:
        self.space = space
        self._free = [index for index in range(len(space)) if index not in space.shares]
        self.size = len(space) - bool(space.mixture)

    def settings(self, cube: Tensor) -> Tensor:
        """`(..., parameters)` from `(..., size)`."""
        columns = {}
        for position, index in enumerate(self._free):
            parameter, unit = self.space.parameters[index], cube[..., position]
            if _logged(parameter):
                columns[index] = parameter.low * (parameter.high / parameter.low) ** unit
            else:
                columns[index] = parameter.low + (parameter.high - parameter.low) * unit
        shares = self.space.shares
        left = torch.full_like(cube[..., 0], 1 - self.space.low[shares].sum())
        for position, index in enumerate(shares):
            after = len(shares) - position - 1
            kept = (1 - cube[..., len(self._free) + position]) ** (1 / after) if after else 0.0
            columns[index] = self.space.low[index] + left * (1 - kept)
            left = left * kept
        return torch.stack([columns[index] for index in range(len(self.space))], dim=-1)

    def log_density(self, settings: Tensor) -> Tensor:
        """The log prior density on the cube, up to a constant, at `(..., parameters)`."""
        total = torch.zeros_like(settings[..., 0])
        for index, parameter in enumerate(self.space):
            value = settings[..., index]
            total = total + _log_density(parameter, value)
            if index not in self._free:
                total = total.where(value <= parameter.high, -torch.inf)
            elif _logged(parameter):
                total = total + value.log()
        return total


def _logged(parameter: Parameter) -> bool:
    return parameter.log or parameter.prior.kind.startswith("log")


def _log_density(parameter: Parameter, value: Tensor) -> Tensor | float:
    prior = parameter.prior
    if prior.alpha is not None and prior.beta is not None:
        unit = ((value - parameter.low) / (parameter.high - parameter.low)).clamp(1e-15, 1 - 1e-15)
        return (prior.alpha - 1) * unit.log() + (prior.beta - 1) * (-unit).log1p()
    scaled, jacobian = (value.log(), -value.log()) if prior.kind.startswith("log") else (value, 0.0)
    if prior.mean is not None and prior.sd is not None:
        return jacobian - 0.5 * ((scaled - prior.mean) / prior.sd) ** 2
    return jacobian
