"""Markov chains: NUTS, and the Metropolis samplers of Roth et al."""

from typing import Any

import torch
from pyro.infer import MCMC, NUTS
from torch import Tensor

from torchcal.calibration.config import ChainConfig
from torchcal.calibration.samplers.density import Density
from torchcal.calibration.samplers.smc import Population
from torchcal.calibration.samplers.whitening import Whitening
from torchcal.core import progress

_PILOT_PARTICLES = 100
# The best acceptance rate of a random walk in one dimension.
_ACCEPTANCE = 0.44


def _pilot(density: Density, chains: int) -> Tensor:
    """Points `(chains, particles, size)` spread over the posterior.

    Chains that start from them are on the ridge already, yet as far apart as its ends.
    """
    population = Population(density, max(chains, 4), _PILOT_PARTICLES)
    population.temper()
    return population.points.view(-1, _PILOT_PARTICLES, density.size)[:chains]


def sample_nuts(density: Density, config: ChainConfig) -> Tensor:
    """Pyro's NUTS with a dense metric, in coordinates that a pilot run has made round."""
    pilot = _pilot(density, config.chains).flatten(0, 1)
    whitening = Whitening(pilot, density.bounded)

    def potential(values: dict[str, Tensor]) -> Tensor:
        point, jacobian = whitening(values["free"][None])
        return -(density.log_prob(point) + jacobian)[0]

    starts = torch.randn_like(pilot)
    starts = starts[density.log_prob(whitening(starts)[0]).isfinite()][: config.chains]
    chains = []
    steps = config.chains * (config.warmup + config.draws)
    with progress.task("Sampling", steps) as advance, torch.enable_grad():

        def count(*_: Any) -> None:
            advance(1)

        for start in starts:
            run = MCMC(
                NUTS(potential_fn=potential, full_mass=True, max_tree_depth=7),
                config.draws,
                config.warmup,
                initial_params={"free": start},
                hook_fn=count,
                disable_progbar=True,
            )
            run.run()
            chains.append(run.get_samples()["free"].detach())
    return whitening(torch.stack(chains))[0]


def sample_metropolis(density: Density, config: ChainConfig) -> Tensor:
    """A random walk in one coordinate at a time, on the logit scale, tuned during warm-up."""
    pilot = density.unconstrain(_pilot(density, config.chains))
    current, strides = pilot[:, 0], pilot.std(dim=1)
    height, draws = density.free_log_prob(current), []
    with progress.task("Sampling", config.warmup + config.draws) as advance:
        for step in range(config.warmup + config.draws):
            for axis in range(density.size):
                drawn = current.clone()
                drawn[:, axis] += strides[:, axis] * torch.randn_like(height)
                proposed = density.free_log_prob(drawn)
                accepted = torch.rand_like(height).log() < proposed - height
                current = drawn.where(accepted[:, None], current)
                height = proposed.where(accepted, height)
                if step < config.warmup:
                    strides[:, axis] *= (
                        (accepted.double() - _ACCEPTANCE) * 2 / (step + 4) ** 0.5
                    ).exp()
            draws.append(current)
            advance(1)
    return density.constrain(torch.stack(draws[config.warmup :], dim=1))


def sample_independence(density: Density, config: ChainConfig) -> Tensor:
    """Metropolis with proposals drawn from the priors. It suits broad posteriors only."""
    steps, chains = config.warmup + config.draws, []
    with progress.task("Sampling", config.chains) as advance:
        for _ in range(config.chains):
            drawn = density.start(steps)
            heights, hurdles = density.parts(drawn)[1].tolist(), torch.rand(steps).log().tolist()
            visited = [0]
            for step in range(1, steps):
                stays = heights[step] - hurdles[step] <= heights[visited[-1]]
                visited.append(visited[-1] if stays else step)
            chains.append(drawn[visited[config.warmup :]])
            advance(1)
    return torch.stack(chains)
