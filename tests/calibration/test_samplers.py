"""Each sampler against quadrature, and the diagnostics against known processes."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from torchcal import Parameter, Prior
from torchcal.calibration.config import sampler_config
from torchcal.calibration.diagnostics import effective_size, r_hat
from torchcal.calibration.inference import SAMPLERS
from torchcal.calibration.samplers.density import Density
from torchcal.calibration.samplers.whitening import Whitening
from torchcal.calibration.sites import ParameterSites
from torchcal.core.parameters import ParameterSpace
from torchcal.formats.presets import preset

SQUARE = ParameterSpace.of({"a": (0, 1), "b": (0, 1)})


def sample(space, term, seed=0, **sampler):
    """Settings `(chains, draws, parameters)` and the scalar sites."""
    torch.manual_seed(seed)
    parameters = ParameterSites(space, torch.device("cpu"))

    def model():
        settings = parameters()
        pyro.factor("term", term(settings))
        return settings

    density, config = Density(model), sampler_config(preset("sampler", sampler, default="smc"))
    with torch.no_grad():
        points = SAMPLERS[config.name](density, config)
    flat = points.flatten(0, 1)
    sites = {key: value.numpy() for key, value in density.values(flat).items()}
    return density.returned(flat).view(*points.shape[:2], -1).numpy(), sites


def midpoints(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def agrees(draws, grid, weights):
    """Mean and sd lie within four Monte Carlo errors of the quadrature's."""
    weights = weights / weights.sum()
    mean = (weights * grid).sum()
    sd = np.sqrt((weights * (grid - mean) ** 2).sum())
    error = sd / np.sqrt(effective_size(draws))
    assert draws.mean() == pytest.approx(mean, abs=4 * error)
    assert draws.std() == pytest.approx(sd, abs=4 * error)


@pytest.mark.parametrize(
    "sampler",
    [
        {"name": "smc"},
        {"name": "nuts", "chains": 2, "warmup": 60, "draws": 150},
        {"name": "metropolis", "chains": 16, "warmup": 100, "draws": 500},
        {"name": "independence", "draws": 10_000},
    ],
    ids=lambda sampler: sampler["name"],
)
def test_sampler_matches_quadrature_with_unknown_noise(sampler):
    seen = np.array([0.5, 0.62, 0.41, 0.55])
    space = ParameterSpace.of(
        [Parameter("a", 0.1, 2, log=True), Parameter("b", 0, 1, Prior("normal", mean=0.7, sd=0.2))]
    )

    def term(x):
        sd = pyro.sample("sd", dist.LogNormal(x.new_tensor(-1.0), 0.3))
        with pyro.plate("readings", len(seen), dim=-2):
            pyro.sample("seen", dist.Normal(x[:, 0] * x[:, 1], sd), obs=x.new_tensor(seen)[:, None])
        return 0 * sd

    draws, sites = sample(space, term, **sampler)
    a, b, sd = np.meshgrid(midpoints(0.1, 2, 150), midpoints(0, 1, 80), midpoints(0, 1.4, 80))
    weights = stats.norm.pdf(b, 0.7, 0.2) * stats.lognorm.pdf(sd, 0.3, scale=np.exp(-1))
    for value in seen:
        weights *= stats.norm.pdf(value, a * b, sd)
    assert effective_size(draws[..., 0]) > 60
    agrees(draws[..., 0], a, weights)
    agrees(draws[..., 1], b, weights)
    agrees(sites["sd"].reshape(len(draws), -1), sd, weights)


def test_smc_follows_a_thin_curved_ridge():
    draws, _ = sample(SQUARE, lambda x: -0.5 * ((x[:, 1] - x[:, 0] ** 2 - 0.1) / 1e-3) ** 2)
    assert effective_size(draws[..., 0]) > 3500
    along = midpoints(0, 0.9**0.5, 1000)
    agrees(draws[..., 0], along, np.ones(1000))


def two_modes(x):
    wide, narrow = ((x - 0.25) / 0.02).square().sum(1), ((x - 0.8) / 0.004).square().sum(1)
    return torch.logaddexp(
        -0.5 * wide + np.log(0.7 / 0.02**2), -0.5 * narrow + np.log(0.3 / 0.004**2)
    )


