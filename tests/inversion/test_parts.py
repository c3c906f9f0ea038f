import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse, stats

from torchcal import Level, Study
from torchcal.core.supports import TimeAxis
from torchcal.emulation.basis.components import Basis
from torchcal.formats.presets import preset
from torchcal.inversion import conformal
from torchcal.inversion.alignment import View
from torchcal.inversion.config import InverseConfig
from torchcal.inversion.emulated import EmulatedRuns, emulator_for
from torchcal.inversion.lstm import LstmNetwork
from torchcal.inversion.network import pinball
from torchcal.inversion.optimiser import orthogonalised
from torchcal.inversion.problem import Problem


def textbook_encoding(network, series):
    """Equations 3.3 to 3.7 of the paper, a step at a time."""
    lags, steps = network.lags, range(series.shape[1])
    lagged = [series[:, [max(t - k, 0) for k in reversed(range(lags))]].float() for t in steps]
    outputs = [0] * len(steps)
    for way, order in enumerate((steps, reversed(steps))):
        cell = output = torch.zeros(len(series), network.state_weight.shape[-1])
        for t in order:
            drive = lagged[t] @ network.input_weight[way].T + output @ network.state_weight[way].T
            forget, admit, show, candidate = (drive + network.bias[way].T).chunk(4, dim=1)
            cell = forget.clamp(0, 1) * cell + admit.clamp(0, 1) * candidate.relu()
            output = show.clamp(0, 1) * cell.relu()
            outputs[t] = outputs[t] + output
    return network.first(torch.cat(outputs, dim=1))


def test_the_lstm_and_its_gradient_are_those_of_the_published_equations():
    torch.manual_seed(0)
    network = LstmNetwork(12, 2, InverseConfig.check(preset("model", "dnnq")))
    network.input_weight.data.normal_(0, 0.4)  # so that gates are clipped at both ends
    series = torch.randn(7, 12, dtype=torch.float64)
    weights = [network.input_weight, network.state_weight, network.bias]
    ours, theirs = network.encode(series), textbook_encoding(network, series)
    torch.testing.assert_close(ours, theirs)
    gradients = [torch.autograd.grad(each.square().sum(), weights) for each in (ours, theirs)]
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-4)


def test_runaway_feedback_in_the_lstm_stays_finite():
    network = LstmNetwork(480, 2, InverseConfig.check(preset("model", "dnnq")))
    network.state_weight.data.fill_(1.0)
    assert network(torch.ones(1, 480, dtype=torch.float64)).isfinite().all()


def test_the_loss_is_least_at_the_true_quantiles():
    truth = torch.linspace(0, 1, 2001)[:, None]
    best = torch.tensor([[[0.025, 0.5, 0.975]]])
    for nudge in torch.cat([torch.eye(3), -torch.eye(3)]) * 0.01:
        assert pinball(best, truth) < pinball(best + nudge, truth)


def test_orthogonalising_is_close_to_the_polar_factor():
    left, right = torch.linalg.qr(torch.randn(2, 6, 6, generator=torch.manual_seed(0)))[0]
    matrix = left * torch.logspace(0, -2, 6) @ right
    np.testing.assert_allclose(
        left.T @ orthogonalised(matrix[None])[0] @ right.T, np.eye(6), atol=0.35
    )


@given(arrays(float, (4, 2, 3), elements=st.floats(0, 1)), st.floats(0.25, 1e5))
def test_stretched_intervals_never_cross_or_leave_the_range(quantiles, factor):
    quantiles = np.sort(quantiles)
    result = conformal.stretched(quantiles, np.full(2, factor))
    assert (np.diff(result, prepend=0, append=1) >= 0).all()
    np.testing.assert_array_equal(result[..., 1], quantiles[..., 1])


@pytest.mark.parametrize("snap", [True, False])
def test_the_needed_stretch_is_the_least_that_covers(snap):
    random = np.random.default_rng(0)
    quantiles, truth = np.sort(random.random((1, 500, 3))), random.random((1, 500))
    needs = conformal.needed(quantiles, truth, snap=snap)[0]
    for factor, covers in ((0.999, False), (1.001, True)):
        lower, _, upper = conformal.stretched(quantiles, factor * needs, snap=snap)[0].T
        assert (((lower <= truth) & (truth <= upper)) == covers).all()


@pytest.mark.parametrize("inflation", [0.6, 1.0, 3.0])
def test_the_stretch_is_the_ratio_of_real_errors_to_stated_ones(inflation):
    random = np.random.default_rng(0)
    stated = 0.5 + 0.01 * stats.norm.ppf(conformal.QUANTILES)[None, None]
    emulated, twins = random.normal(0, 0.01, (2, 50_000, 1))
    needs = [conformal.needed(stated, 0.5 + each) for each in (emulated, inflation * twins, twins)]
    assert conformal.adjustment(*needs) == pytest.approx([inflation], rel=0.03)


def test_held_out_runs_that_happen_to_be_easy_do_not_shrink_the_intervals():
    emulated = abs(np.random.default_rng(0).normal(size=(50_000, 1))) / 1.96
    easy = emulated[:500] / 2
    assert conformal.adjustment(emulated, easy, easy) == pytest.approx([1], rel=0.02)


def test_a_gap_gets_its_gaussian_conditional_mean():
    random = np.random.default_rng(0)
    vectors = np.linalg.qr(random.normal(size=(30, 6)))[0].T
    basis = Basis(random.normal(size=30), vectors, np.geomspace(9, 0.1, 6))
    values, seen = random.normal(size=30), np.arange(30) % 3 > 0
    covariance = vectors.T * basis.variances @ vectors + 0.2**2 * np.eye(30)
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)], (values - basis.mean)[seen])
    filled = basis.mean + covariance[:, seen] @ weights
    view = View(basis, sparse.eye_array(30, format="csr")[np.flatnonzero(seen)], 0.2)
    np.testing.assert_allclose(view.coefficients(values[None, seen])[0][0], basis.project(filled))


def test_emulated_runs_err_as_their_neighbours_do(linear):
    problem = Problem.of(linear.study, InverseConfig.check(preset("model", linear.config)), 0)
    emulator, random = emulator_for(problem, 0, "cpu", None, None), np.random.default_rng(0)
    runs = EmulatedRuns.of(problem, emulator)
    runs = replace(runs, errors=random.normal(size=(len(runs.errors), len(runs.turn))) @ runs.turn)
    unit = np.array([[0.1, 0.8]])
    (weights,) = emulator.neighbours(emulator.space.from_unit(unit))
    distances = np.linalg.norm(emulator.space.to_unit(emulator.fine_settings) - unit, axis=1)
    assert weights[distances.argmin()] > 10 * weights[distances.argmax()]
    expected = weights @ np.square(runs.errors).sum(axis=1)
    drawn = runs.sample(unit, 20_000, random)[1]
    assert drawn.var(axis=0).sum() == pytest.approx(expected, rel=0.03)


def test_memory_does_not_grow_with_the_square_of_the_runs(linear, monkeypatch):
    monkeypatch.setattr("torchcal.inversion.problem._MOST_DECOMPOSED", 300)
    x = np.random.default_rng(0).uniform([0, 10], [1, 30], (3000, 2))
    level = Level("runs", x, linear.simulate(x)[:, ::8], support=TimeAxis(np.arange(20)))
    study, config = Study(linear.study.space, [level]), preset("model", "inverse")
    tracemalloc.start()
    problem = Problem.of(study, InverseConfig.check(config), 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * len(x) ** 2
    restored = problem.basis.reconstruct(problem.basis.project(problem.runs))
    np.testing.assert_allclose(restored, problem.runs)
