"""The default sampler's gradients and screening, against posteriors that are known exactly."""

import numpy as np
import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torchcal import Parameter, Prior
from torchcal.calibration.config import SmcConfig
from torchcal.calibration.diagnostics import effective_size
from torchcal.calibration.memory import Memory
from torchcal.calibration.samplers import mover
from torchcal.calibration.samplers.density import Density
from torchcal.calibration.samplers.hamiltonian import Glide, Rescue, _drift
from torchcal.calibration.samplers.moves import Jump, Redraw, Walk
from torchcal.calibration.samplers.particles import Particles
from torchcal.calibration.samplers.screening import idle_sites
from torchcal.calibration.samplers.smc import sample_smc
from torchcal.calibration.sites import ParameterSites
from torchcal.core.parameters import ParameterSpace


def cube(size):
    return [Parameter(f"x{index}", 0, 1) for index in range(size)]


def density_of(parameters, term, mixture=()):
    torch.manual_seed(0)
    sites = ParameterSites(ParameterSpace.of(parameters, mixture), torch.device("cpu"))

    def model():
        settings = sites()
        pyro.factor("term", term(settings))
        return settings

    return Density(model)


@torch.no_grad()
def sampled(density):
    """Settings `(chains, draws, parameters)`, and the sites that are idle."""
    config = SmcConfig(name="smc", chains=4, particles=100, ess=2000, most_steps=400)
    points = sample_smc(density, config)
    flat = points.flatten(0, 1)
    return density.returned(flat).unflatten(0, (4, -1)).numpy(), idle_sites(density, flat)


def follows(draws, cdf):
    """By Kolmogorov and Smirnov at the effective size, with one false alarm in 10,000."""
    size = effective_size(draws)
    assert size > 1000
    assert stats.kstest(draws.ravel(), cdf).statistic < 2.2 / size**0.5


@pytest.fixture(params=["weights", "chains"])
def finish(request, monkeypatch):
    if request.param == "chains":
        monkeypatch.setattr(mover, "_GUIDING", 2)


def test_idle_parameters_keep_their_priors_and_cost_next_to_nothing(finish):
    calls, bent = [], Parameter("bent", 0, 1, Prior("beta", alpha=2, beta=5))

    def term(x):
        calls.append(len(x))
        return -0.5 * ((x[:, :3] - 0.4) / 0.03).square().sum(dim=1)

    density = density_of([*cube(29), bent], term)
    draws, idle = sampled(density)
    assert idle == set(density.names[3:])
    follows(draws[..., 0], stats.norm(0.4, 0.03).cdf)
    follows(draws[..., 10], stats.uniform().cdf)
    follows(draws[..., 29], stats.beta(2, 5).cdf)
    assert sum(calls) < 40_000


def test_parameters_that_matter_only_together_or_only_near_the_fit_are_kept(finish):
    def term(x):
        near = (x[:, 0] - 0.5).abs() < 0.02
        tied = torch.log1p(0.95 * torch.sign((x[:, 1] - 0.5) * (x[:, 2] - 0.5)))
        return -0.5 * ((x[:, 0] - 0.5) / 0.004) ** 2 + near * (tied + (2 * x[:, 3]).log())

    draws, idle = sampled(density_of(cube(6), term))
    assert idle == {"x4", "x5"}
    alike = (draws[..., 1] > 0.5) == (draws[..., 2] > 0.5)
    assert alike.mean() == pytest.approx(0.975, abs=0.015)
    follows(draws[..., 3], stats.beta(2, 1).cdf)


def test_a_coordinate_that_is_wrongly_taken_for_idle_is_still_right(finish, monkeypatch):
    monkeypatch.setattr(mover, "influences", lambda *_: torch.tensor([9.0, 0, 0]))
    draws, _ = sampled(density_of(cube(3), lambda x: 9 * x[:, 0].log() + 2 * x[:, 1].log()))
    follows(draws[..., 1], stats.beta(3, 1).cdf)


def test_shares_that_only_their_bounds_tie_are_not_idle():
    shares = [Parameter("a", 0, 0.5), Parameter("b", 0, 1), Parameter("c", 0, 1)]
    draws, idle = sampled(density_of([*shares, *cube(1)], lambda x: 0 * x[:, 0], list("abc")))
    assert "x0" in idle
    assert "stick_1" not in idle
    follows(draws[..., 0], lambda a: (1 - (1 - a) ** 2) / 0.75)


def test_gradients_carry_a_correlated_posterior_of_many_dimensions():
    size, random = 20, np.random.default_rng(0)
    root = stats.ortho_group.rvs(size, random_state=random) * np.geomspace(0.01, 0.06, size)
    white, gradients = torch.tensor(np.linalg.inv(root)), []

    def term(x):
        gradients.append(x.requires_grad)
        return -0.5 * ((x - 0.5) @ white.T).square().sum(dim=1)

    draws, idle = sampled(density_of(cube(size), term))
    assert any(gradients)
    assert not idle
    scores = (draws - 0.5) @ white.numpy().T
    for axis in (0, size - 1):
        follows(scores[..., axis], stats.norm().cdf)
    assert np.square(scores).mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    "spoilt",
    [
        lambda x: torch.tensor(x.numpy()),
        lambda x: x.detach(),
        lambda x: 2 * x.detach() - x,
        lambda x: x + (0 * x).sqrt(),
    ],
    ids=["leaves torch", "none", "wrong", "not a number"],
)
def test_a_useless_gradient_costs_only_time(spoilt, monkeypatch):
    monkeypatch.setattr(mover, "_STICKING", 1)
    draws, _ = sampled(density_of(cube(4), lambda x: 7 * spoilt(x).log().sum(dim=1)))
    follows(draws[..., 0], stats.beta(8, 1).cdf)


