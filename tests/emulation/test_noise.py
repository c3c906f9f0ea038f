"""Stochastic simulators, and the width of intervals."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchcal
from tests import toys
from torchcal import Level, Study
from torchcal.emulation.config import ModelConfig
from torchcal.emulation.gp.noise import NoiseField
from torchcal.formats.presets import preset

NEW = np.linspace(0, 1, 1000)[:, None]


def signal(x):
    return np.sin(6 * x) + x


def noise(x):
    return 0.03 + 0.4 * x**2


def runs(x, seed):
    return signal(x) + noise(x) * np.random.default_rng(seed).normal(size=x.shape)


def log_score(emulator, x, values):
    return stats.norm.logpdf(values, *emulator.moments(x)).mean()


@pytest.mark.parametrize(
    ("constant", "varying"),
    [({"robust": False}, {"noise": "varying"}), ("scalar", "heteroscedastic")],
)
def test_varying_noise_is_recovered_and_scores_better(constant, varying):
    x, cheap = np.linspace(0, 1, 50).repeat(2)[:, None], np.linspace(0, 1, 20)
    levels = [Level("coarse", cheap, 0.8 * signal(cheap)), Level("fine", x, runs(x, 0))]
    study = Study({"x": (0, 1)}, levels)
    flat, fitted = (torchcal.train(study, model=model) for model in (constant, varying))
    assert np.median(abs(np.log(fitted.moments(NEW)[1] / noise(NEW)))) < 0.2
    assert log_score(fitted, NEW, runs(NEW, 1)) > log_score(flat, NEW, runs(NEW, 1)) + 0.3
    for function in (fitted.coefficient_mean, fitted.coefficient_variance):
        at = torch.tensor([[0.37]], dtype=torch.float64, requires_grad=True)
        assert torch.autograd.gradcheck(function, at, eps=1e-5, atol=1e-4)


@pytest.mark.parametrize("shared", [True, False], ids=["in a pattern", "cell by cell"])
def test_varying_noise_of_a_field_is_recovered(shared):
    cells = np.linspace(1, 2, 200)

    def field(x, seed):
        errors = np.random.default_rng(seed).normal(size=(len(x), 1 if shared else 200))
        return (signal(x) + noise(x) * errors) * cells

    x = np.linspace(0, 1, 160)[:, None]
    study = Study({"x": (0, 1)}, [Level("only", x, field(x, 0))])
    emulator = torchcal.train(study, model={"noise": "varying", "components": 2})
    assert np.median(abs(np.log(emulator.moments(NEW)[1] / (noise(NEW) * cells)))) < 0.25
    lower, upper = emulator.band(NEW)
    assert 0.9 < np.mean((lower <= field(NEW, 1)) & (field(NEW, 1) <= upper)) < 0.99


def test_constant_noise_is_not_taken_for_a_rough_signal():
    random = np.random.default_rng(0)
    x = stats.qmc.LatinHypercube(2, seed=0).random(100)
    y = np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 1]) + 0.15 * random.normal(size=100)
    emulator = torchcal.train(Study({"a": (0, 1), "b": (0, 1)}, [Level("only", x, y)]))
    assert np.quantile(emulator.moments(random.random((200, 2)))[1], [0.1, 0.9]) == pytest.approx(
        [0.15, 0.15], rel=0.25
    )


def test_the_noise_field_at_its_knots_is_a_draw_from_its_prior():
    knots = np.random.default_rng(0).normal(size=(6, 2))
    field = NoiseField(torch.tensor(knots), 1, ModelConfig.check(preset("model", {})).priors)
    weights = np.random.default_rng(1).normal(size=6) / 10
    field.requires_grad_(False).weights.copy_(torch.tensor(weights))
    r = 5**0.5 * np.linalg.norm(knots[:, None] - knots, axis=-1) / 2
    covariance = (1 + r + r**2 / 3) * np.exp(-r) + 1 + knots @ knots.T
    expected = np.linalg.cholesky(covariance) @ weights
    assert field(torch.tensor(knots))[0] == pytest.approx(expected, abs=1e-3)
    volume = -0.5 * np.linalg.slogdet(np.eye(6) + covariance / 2)[1]
    assert field.log_volume(6).item() == pytest.approx(volume)


def test_the_band_of_a_map_is_widest_at_the_shoreline_of_that_flood(emulator):
    low, high = np.array([[0.7, 0.0]]), np.array([[1.7, 0.0]])
    for own, other in ((low, high), (high, low)):
        shore = (toys.depth(own) > 0) & (toys.depth(own) < 0.1)
        assert emulator.latent_moments(own)[1][shore].mean() > 1.5 * (
            emulator.latent_moments(other)[1][shore].mean()
        )


def test_only_a_fitted_input_map_widens_plain_intervals():
    x = np.linspace(0, 1, 14)
    study = Study({"x": (0, 1)}, [Level("only", x, np.sin(3 * np.log(x + 0.05)))])
    plain = {"robust": False}
    assert torchcal.train(study, model=plain).optimism == pytest.approx((14 + 2) / (14 - 2))
    assert torchcal.train(study, model=plain | {"input_map": {"warp": False}}).optimism == 1
