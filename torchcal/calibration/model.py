"""The Pyro model, and the flat, vectorised view of it that samplers take."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import biject_to

from torchcal.calibration.priors import ParameterPrior

CUBE = "cube"
# Particles evaluated at a time.
_BATCH = 2048


class Term(Protocol):
    """A likelihood. It may sample error scales of its own, and record them as deterministic."""

    def __call__(self, settings: Tensor) -> Tensor:
        """The log likelihood `(particles,)` at `(particles, parameters)`."""


def calibration_model(
    prior: ParameterPrior, terms: Sequence[Term], device: torch.device
) -> Callable[[], None]:
    """The model, for use inside a plate of particles."""
    zeros = torch.zeros(prior.size, dtype=torch.float64, device=device)
    uniform = dist.Uniform(zeros, zeros + 1, validate_args=False).to_event(1)

    def model() -> None:
        settings = prior.settings(pyro.sample(CUBE, uniform))
        pyro.factor("prior", prior.log_density(settings))
        for index, term in enumerate(terms):
            pyro.factor(f"likelihood_{index}", term(settings))

    return model


class Density:
    """A Pyro model as a function of `(particles, size)` coordinates.

    The first `bounded` coordinates are the model's `cube` as it is, where ridges are straight.
    The rest are its scalar sites, unconstrained.
    """

    def __init__(self, model: Callable[[], None]) -> None:
        self._model = model
        with torch.no_grad():
            sites = self._latent(self._trace({}, 2))
        cube = sites.pop(CUBE)["value"]
        self.bounded, self.device = cube.shape[-1], cube.device
        self._transforms = {name: biject_to(site["fn"].support) for name, site in sites.items()}
        self.size = self.bounded + len(sites)

    def _trace(self, values: dict[str, Tensor], count: int) -> poutine.Trace:
        with (
            pyro.validation_enabled(False),
            poutine.trace() as tracer,
            poutine.condition(data=values),
            pyro.plate("particles", count),
        ):
            self._model()
        return poutine.util.prune_subsample_sites(tracer.trace)

    @staticmethod
    def _latent(trace: poutine.Trace) -> dict[str, dict]:
        sites = ((name, site) for name, site in trace.nodes.items() if site["type"] == "sample")
        return {name: site for name, site in sites if not site["is_observed"]}  # type: ignore[misc]

    def _values(self, points: Tensor) -> dict[str, Tensor]:
        scalars = zip(self._transforms.items(), points[:, self.bounded :].T, strict=True)
        values = {name: transform(column) for (name, transform), column in scalars}
        return values | {CUBE: points[:, : self.bounded]}

    def start(self, count: int) -> Tensor:
        """Draws from the model's sample sites, before any factor weights them."""
        sites = self._latent(self._trace({}, count))
        scalars = [
            each.inv(sites[name]["value"])[:, None] for name, each in self._transforms.items()
        ]
        return torch.cat([sites[CUBE]["value"], *scalars], dim=1)

    def parts(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The log density of `start`, and the sum of the factors; minus infinity off the cube."""
        cube = points[:, : self.bounded]
        inside = ((cube > 0) & (cube < 1)).all(dim=1).nonzero()[:, 0]
        base = torch.full_like(points[:, 0], -torch.inf)
        factors = base.clone()
        for rows in inside.split(_BATCH) if len(inside) else ():
            base[rows], factors[rows] = self._parts(points[rows])
        return base, factors.where(factors.isfinite(), -torch.inf)

    def _parts(self, points: Tensor) -> tuple[Tensor, Tensor]:
        values = self._values(points)
        base = factors = torch.zeros_like(points[:, 0])
        for name, site in self._trace(values, len(points)).nodes.items():
            distribution: Any = site.get("fn")
            if name in self._transforms:
                transform, value = self._transforms[name], values[name]
                jacobian = transform.log_abs_det_jacobian(transform.inv(value), value)
                base = base + distribution.log_prob(value) + jacobian
            elif isinstance(distribution, dist.Unit):
                factors = factors + distribution.log_factor
        return base, factors

    def log_prob(self, points: Tensor) -> Tensor:
        base, factors = self.parts(points)
        return base + factors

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

    def scalars(self, points: Tensor) -> dict[str, Tensor]:
        """The value `(particles,)` of each scalar site."""
        return {name: value for name, value in self._values(points).items() if name != CUBE}
