import re

import numpy as np
import pytest
from scipy import signal, stats

from torchcal import Parameter
from torchcal.calibration.findings import findings, fit_warnings
from torchcal.calibration.likelihoods.rows import Comparison
from torchcal.calibration.modes import mode_numbers
from torchcal.core.parameters import ParameterSpace

SPACE = ParameterSpace.of({"a": (1, 2), "b": (1, 2)})
PRIOR = np.random.default_rng(0).uniform(1, 2, (4000, 2))


def blobs(places, shares, sds=0.004, count=4000):
    random, places = np.random.default_rng(1), np.array(places)
    which = random.choice(len(places), count, p=shares)
    sds = np.broadcast_to(sds, len(places))[which, None]
    return places[which] + sds * random.standard_normal((count, places.shape[1]))


def named(sentence):
    return np.array(re.findall(r"(\d+)% of the draws near (\S+)", sentence), float).T


@pytest.mark.parametrize(
    ("places", "shares", "sds"),
    [
        ([1.15, 1.775], [0.4, 0.6], 0.004),
        ([1.5, 1.53], [0.5, 0.5], 0.004),
        ([1.2, 1.8], [0.96, 0.04], 0.004),
        ([1.1, 1.4, 1.8], [0.2, 0.5, 0.3], [1e-5, 0.02, 0.004]),
        (np.linspace(1.05, 1.95, 10), [0.1] * 10, 0.003),
    ],
)
def test_modes_are_named_with_their_places_and_shares(places, shares, sds):
    draws = blobs([(place, 1.5) for place in places], shares, sds)
    about_a, about_b = findings(SPACE, draws, PRIOR)
    assert about_a.startswith(f"a has {len(places)} separate modes")
    percent, near = named(about_a)
    np.testing.assert_allclose(percent / 100, shares, atol=0.025)
    np.testing.assert_allclose(near, places, atol=0.006)
    assert about_b.startswith("b is well determined")


def test_modes_on_a_log_scale_in_draws_with_repeats():
    space = ParameterSpace.of([Parameter("a", 1e-6, 1, log=True)])
    draws = 10 ** blobs([[-5], [-4]], [0.3, 0.7], 0.02, 400).repeat(10, axis=0)
    (said,) = findings(space, draws, 10 ** (6 * PRIOR[:, :1] - 12))
    np.testing.assert_allclose(named(said), [[30, 70], [1e-5, 1e-4]], rtol=0.15)


@pytest.mark.parametrize("share", [0.5, 0.1, 0.005])
def test_the_line_between_two_modes_is_no_combination(share):
    said = findings(SPACE, blobs([(1.2, 1.2), (1.8, 1.8)], [1 - share, share]), PRIOR)
    assert [sentence[:2] for sentence in said] == ["a ", "b "]


def test_a_ridge_that_is_broken_in_two_is_still_a_combination():
    (b,) = blobs([[1.2], [1.6]], [0.5, 0.5], 0.03).T
    a = 1.1 * b + np.random.default_rng(2).normal(0, 1e-3, len(b))
    said = findings(SPACE, np.column_stack([a, b]), PRIOR)
    assert "the ratio of a to b" in said[0]
    assert "2 separate modes" in said[1]


@pytest.mark.parametrize(
    ("posterior", "prior"),
    [
        (stats.uniform(), stats.uniform()),
        (stats.norm(0.5, 1e-6), stats.uniform()),
        (stats.lognorm(2, scale=1e-4), stats.uniform()),
        (stats.cauchy(0.5, 1e-4), stats.uniform()),
        (stats.cauchy(0.5, 0.02), stats.norm(0.5, 0.02)),
        (stats.beta(0.1, 0.1), stats.beta(0.1, 0.1)),
        (stats.beta(0.4, 0.2), stats.beta(0.2, 0.2)),
    ],
)
@pytest.mark.parametrize(("memory", "moves"), [(0, 1), (0.9, 0.25), (0.98, 1), (0, 0.02)])
def test_one_mode_raises_no_alarm(posterior, prior, memory, moves):
    """Chains with this autocorrelation, which move at this share of their steps."""
    for seed in range(10):
        random = np.random.default_rng(seed)
        chain = signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], random.normal(size=5000))
        chain = chain[999 + np.cumsum(random.random(4000) < moves)]
        draws = posterior.ppf(stats.norm.cdf(chain))
        assert not mode_numbers(draws, prior.rvs(4000, random_state=random)).any()


def test_a_chain_that_never_moved():
    assert findings(SPACE, np.full((400, 2), 1.5), PRIOR)[0].startswith("a is well determined")


@pytest.mark.parametrize(("kind", "named"), [("marks", 12), ("field", 8)])
def test_the_warning_names_every_suspect_mark_but_few_cells(kind, named):
    suspects, values = tuple(f"M{n} (3 where the fit has 1)" for n in range(12)), np.zeros(99)
    compared = Comparison("seen", kind, values, values, values, 1.0, 0.5, suspects)
    (warning,) = fit_warnings([compared], discrepancy=True, robust=True)
    assert re.findall(r"M(\d+)", warning) == list(map(str, range(named)))
