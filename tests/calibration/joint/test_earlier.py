"""A density fitted to an earlier posterior, and parameters that are not real numbers."""

import numpy as np
import pytest
import torch
from scipy import stats

from tests.calibration.joint.linear import SD, SPEED, STAGE, calibrate, seen
from torchcal import Parameter, Posterior, TimeAxis
from torchcal.calibration.joint.earlier import EarlierPosterior
from torchcal.calibration.surrogate import DirectModel
from torchcal.core.parameters import ParameterSpace

MIXED = ParameterSpace.of(
    [
        Parameter("rough", -5, 5),
        Parameter("layers", 1, 6, integer=True),
        Parameter("scheme", choices=("a", "b", "c"), prior=[1, 2, 1]),
    ]
)
SHIFTS = np.array([0 * SPEED[:, 0], 0.12 * SPEED[:, 0], 3 * SPEED[:, 1]])


def test_a_thin_ridge_across_the_ranges_stays_thin():
    random, space = np.random.default_rng(0), ParameterSpace.of({"n": (0, 1), "w": (0, 1)})
    along = random.random(6000)
    draws = {"n": 0.3 + 0.2 * along + random.normal(0, 0.001, 6000), "w": along}
    earlier = EarlierPosterior(space, draws, [], "", torch.device("cpu"))
    w, off = np.meshgrid(np.linspace(0.002, 0.998, 250), np.linspace(-0.01, 0.01, 81))
    weights = earlier.log_factor(torch.tensor(np.dstack([0.3 + 0.2 * w + off, w]))).exp().numpy()
    assert np.average(off**2, weights=weights) ** 0.5 == pytest.approx(0.001, rel=0.1)
    assert weights.sum(axis=0).reshape(5, -1).sum(axis=1) / weights.sum() == pytest.approx(0.2, 0.1)


def outputs(settings):
    shifts = torch.tensor(SHIFTS)[settings[:, 2].long()]
    return settings[:, :2] * settings.new_tensor([1, 0.4]) @ torch.tensor(STAGE.T[:2]) + shifts


def exact(*observations):
    """The posterior on a grid, `(rough, layers, scheme)`."""
    axes = np.meshgrid(np.linspace(-5, 5, 1001), np.arange(1, 7), np.arange(3), indexing="ij")
    runs = outputs(torch.tensor(np.stack(axes, -1).reshape(-1, 3))).numpy()
    heights = sum(stats.norm.logpdf(each, runs, SD).sum(axis=1) for each in observations)
    weights = np.exp(heights - heights.max()).reshape(-1, 6, 3) * [1, 2, 1]
    return weights / weights.sum()


def test_integers_and_categories_have_their_exact_probabilities_also_in_turn(tmp_path):
    model = DirectModel(MIXED, TimeAxis(np.arange(12)), outputs)
    both = [seen(STAGE, [1, 1.2, 0], seed) + SHIFTS[1] for seed in (0, 1)]
    calibrate(model, both[0], ess=4000).save(tmp_path / "first")
    first = Posterior.load(tmp_path / "first")
    for posterior, weights in (
        (first, exact(both[0])),
        (calibrate(model, both[1], prior=first), exact(*both)),
    ):
        chances = posterior.summary["parameters"]["scheme"]["probabilities"]
        layers = np.bincount(posterior.thinned(10**5)["layers"], minlength=7)[1:]
        assert list(chances.values()) == pytest.approx(weights.sum(axis=(0, 1)), abs=0.04)
        assert layers / layers.sum() == pytest.approx(weights.sum(axis=(0, 2)), abs=0.05)
        assert posterior.warnings == []
    assert set(first.thinned(500)["scheme"]) == {"a", "b"}
    assert any("scheme is most probably" in each for each in first.findings)


def test_a_category_is_fixed_by_its_text_and_one_certain_value_is_no_stuck_chain():
    model = DirectModel(MIXED, TimeAxis(np.arange(12)), outputs)
    values = seen(STAGE, [1, 1.2, 0], 0) + SHIFTS[2]
    held = calibrate(model, values, fixed={"scheme": "C", "layers": 3}, ess=500)
    assert held.floods[0].fixed == {"layers": 3, "scheme": "c"}
    assert held.draws["rough"].mean() == pytest.approx(1, abs=0.1)
    certain = calibrate(model, values, fixed={"rough": 1, "layers": 3}, ess=500)
    assert certain.table()[1][0][:2] == ["scheme", "c (100%)"]
    assert certain.warnings == []