def test_a_category_that_shifts_the_fit_has_its_exact_odds(finish):
    kind = Parameter("kind", choices=("p", "q", "r"), prior=[1, 1, 2])

    def term(x):
        miss = (x[:, :3] - 0.3 - 0.2 * x[:, 3:]) / 0.03
        return -0.5 * miss.square().sum(dim=1) + (1 + x[:, 3]).log()

    draws, _ = sampled(density_of([*cube(3), kind], term))
    found = np.bincount(draws[..., 3].astype(int).ravel()) / draws[..., 3].size
    assert found == pytest.approx(np.array([1, 2, 6]) / 9, abs=0.04)


@torch.no_grad()
def test_glides_keep_a_posterior_that_leans_on_the_walls():
    density = density_of(cube(3), lambda x: -0.5 * ((x[:, 0] - x[:, 1]) / 0.05) ** 2 - 4 * x[:, 2])
    particles = Particles(density, 80_000)
    particles.keep(torch.rand(len(particles)).log() < particles.factors)  # exact draws
    particles.power, glide, start = 1.0, Glide(particles), particles.points.numpy()
    for _ in range(12):
        glide.hope(torch.zeros(3, dtype=torch.bool))
        glide.tune()
    x = particles.points.numpy()
    assert abs(np.corrcoef(start.T, x.T).diagonal(3)).max() < 0.1
    assert stats.kstest(x[:, 2], stats.truncexpon(4, scale=0.25).cdf).pvalue > 1e-3
    gaps = np.linspace(-1, 1, 4001)
    mass = (stats.norm.pdf(gaps, 0, 0.05) * (1 - abs(gaps))).cumsum()
    found = stats.kstest(x[:, 0] - x[:, 1], lambda gap: np.interp(gap, gaps, mass / mass[-1]))
    assert found.pvalue > 1e-3


@given(st.integers(0, 999))
def test_bouncing_stays_in_the_cube_keeps_its_energy_and_retraces_itself(seed):
    random = np.random.default_rng(seed)
    start, push = torch.tensor(random.random((5, 3))), torch.tensor(random.normal(size=(5, 3)))
    root, times = torch.tensor(np.eye(3) + random.uniform(-0.3, 0.3, (3, 3))), start[:, 0] + 1
    place, momentum = start.clone(), push.clone()
    assert not _drift(place, momentum, times, root, 2).any()
    assert ((place[:, :2] > 0) & (place[:, :2] < 1)).all()
    torch.testing.assert_close(momentum.norm(dim=1), push.norm(dim=1))
    _drift(place, momentum.neg_(), times, root, 2)
    torch.testing.assert_close((place, momentum), (start, -push))


def test_memory_computes_only_what_is_new():
    counts, rows = [], torch.rand(50, 3, dtype=torch.float64)
    memory = Memory(lambda x: counts.append(len(x)) or x.cumsum(dim=1))
    memory(rows[:40])
    asked = rows[[45, 3, 3, 39, 44, 44, 0]]
    assert torch.equal(memory.recall(asked), asked.cumsum(dim=1))
    assert counts == [40, 2]


@pytest.mark.parametrize("kind", ["jump", "probit", "redraw", "singly", "walk", "rescue"])
@torch.no_grad()
def test_each_move_keeps_exact_draws_exact_with_the_wrong_coordinate_idle(kind):
    parameters = [Parameter("a", 0, 1, Prior("beta", alpha=2, beta=3)), *cube(2)]
    parameters[2] = Parameter("c", 1, 9, Prior("normal", mean=3, sd=2), log=True)
    density = density_of(
        parameters, lambda x: -(((x[:, 0] ** 2 - x[:, 1]) / 0.1) ** 2) - (x[:, 2] - 1) * x[:, 0]
    )
    particles, idle = Particles(density, 120_000), torch.tensor([False, False, True])
    particles.keep(torch.rand(len(particles)).log() < 0.5 * particles.factors)
    particles.power, start = 0.5, particles.watched()
    jump, walk = Jump(particles, probit=kind == "probit"), Walk(particles)
    rescue, redraw = Rescue(particles), Redraw(particles, torch.tensor([True, False, True]))
    for each in (jump, walk, rescue):
        each.hope(idle)
        each.fit(particles.points[None, :200] ** 1.3)  # to the wrong shape
    rescue.jump, singly = jump, Redraw(particles, ~idle, singly=True)
    move = {"redraw": redraw, "singly": singly, "walk": walk, "rescue": rescue}.get(kind, jump)
    move.tune()
    for _ in range(8):
        move()
    assert (particles.watched() != start).any(dim=1).double().mean() > 0.1
    for before, after in zip(start.T, particles.watched().T, strict=True):
        assert stats.ks_2samp(before, after).pvalue > 1e-3