def test_smc_weighs_separate_modes_and_its_effective_size_is_honest():
    runs = [sample(SQUARE, two_modes, seed, ess=1500)[0][..., 0] for seed in range(12)]
    expected = 0.7 * 0.25 + 0.3 * 0.8
    errors = [(run.mean() - expected) / run.std() * np.sqrt(effective_size(run)) for run in runs]
    assert 0.4 < np.sqrt(np.mean(np.square(errors))) < 1.6


@pytest.mark.parametrize(
    ("prior", "reference"),
    [
        (Prior(), stats.uniform(1, 8)),
        (Prior("log-uniform"), stats.loguniform(1, 9)),
        (Prior("normal", mean=2, sd=3), stats.norm(2, 3)),
        (Prior("log-normal", mean=1, sd=0.5), stats.lognorm(0.5, scale=np.e)),
        (Prior("beta", alpha=2, beta=5), stats.beta(2, 5, 1, 8)),
        (dist.Gamma(3.0, 0.8), stats.gamma(3, scale=1.25)),
    ],
)
@pytest.mark.parametrize("log", [False, True])
def test_priors_are_the_named_distributions_cut_to_the_range(prior, reference, log):
    space = ParameterSpace.of([Parameter("x", 1, 9, prior, log)])
    draws = sample(space, lambda x: 0 * x[:, 0], ess=8000)[0].reshape(-1, 1)
    low, high = reference.cdf([1, 9])
    assert (
        stats.kstest((reference.cdf(draws[:, 0]) - low) / (high - low), "uniform").statistic < 0.025
    )


def test_shares_have_a_dirichlet_posterior_after_counting():
    space = ParameterSpace.of(dict.fromkeys("abc", (0, 1)), mixture=list("abc"))
    counts = torch.tensor([4.0, 0.0, 9.0], dtype=torch.float64)
    draws, _ = sample(space, lambda x: x.log() @ counts)
    assert draws.sum(axis=-1) == pytest.approx(1)
    expected = stats.dirichlet(counts.numpy() + 1)
    assert draws.mean(axis=(0, 1)) == pytest.approx(expected.mean(), abs=0.008)
    assert draws.var(axis=(0, 1)) == pytest.approx(expected.var(), rel=0.12)


@given(st.floats(0, 0.9), st.integers(0, 99))
def test_effective_size_of_an_autoregression(memory, seed):
    noise = np.random.default_rng(seed).normal(size=(4, 8000))
    draws = signal.lfilter([1], [1, -memory], noise)
    assert effective_size(draws) == pytest.approx(32_000 * (1 - memory) / (1 + memory), rel=0.3)
    assert r_hat(draws) < 1.02


def test_r_hat_sees_chains_that_differ_in_place_or_in_spread_or_are_stuck():
    draws = np.random.default_rng(0).normal(size=(4, 500))
    odd = np.array([[0], [0], [0], [1]])
    assert r_hat(draws + 2 * odd) > 1.2
    assert r_hat(draws * (1 + 4 * odd)) > 1.1
    assert r_hat(draws * 0 + odd) > 100
    assert effective_size(draws + 5 * odd) < 20


@given(st.integers(0, 999))
def test_whitening_stays_in_the_cube_and_knows_its_jacobian(seed):
    random = np.random.default_rng(seed)
    along = random.random(100)
    points = np.column_stack(
        [0.3 + 0.1 * along + random.normal(0, 1e-3, 100), along, random.normal(size=100)]
    )
    whitening, free = Whitening(torch.tensor(points), 2), torch.tensor(random.normal(0, 3, (2, 3)))
    mapped, ours = whitening(free)
    assert ((mapped[:, :2] > 0) & (mapped[:, :2] < 1)).all()
    assert (mapped[:, 0] - 0.3 - 0.1 * mapped[:, 1]).abs().max() < 0.02
    exact = [
        torch.autograd.functional.jacobian(lambda x: whitening(x)[0], each).slogdet()[1]
        for each in free
    ]
    assert float(ours[0] - ours[1]) == pytest.approx(float(exact[0] - exact[1]), abs=1e-6)
