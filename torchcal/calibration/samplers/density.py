"""The flat, vectorised view of a Pyro model that samplers take."""

from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transforms

# Particles evaluated at a time.
_BATCH = 2048


class Density:
    """A Pyro model as a function of `(particles, size)` coordinates, one for each latent site.

    The sites are scalars, and the model broadcasts over a batch of them. The first `bounded`
    coordinates are those of sites on an interval, spread over the unit cube, where ridges stay
    straight. The rest are unconstrained.
    """

    def __init__(self, model: Callable[[], Any]) -> None:
        self._model = model
        latent = self._draw(1)
        maps = {name: _unit_map(site["fn"]) for name, site in latent.items()}
        self._transforms = {name: each for name, each in maps.items() if each is not None}
        self.bounded, self.size = len(self._transforms), len(latent)
        for name, site in latent.items():
            self._transforms.setdefault(name, biject_to(site["fn"].support))

    @torch.no_grad()
    def _draw(self, count: int) -> dict[str, Any]:
        with pyro.plate("particles/", count):
            trace = self._trace({})
        return dict(poutine.util.prune_subsample_sites(trace).iter_stochastic_nodes())

    def _trace(self, values: dict[str, Tensor]) -> poutine.Trace:
        with pyro.validation_enabled(False), poutine.condition(data=values):
            return poutine.trace(self._model).get_trace()

    def values(self, points: Tensor) -> dict[str, Tensor]:
        """The value `(particles,)` of each latent site."""
        columns = zip(self._transforms.items(), points.T, strict=True)
        return {name: transform(column) for (name, transform), column in columns}

    def returned(self, points: Tensor) -> Any:
        """What the model returns at the points."""
        return self._trace(self.values(points)).nodes["_RETURN"]["value"]

    def start(self, count: int) -> Tensor:
        """Draws from the latent sites' priors."""
        sites = self._draw(count)
        columns = [each.inv(sites[name]["value"]) for name, each in self._transforms.items()]
        return torch.stack(columns, dim=1)

    def parts(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The log density of `start`, and that of all observed sites and factors.

        Both are minus infinity off the cube.
        """
        cube = points[:, : self.bounded]
        inside = ((cube > 0) & (cube < 1)).all(dim=1).nonzero()[:, 0]
        prior = torch.full_like(points[:, 0], -torch.inf)
        observed = prior.clone()
        for rows in inside.split(_BATCH) if len(inside) else ():
            prior[rows], observed[rows] = self._parts(points[rows])
        return prior, observed.where(observed.isfinite(), -torch.inf)

    def _parts(self, points: Tensor) -> tuple[Tensor, Tensor]:
        values = self.values(points)
        prior = observed = torch.zeros_like(points[:, 0])
        for (name, transform), column in zip(self._transforms.items(), points.T, strict=True):
            prior = prior + transform.log_abs_det_jacobian(column, values[name])
        trace = self._trace(values)
        with pyro.validation_enabled(False):
            trace.compute_log_prob()
        for name, site in trace.nodes.items():
            if name in values:
                prior = prior + site["log_prob"]
            elif site["type"] == "sample":
                readings = torch.broadcast_tensors(site["log_prob"], observed)[0]
                observed = observed + readings.reshape(-1, len(points)).sum(dim=0)
        return prior, observed

    def log_prob(self, points: Tensor) -> Tensor:
        prior, observed = self.parts(points)
        return prior + observed

    def unconstrain(self, points: Tensor) -> Tensor:
        """The points with the cube on the logit scale."""
        return torch.cat([points[..., : self.bounded].logit(), points[..., self.bounded :]], dim=-1)

    def constrain(self, free: Tensor) -> Tensor:
        """The inverse of `unconstrain`."""
        return torch.cat([free[..., : self.bounded].sigmoid(), free[..., self.bounded :]], dim=-1)

    def free_log_prob(self, free: Tensor) -> Tensor:
        """The log density of unconstrained points."""
        logits, softplus = free[:, : self.bounded], torch.nn.functional.softplus
        points = self.constrain(free.clamp(-30, 30))
        return self.log_prob(points) - (softplus(logits) + softplus(-logits)).sum(dim=1)


def _unit_map(law: Any) -> Transform | None:
    """From the unit interval onto a distribution's support, if that is an interval."""
    if not isinstance(support := law.support, constraints.interval):
        return None
    low, high = (
        torch.as_tensor(end).flatten()[0] for end in (support.lower_bound, support.upper_bound)
    )
    own = getattr(getattr(law, "base_dist", law), "from_unit", None)
    return own or transforms.AffineTransform(low, high - low)
