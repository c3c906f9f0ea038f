import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from torchcal.emulation.basis.streaming import StreamedBasis
from torchcal.upskilling.memory import Memory, fading_averages
from torchcal.upskilling.patterns import Patterns, significant
from torchcal.upskilling.wet_probability import Z95, WetProbability


@given(st.lists(st.floats(0.01, 5), min_size=1, max_size=20), st.floats(0.1, 20))
def test_fading_average_of_a_ramp_is_exact_at_any_spacing(steps, scale):
    clock = np.cumsum([0, *steps])
    averages = fading_averages(clock[:, None], clock, np.array([scale]))
    np.testing.assert_allclose(
        averages.ravel(), clock + scale * np.expm1(-clock / scale), atol=1e-9
    )


def test_memory_does_not_see_the_future():
    rng, clock = np.random.default_rng(0), np.arange(30.0)
    coefficients, volume = rng.normal(size=(30, 3)), rng.uniform(size=30)
    memory = Memory.of(volume, 1.0, [clock])
    whole = memory.inputs(coefficients, volume, clock)
    np.testing.assert_array_equal(
        memory.inputs(coefficients[:11], volume[:11], clock[:11]), whole[:11]
    )


@pytest.mark.parametrize(
    ("variances", "typical", "kept"),
    [
        ([100, 50, 20, 19, 5], 1, 2),  # with 200 snapshots, a gap must exceed 10%
        ([100, 50, 20, 10, 5], 15, 3),
        ([100, 99, 5], 1, 1),
        ([100, 50, 20], 1, 3),
        ([0.5, 0.1], 1, 1),
    ],
)
def test_norths_test_and_kaisers_rule(variances, typical, kept):
    for unit in (1, 1e-6):
        assert significant(unit * np.array(variances), 200, unit * typical) == kept


@pytest.mark.parametrize(("weights", "power"), [("none", 0), ("root_area", 0.5), ("area", 1)])
def test_patterns_are_those_of_the_weighted_wet_cells(weights, power):
    rng = np.random.default_rng(1)
    depths, areas = rng.uniform(size=(20, 7)).astype("f4"), rng.uniform(1, 9, 7)
    wet = np.arange(7) != 2
    blank, stream = Patterns.blank(wet, areas, weights), StreamedBasis(6, 6)
    stream.add(blank.weighted(depths))
    patterns = blank.found(stream)
    leading = np.linalg.svd(((depths - depths.mean(axis=0)) * areas**power)[:, wet])[2][0]
    assert abs(patterns.basis.vectors[0] @ leading) == pytest.approx(1, abs=1e-5)
    np.testing.assert_allclose(
        patterns.maps(patterns.coefficients(depths)), depths[:, wet], atol=1e-5
    )


def test_the_sd_shows_where_and_when_errors_are_large():
    rng = np.random.default_rng(2)
    variance, spread = rng.uniform(0.2, 5, 4000), np.array([0.02, 0.1])
    truth = np.full((4000, 2), 3.0)
    maps = {"depth": truth + rng.normal(size=truth.shape) * spread * variance[:, None] ** 0.5}
    result = WetProbability.learn(truth, maps, variance, truth, 0.03, rng)(maps, variance)
    np.testing.assert_allclose(result["sd"], spread * variance[:, None] ** 0.5, rtol=0.06)
    assert (abs(result["mean"] - truth) < Z95 * result["sd"]).mean() == pytest.approx(
        0.95, abs=1e-3
    )


def test_the_probability_of_flooding_is_recovered():
    rng = np.random.default_rng(3)
    maps = {"extent": rng.uniform(-0.2, 1.2, (500, 40))}
    chance = expit(8 * (maps["extent"] - 0.5))
    truth = 1.0 * (rng.uniform(size=chance.shape) < chance)
    result = WetProbability.learn(truth, maps, np.ones(500), None, 0.03, rng)(maps, np.ones(500))
    np.testing.assert_allclose(result["probability"], chance, atol=0.015)
    np.testing.assert_array_equal(result["mean"], maps["extent"] > 0.5)
