"""Runs that jump at a threshold, as when a levee overtops."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay
from scipy.stats import qmc

import torchcal
from torchcal import Level, Parameter, Study
from torchcal.core.parameters import ParameterSpace
from torchcal.emulation.gp.cliffs import expected_side, find_cliff

SPACE = ParameterSpace.of(dict.fromkeys("ab", (0, 1)))
TIMES = np.linspace(0, 10, 40)
X = qmc.LatinHypercube(2, rng=0).random(30)
NEW = np.random.default_rng(1).random((400, 2))


def smooth(x):
    rise = TIMES / (1 + 1.5 * x[:, 1:])
    return (1 + 2 * x[:, :1]) * rise**2 * np.exp(2 * (1 - rise))


def run(x):
    return smooth(x) + (x[:, :1] > 0.6) * np.exp(-((TIMES - 8) ** 2))


def sides(boundaries, x):
    return expected_side(torch.tensor(boundaries), torch.tensor(x)).numpy()


@pytest.fixture(scope="module")
def emulator():
    study = Study(SPACE, [Level("only", X, run(X))])
    return torchcal.train(study, model={"input_map": {"mix": False}})


@settings(max_examples=10)
@given(st.floats(0, 2 * np.pi), st.floats(-0.15, 0.15))
def test_a_threshold_in_any_direction_is_found_with_doubt_only_near_it(angle, offset):
    def height(x):
        return (x - 0.5) @ [np.cos(angle), np.sin(angle)] - offset

    boundaries = find_cliff(SPACE, X, smooth(X) + (height(X) > 0)[:, None])
    at_runs = sides(boundaries, X) * np.sign(height(X))
    assert at_runs == pytest.approx(np.full(len(X), np.sign(at_runs[0])))
    right = np.sign(at_runs[0]) * sides(boundaries, NEW) * np.sign(height(NEW))
    assert np.mean(right > -0.95) > 0.97
    hulls = [Delaunay(X[(height(X) > 0) == side]) for side in (True, False)]
    among_runs = np.any([hull.find_simplex(NEW) >= 0 for hull in hulls], axis=0)
    assert among_runs.mean() > 0.4 and right[among_runs] == pytest.approx(1)


def test_a_curved_threshold_is_found():
    def inside(x):
        return np.linalg.norm(x - 0.5, axis=1) < 0.3

    boundaries = find_cliff(SPACE, NEW[:80], smooth(NEW[:80]) + inside(NEW[:80])[:, None])
    assert abs(np.mean(sides(boundaries, NEW) * (2 * inside(NEW) - 1))) > 0.85


@pytest.mark.parametrize(
    "runs",
    [
        smooth(X),
        smooth(X) + 5 * np.maximum(X[:, :1] - 0.6, 0),
        np.log(X + 0.01),
        np.random.default_rng(0).normal(size=(30, 1)),
    ],
    ids=["smooth", "kink", "steep edge", "noise"],
)
def test_other_roughness_is_no_cliff(runs):
    assert find_cliff(SPACE, X, runs) is None


def test_a_step_between_whole_values_is_no_cliff():
    space = ParameterSpace([Parameter("a", 0, 1), Parameter("n", 0, 3, integer=True)])
    x = np.c_[X[:, 0], np.floor(4 * X[:, 1])]
    assert find_cliff(space, x, x[:, :1] + (x[:, 1:] > 1)) is None


def test_either_side_is_emulated_and_the_band_holds_both_in_the_gap(emulator):
    far = abs(NEW[:, 0] - 0.6) > 0.15
    assert np.median(abs(emulator.mean(NEW) - run(NEW))[far].max(axis=1)) < 0.01
    lower, upper = emulator.band(NEW[~far])
    assert np.mean(((lower <= run(NEW[~far])) & (run(NEW[~far]) <= upper))[:, 31]) > 0.85
    assert "jump at a threshold" in emulator.describe()


def test_a_sample_is_on_one_side_or_the_other(emulator):
    at = NEW[[emulator.moments(NEW)[1][:, 31].argmax()]].repeat(100, axis=0)
    extra = (emulator.sample(at) - smooth(at))[:, 31]
    assert np.minimum(abs(extra), abs(extra - 1)).max() < 0.1
    assert 0.3 < extra.mean() < 0.7


def test_a_truth_on_the_side_that_the_emulator_does_not_expect_is_covered(emulator):
    truth = NEW[[abs(emulator.mean(NEW) - run(NEW)).max(axis=1).argmax()]]
    seen = run(truth)[0] + np.random.default_rng(0).normal(0, 0.05, len(TIMES))
    a = torchcal.calibrate(emulator, seen, sampler={"ess": 400}).summary["parameters"]["a"]
    assert a["lower"] < truth[0, 0] < a["upper"] < a["lower"] + 0.15


def test_a_cliff_is_saved(emulator, tmp_path):
    emulator.save(tmp_path)
    assert torchcal.load(tmp_path).predict(NEW).identical(emulator.predict(NEW))
