"""The learned input map, which makes the kernel a deep kernel."""

from functools import partial

import gpytorch
import numpy as np
import torch
from torch import Tensor, nn

from torchcal.core.parameters import ParameterSpace
from torchcal.emulation.config import MapConfig
from torchcal.emulation.gp.cliffs import expected_side
from torchcal.emulation.gp.hyperpriors import Hyperprior, normal
from torchcal.emulation.gp.limits import Limits

# The map is learned from this many leading components.
COMPONENTS = 8
# Curvatures are capped: the runs would often take more, and then extrapolate wildly near an edge.
_WARP_LIMIT = 3.0
_BEND_LIMIT = 0.7
# The prior sd of a network's weights about their start: the size of a usual initial weight.
_NETWORK_SD = 0.5


class InputMap(gpytorch.Module):
    """Settings to kernel features: a warp, a mix and a layer, each optional, or a user's `network`.

    The warp is a logarithm of learned curvature followed by an exponential of learned
    curvature, which spans the powers of a shifted parameter and stays smooth at the bounds. The
    features are standardised over the `fine` settings and mixed by a matrix with unit columns.
    Where there are both warp and mix, each mixed feature is bent by one more exponential. Last,
    the output of one tanh layer is added. All weights at zero give the identity, and that is
    where their priors are centred.

    Only the parameters that `limits` calls shaped go through the map. A category becomes an
    indicator for each choice, and `owners (features,)` has the parameter of each feature. The
    side of a `cliff`, if there is one, follows those features.
    """

    centre: Tensor
    spread: Tensor
    shaped: Tensor
    owners: Tensor
    cliff: Tensor | None

    def __init__(
        self,
        config: MapConfig,
        space: ParameterSpace,
        fine: Tensor,
        network: nn.Module | None,
        limits: Limits,
        cliff: Tensor | None,
    ) -> None:
        super().__init__()
        parameters = int(limits.shaped.sum())
        if not parameters:
            config = MapConfig(warp=False, mix=False, hidden=0)
        self.config, self.network, self._plain = config, network, bool(limits.shaped.all())
        choices = [range(len(each.choices)) if each.choices else [-1] for each in space]
        for key, value in (
            ("shaped", np.flatnonzero(limits.shaped)),
            ("held", limits.held),
            ("owners", np.repeat(np.arange(len(space)), list(map(len, choices)))),
            ("choices", np.concatenate(choices)),
        ):
            self.register_buffer(key, torch.tensor(value), persistent=False)
        self.register_buffer("cliff", cliff, persistent=False)
        self.register_buffer("logged", torch.tensor(space.logged), persistent=False)
        ends = self._logs(fine.new_tensor(np.array([space.low, space.high])))
        self.register_buffer("ends", ends, persistent=False)
        self.register_buffer("centre", self.unit(fine).mean(dim=0))
        self.register_buffer("spread", self.unit(fine).std(dim=0).clamp_min(limits.least_spread))
        for key, shape, sd, used in (
            ("warp", (2, parameters), 1.5, config.warp),
            ("mix", (parameters, parameters), 0.5, config.mix),
            ("bend", (1, parameters), 0.3, config.warp and config.mix),
            ("hidden", (parameters + 1, config.hidden), 0.7, config.hidden),
            ("output", (config.hidden, parameters), 0.2, config.hidden),
        ):
            if used:
                self.register_parameter(key, nn.Parameter(fine.new_zeros(shape)))
                self.register_prior(f"{key}_prior", Hyperprior(normal(sd)), partial(_row, key))
        if network is not None:
            self.eval()
            self.register_buffer("start", self._weights().detach())
            self.register_prior("network_prior", Hyperprior(normal(_NETWORK_SD)), InputMap._moves)

    def train(self, mode: bool = True) -> "InputMap":
        """Stay in eval mode: a run's features must depend neither on chance nor on its batch."""
        return super().train(False)

    def _weights(self) -> Tensor:
        return torch.cat([self.centre[:0], *(each.flatten() for each in self.parameters())])

    def _moves(self) -> Tensor:
        return (self._weights() - self.start)[None]

    def fitted_weights(self) -> int:
        """How many weights belong to the parts that have left their start."""
        if self.network is not None:
            return int(self._moves().count_nonzero())
        used = {name: value for name, value in self.named_parameters() if value.any()}
        return sum(value.numel() for value in used.values()) - len(used.get("mix", ()))

    def _logs(self, settings: Tensor) -> Tensor:
        return settings.where(self.logged, 1.0).log().where(self.logged, settings)

    def unit(self, settings: Tensor) -> Tensor:
        """`ParameterSpace.to_unit` for tensors."""
        return (self._logs(settings) - self.ends[0]) / (self.ends[1] - self.ends[0])

    def forward(self, settings: Tensor, side: float | None = None) -> tuple[Tensor, Tensor]:
        """The features `(..., runs, features)`, and the same before the network, for the trend.

        `settings` are `(runs, parameters)`. The map's own weights may have batch axes. A `side`
        of -1 or 1 replaces the one that is expected.
        """
        unit = self.unit(settings)
        if self._plain:
            features = self._shape(unit, self.centre, self.spread)
        else:
            some = self.shaped
            shaped = self._shape(unit[:, some], self.centre[some], self.spread[some])
            features = (unit - self.centre) / self.spread
            features = features.expand(*shaped.shape[:-1], -1).index_copy(-1, some, shaped)
            features = self.indicated(features, settings).where(~self.held[self.owners], 0.0)
        if self.cliff is not None:
            sides = self.side(settings) if side is None else torch.full_like(unit[:, 0], side)
            features = torch.cat([features, sides[:, None].expand(*features.shape[:-1], 1)], -1)
        return (features if self.network is None else self.network(features.clone())), features

    def side(self, settings: Tensor) -> Tensor:
        assert self.cliff is not None
        return expected_side(self.cliff, self.indicated(self.unit(settings), settings))

    def indicated(self, columns: Tensor, settings: Tensor) -> Tensor:
        """`columns (..., runs, parameters)`, with each category's replaced by its indicators."""
        chosen = settings[:, self.owners].round() == self.choices
        return columns[..., self.owners].where(self.choices < 0, chosen.to(columns))

    def _shape(self, unit: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
        if self.config.warp:
            concave, convex = _curvature(self.warp, _WARP_LIMIT).split(1, dim=-2)
            unit = torch.log1p(concave.expm1() * unit) / concave
            unit = (convex * unit).expm1() / convex.expm1()
        features = (unit - centre) / spread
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


def _row(name: str, input_map: InputMap) -> Tensor:
    """A matrix of weights as one row, so that its prior does not pass for one per component."""
    weights = getattr(input_map, name)
    return weights.reshape(-1, weights.shape[-2:].numel())


def _curvature(weight: Tensor, limit: float) -> Tensor:
    """Kept within the limit, and off the removable singularity at zero."""
    curvature = limit * (weight / limit).tanh()
    return curvature + (curvature.abs() < 1e-8) * torch.full_like(curvature, 2e-8)
