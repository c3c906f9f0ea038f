"""Tempered sequential Monte Carlo, finished by Metropolis steps from every particle."""

import torch
from torch import Tensor

from torchcal.calibration.config import SmcConfig
from torchcal.calibration.diagnostics import effective_size
from torchcal.calibration.samplers.density import Density
from torchcal.calibration.samplers.proposal import Proposal
from torchcal.core import progress
from torchcal.core.errors import InputError

# Each rise in temperature keeps this share of the particles' effective number.
_KEPT = 0.4
# Particles move at each temperature until this share has jumped and their mean likelihood has
# stopped drifting, or for so many rounds per dimension.
_REFRESHED = 0.7
_ROUNDS = 3
# If fewer than this share can jump, particles also take local steps.
_JUMPING = 0.4
_MOST_TEMPERATURES = 200
_WARMUP = 3
_MOST_STORED = 64


class Population:
    """Particles `(chains * particles, size)`. Each chain resamples only among its own."""

    def __init__(self, density: Density, chains: int, particles: int) -> None:
        self._density, self._chains = density, chains
        self.points = density.start(chains * particles)
        self._base, self._factors = density.parts(self.points)
        if not self._factors.isfinite().view(chains, -1).any(dim=1).all():
            raise InputError(
                "The posterior is zero wherever it was tried. Check the priors and ranges in the "
                "study, and the observation's units."
            )
        self._power, self._stride = 0.0, 1.0

    def temper(self) -> None:
        """Carry the particles from the prior to the posterior."""
        with progress.task("Tempering", 1.0) as advance:
            for left in reversed(range(_MOST_TEMPERATURES)):
                rise = self._rise() if left else 1 - self._power
                self._resample((rise * self._factors).view(self._chains, -1).softmax(dim=1))
                self._power += rise
                self.settle()
                advance(rise)
                if self._power > 1 - 1e-12:
                    break

    def settle(self) -> None:
        """Move the particles until they are spread as the present temperature asks."""
        jumped = torch.zeros_like(self._base, dtype=torch.bool)
        for _ in range(_ROUNDS * self._density.size):
            before = self._factors
            jumped |= self.move(Proposal(self.points))
            change = self._factors - before
            drifts = change.mean().abs() > 3 * change.std() / len(change) ** 0.5
            if jumped.double().mean() > _REFRESHED and not drifts:
                break

    def _rise(self) -> float:
        """The largest step in the likelihood's power that keeps enough particles effective."""
        finite = self._factors[self._factors.isfinite()]
        rises = (1 - self._power) * torch.logspace(0, -16, 321).to(finite)
        effective = 1 / (rises[:, None] * finite).softmax(dim=1).square().sum(dim=1)
        return float(rises[(effective[:-1] < _KEPT * len(finite)).sum()])

    def _resample(self, weights: Tensor) -> None:
        chains, particles = weights.shape
        steps = torch.arange(particles).to(weights) + torch.rand(chains, 1).to(weights)
        picks = torch.searchsorted(weights.cumsum(dim=1), steps / particles).clamp_max(
            particles - 1
        )
        rows = (picks + particles * torch.arange(chains).to(picks)[:, None]).flatten()
        self.points, self._base, self._factors = (
            self.points[rows],
            self._base[rows],
            self._factors[rows],
        )

    def move(self, proposal: Proposal, *, adapt: bool = True) -> Tensor:
        """An independent jump, then local steps if few could jump. Returns who jumped."""
        drawn = proposal.sample(len(self.points))
        jumped = self._accept(drawn, proposal.log_prob(self.points) - proposal.log_prob(drawn))
        if jumped.double().mean() < _JUMPING:
            stepped = self._accept(self.points + self._stride * proposal.steps(len(drawn)), 0.0)
            if adapt:
                self._stride *= float((2 * (stepped.double().mean() - 0.3)).exp())
            # Swelling or shrinking about the centre crosses between a core and its heavy tails.
            stretch = torch.randn_like(self._base) * 2 / self._density.size**0.5
            drawn = proposal.centre + (self.points - proposal.centre) * stretch.exp()[:, None]
            self._accept(drawn, self._density.size * stretch)
        return jumped

    def _accept(self, drawn: Tensor, correction: Tensor | float) -> Tensor:
        base, factors = self._density.parts(drawn)
        gain = base - self._base + self._power * (factors - self._factors) + correction
        accepted = torch.rand_like(gain).log() < gain
        self.points = drawn.where(accepted[:, None], self.points)
        self._base = base.where(accepted, self._base)
        self._factors = factors.where(accepted, self._factors)
        return accepted


def sample_smc(density: Density, config: SmcConfig) -> Tensor:
    """Temper, then run a Markov chain from each particle until the effective size is reached.

    A chain's draws list one particle's whole path after another. Their autocorrelation is then
    in plain view, so the ordinary estimate of effective size holds, in any tool.
    """
    population = Population(density, config.chains, config.particles)
    population.temper()
    population.settle()
    proposal, path = Proposal(population.points), []
    for _ in range(_WARMUP):
        population.move(proposal)
        path.append(population.points)
    proposal, path, thinning, reached = Proposal(torch.cat(path)), [], 1, 0.0
    with progress.task("Sampling", config.ess) as advance:
        for step in range(1, config.most_steps + 1):
            population.move(proposal, adapt=False)
            if step % thinning == 0:
                path.append(population.points)
            if len(path) == _MOST_STORED:
                path, thinning = path[1::2], 2 * thinning
            if step % (3 * thinning) == 0 and step > 3:
                draws = _as_chains(path, config.chains)[..., : density.bounded].cpu().numpy()
                size = min(effective_size(draws[..., axis]) for axis in range(density.bounded))
                advance(size - reached)
                reached = size
                if size >= config.ess:
                    break
    return _as_chains(path, config.chains)


def _as_chains(path: list[Tensor], chains: int) -> Tensor:
    return torch.stack(path, dim=1).reshape(chains, -1, path[0].shape[1])
