"""Priors on hyperparameters."""

import math

import gpytorch
import torch
from torch import Tensor

from torchcal.emulation.config import RhoPrior, ScalePrior


class Hyperprior(gpytorch.priors.Prior):
    """A log density up to a constant; of a positive quantity, it takes the logarithm.

    Gamma and inverse-gamma densities are those of the quantity itself, so the mode does not
    depend on its being stored as a logarithm.
    """

    arg_constraints: dict = {}  # noqa: RUF012

    def __init__(self, config: ScalePrior | RhoPrior) -> None:
        torch.nn.Module.__init__(self)
        torch.distributions.Distribution.__init__(self, validate_args=False)
        self.config = config

    def log_prob(self, x: Tensor) -> Tensor:
        kind, a, b = self.config.kind, self.config.a, self.config.b
        if kind == "gamma":
            return (a - 1) * x - b * x.exp()
        if kind == "inverse-gamma":
            return -(a + 1) * x - b * (-x).exp()
        return -0.5 * ((x - self.centre) / b).square()

    @property
    def centre(self) -> float:
        """A typical value, from which fitting starts."""
        kind, a, b = self.config.kind, self.config.a, self.config.b
        if kind == "normal":
            return a
        return math.log({"log-normal": a, "gamma": a / b, "inverse-gamma": b / (a + 1)}[kind])
