"""The learned input map, which makes the kernel a deep kernel."""

import math

import gpytorch
import torch
from torch import Tensor

from torchcal.emulation.config import MapConfig, RhoPrior
from torchcal.emulation.gp.hyperpriors import Hyperprior

# The map is learned from this many leading components.
COMPONENTS = 8
# Curvatures are capped: the runs would often take more, and then extrapolate wildly near an edge.
_WARP_LIMIT = 3.0
_BEND_LIMIT = 0.7


class InputMap(gpytorch.Module):
    """Unit-cube settings to kernel features: a warp, a mix and a network, each optional.

    The warp is a logarithm of learned curvature followed by an exponential of learned
    curvature, which spans the powers of a shifted parameter and stays smooth at the bounds. The
    features are standardised by `centre` and `spread` and mixed by a matrix with unit columns.
    Where there are both warp and mix, each mixed feature is bent by one more exponential. Last,
    the output of one tanh layer is added. All weights at zero give the identity, and that is
    where their priors are centred.
    """

    centre: Tensor
    spread: Tensor

    def __init__(self, config: MapConfig, parameters: int) -> None:
        super().__init__()
        self.config = config
        self.register_buffer("centre", torch.full((parameters,), 0.5, dtype=torch.float64))
        self.register_buffer("spread", torch.full_like(self.centre, math.sqrt(1 / 12)))
        for key, shape, sd, used in (
            ("warp", (2, parameters), 1.5, config.warp),
            ("mix", (parameters, parameters), 0.5, config.mix),
            ("bend", (1, parameters), 0.3, config.warp and config.mix),
            ("hidden", (parameters + 1, config.hidden), 0.7, config.hidden),
            ("output", (config.hidden, parameters), 0.2, config.hidden),
        ):
            if used:
                self.register_parameter(key, torch.nn.Parameter(self.centre.new_zeros(shape)))
                prior = Hyperprior(RhoPrior(kind="normal", a=0.0, b=sd))
                self.register_prior(f"{key}_prior", prior, key)

    def fitted_weights(self) -> int:
        """How many weights belong to the parts that have left the identity."""
        used = {name: value for name, value in self.named_parameters() if value.any()}
        return sum(value.numel() for value in used.values()) - len(used.get("mix", ()))

    def forward(self, unit: Tensor) -> Tensor:
        """`(..., runs, parameters)` from `(runs, parameters)`; the weights may have batch axes."""
        if self.config.warp:
            concave, convex = _curvature(self.warp, _WARP_LIMIT).split(1, dim=-2)
            unit = torch.log1p(concave.expm1() * unit) / concave
            unit = (convex * unit).expm1() / convex.expm1()
        features = (unit - self.centre) / self.spread
        if self.config.mix:
            mix = self.mix.triu(1) + self.mix.tril(-1) + torch.eye(unit.shape[-1]).to(unit)
            features = features @ (mix / mix.norm(dim=-2, keepdim=True))
        if self.config.warp and self.config.mix:
            bend = _curvature(self.bend, _BEND_LIMIT)
            features = (bend * features).expm1() / bend
        if self.config.hidden:
            layer = features @ self.hidden[..., :-1, :] + self.hidden[..., -1:, :]
            features = features + layer.tanh() @ self.output
        return features


def _curvature(weight: Tensor, limit: float) -> Tensor:
    """Kept within the limit, and off the removable singularity at zero."""
    curvature = limit * (weight / limit).tanh()
    return curvature + (curvature.abs() < 1e-8) * torch.full_like(curvature, 2e-8)
