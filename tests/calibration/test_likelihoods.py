"""The likelihoods against dense Gaussians and analytic posteriors."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchcal
from tests import toys
from torchcal import Field, Marks, Measured, TimeAxis
from torchcal.calibration.config import DiscrepancyConfig
from torchcal.calibration.likelihoods.bumps import Bumps
from torchcal.calibration.likelihoods.readings import Readings
from torchcal.calibration.likelihoods.reduced import ReducedLikelihood
from torchcal.calibration.surrogate import DirectModel
from torchcal.core.parameters import ParameterSpace


@pytest.mark.parametrize("axes", [1, 2])
def test_bumps_have_unit_variance_and_the_stated_correlation(axes):
    points = np.random.default_rng(0).random((300, axes))
    heights = Bumps.over(points, 0.25, 0)(points)
    squares = np.square(points[:, None] - points).sum(axis=-1)
    expected = 0.4 + 0.4 * np.exp(-squares / 0.5**2) + 0.2 * np.exp(-squares / 0.25**2)
    assert heights @ heights.T == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("discrepancy", ["none", "smooth"])
def test_the_published_likelihood_is_equations_5_and_6(emulator, discrepancy):
    seen = toys.noisy(toys.depth([1.2, 0.3])[0], 0.03, 0)
    seen[::7] = np.nan
    readings = Readings(Measured(Field(seen, toys.FINE)), emulator)
    term = ReducedLikelihood(emulator, readings, DiscrepancyConfig(name=discrepancy))
    settings = torch.tensor([[1.2, 0.3], [1.21, 0.28]], dtype=torch.float64)
    sites = {
        "precision": settings.new_tensor([900, 400]),
        "discrepancy": settings.new_tensor([0.1, 0.2]),
    }
    ours = term(settings, sites).numpy()

    known = np.isfinite(seen[emulator.varying])
    vectors = emulator.basis.vectors.T[known]
    if term.bumps is not None:
        vectors = np.hstack([vectors, term.bumps(toys.FINE.points[emulator.varying][known])])
    centred = (seen[emulator.varying] - emulator.basis.mean)[known]
    extra, dense = vectors.shape[1] - len(emulator.basis), []
    for index in range(2):
        # In cell space the coefficients' density differs only by what lies outside their span.
        mean = np.r_[emulator.coefficient_mean(settings)[index], np.zeros(extra)]
        variance = np.r_[
            emulator.coefficient_variance(settings)[index],
            [sites["discrepancy"][index] ** 2] * extra,
        ]
        left, singular, _ = np.linalg.svd(vectors, full_matrices=False)
        span = left[:, singular > 1e-6 * singular[0]].T
        covariance = span @ (vectors * variance) @ vectors.T @ span.T
        covariance += np.eye(len(span)) / sites["precision"][index].item()
        dense.append(
            stats.multivariate_normal(cov=covariance).logpdf(span @ (centred - vectors @ mean))
        )
    assert ours[0] - ours[1] == pytest.approx(dense[0] - dense[1], rel=1e-3)


@pytest.mark.parametrize("likelihood", ["local", "reduced"])
def test_a_linear_simulator_gives_the_analytic_posterior(likelihood):
    times = np.linspace(0, 1, 40)
    terms = np.stack([np.ones(40), times])
    space = ParameterSpace.of({"level": (-5, 5), "slope": (-5, 5)})
    line = DirectModel(space, TimeAxis(times), lambda x: x @ torch.tensor(terms))
    seen = 1 + 2 * times + np.random.default_rng(0).normal(0, 0.3, 40)
    seen[5:15] = np.nan
    posterior = torchcal.calibrate(line, seen, sd=0.3, likelihood=likelihood, discrepancy="none")
    draws = posterior.thinned(10**6).to_numpy()
    known = terms[:, np.isfinite(seen)]
    covariance = 0.3**2 * np.linalg.inv(known @ known.T)
    mean = np.linalg.lstsq(known.T, seen[np.isfinite(seen)])[0]
    assert draws.mean(axis=0) == pytest.approx(mean, abs=0.01)
    assert np.cov(draws.T) == pytest.approx(covariance, rel=0.1)


def test_a_dry_mark_is_censored():
    grid = torchcal.Grid.north_up(1, 2, west=0, north=1, cell=1)
    pond = DirectModel(
        ParameterSpace.of({"level": (-2, 2)}), grid, lambda x: x + x.new_tensor([0, 1])
    )
    marks = Marks([[0.5, 0.5], [1.5, 0.5]], [0.0, 1.2], sd=0.4)
    draws = torchcal.calibrate(pond, marks, discrepancy="none").draws["level"].values
    level = np.linspace(-2, 2, 2001)
    weights = stats.norm.cdf(-level / 0.4) * stats.norm.pdf(1.2, level + 1, 0.4)
    assert draws.mean() == pytest.approx(np.average(level, weights=weights), abs=0.02)


def test_the_error_scale_keeps_its_prior_when_many_parameters_can_absorb_the_error():
    random = np.random.default_rng(0)
    terms = np.linalg.qr(random.normal(size=(40, 10)))[0].T
    space = ParameterSpace.of({f"p{index}": (-50, 50) for index in range(10)})
    model = DirectModel(space, TimeAxis(np.arange(40)), lambda x: x @ torch.tensor(terms))
    model.errors = random.normal(size=(len(model.errors), 10)) @ terms
    posterior = torchcal.calibrate(
        model, random.normal(0, 0.01, 40), sd=0.01, discrepancy="none", sampler={"ess": 1000}
    )
    assert posterior.draws["error_scale"].median() == pytest.approx(
        stats.pareto(2).median(), rel=0.1
    )


def test_a_discrepancy_in_time_covers_and_leaves_the_noise():
    times, random = np.linspace(0, 1, 120), np.random.default_rng(0)
    space = ParameterSpace.of({"peak": (1, 3), "rate": (1, 5)})
    decay = DirectModel(
        space, TimeAxis(times), lambda x: x[:, :1] * (-x[:, 1:] * x.new_tensor(times)).exp()
    )
    scores, noises = [], []
    for length in np.geomspace(0.05, 0.5, 16):
        correlation = np.exp(-np.square(np.subtract.outer(times, times) / length))
        error = random.multivariate_normal(
            0 * times, 0.05**2 * correlation + 0.002**2 * np.eye(120)
        )
        seen = 2 * np.exp(-3 * times) + error
        sampler = {"particles": 60, "ess": 300}
        draws = torchcal.calibrate(decay, seen, discrepancy="smooth", sampler=sampler).draws
        scores += [
            float((draws[k].mean() - v) / draws[k].std()) for k, v in (("peak", 2), ("rate", 3))
        ]
        noises.append(float(draws["noise_sd"].mean()))
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.25
    assert np.mean(noises) == pytest.approx(0.002, rel=0.15)
