import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

from torchcal.core.errors import InputError
from torchcal.core.parameters import Parameter, ParameterSpace
from torchcal.core.priors import Prior
from torchcal.inversion.config import NoiseConfig
from torchcal.inversion.noise import NODES, Noise, correlation_root
from torchcal.simulation.designs.draws import draw_settings

STEPS = np.arange(40.0)[:, None]


def noise(points=STEPS, spread=1.0, **given):
    unset = dict.fromkeys(["nugget_sd", "sill_sd", "range"])
    return Noise.at(points, NoiseConfig.check(unset | given), spread)


@given(st.floats(0.5, 300), st.sampled_from([(1, 1e-8), (2, 2e-2)]))
def test_the_root_gives_the_squared_exponential_anywhere(reach, case):
    axes, tolerance = case
    points = np.random.default_rng(0).uniform(-30, 70, (60, axes))
    root = correlation_root(points, reach)
    expected = np.exp(-((cdist(points, points) / reach) ** 2))
    np.testing.assert_allclose((root @ root.T).toarray(), expected, atol=tolerance)


def test_draws_have_the_stated_covariance_in_cells_and_in_scores():
    model = noise(nugget_sd=[0.5, 0.5], sill_sd=[2, 2], range=[7, 7])
    expected = 0.25 * np.eye(40) + 4 * np.exp(-((cdist(STEPS, STEPS) / 7) ** 2))
    random = np.random.default_rng(0)
    draws = model.draw(model.levels(40_000, random), random)
    np.testing.assert_allclose(np.cov(draws.T), expected, atol=0.12)
    vectors = np.linalg.qr(random.normal(size=(40, 5)))[0].T
    covariance = model.projected(vectors).covariance(3)
    np.testing.assert_allclose(covariance, vectors @ expected @ vectors.T, atol=1e-6)


def test_variances_and_ranges_form_a_latin_hypercube():
    model = noise(nugget_sd=[1, 3], sill_sd=[0, 2], range=[10, 300])
    nugget, sill, nodes = model.levels(1000, np.random.default_rng(0))
    assert sorted(((nugget**2 - 1) / 8 * 1000).astype(int)) == list(range(1000))
    assert sorted((sill**2 / 4 * 1000).astype(int)) == list(range(1000))
    shares = np.diff(np.geomspace(10, 300, NODES + 1)) / 290
    np.testing.assert_allclose(np.bincount(nodes), 1000 * shares, atol=2)


def test_defaults_follow_the_length_and_spread_of_the_runs():
    model = noise(np.arange(501.0)[:, None], spread=4.0)
    assert (model.nugget_sd, model.sill_sd, model.range) == ((0.004, 0.4), (0.04, 2), (10, 300))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"sill_sd": [2, 1]}, "no less than low"),
        ({"nugget_sd": [-1, 1]}, "from zero up"),
        ({"sill_sd": 0.1}, "two numbers"),
        ({"range": [0, 5]}, "above zero"),
        ({"range": [1e-5, 5]}, "too short"),
        ({"sill_sd": [0, 0], "nugget_sd": [0, 0]}, "neither"),
    ],
)
def test_bad_bounds_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        noise(**given)


def test_settings_follow_their_priors():
    parameters = [
        Parameter("even", 1, 100, log=True),
        Parameter("scale", 1, 100, Prior("log-uniform")),
        Parameter("bell", 0, 1, Prior("normal", mean=0.2, sd=0.2)),
        Parameter("skew", 1, 9, Prior("log-normal", mean=1, sd=0.1)),
        Parameter("one", 0, 1, Prior("beta", alpha=3, beta=1)),
        Parameter("other", 0, 1),
    ]
    space = ParameterSpace.of(parameters, ["one", "other"])
    drawn = draw_settings(space, 4000, np.random.default_rng(0))
    laws = [
        stats.uniform(1, 99),
        stats.loguniform(1, 100),
        stats.truncnorm(-1, 4, 0.2, 0.2),
        stats.lognorm(0.1, scale=np.e),
        stats.beta(3, 1),
        stats.beta(1, 3),
    ]
    for column, law in zip(drawn.T, laws, strict=True):
        assert stats.kstest(column, law.cdf).statistic < 0.03
    np.testing.assert_allclose(drawn[:, 4:].sum(axis=1), 1)
