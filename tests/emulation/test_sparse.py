"""The sparse GP against dense NumPy formulas, GPyTorch's own SGPR and the exact GP."""

import copy

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tests.emulation.test_gp import SPACE, build, dense
from torchcal.emulation.gp import predictor as exact
from torchcal.emulation.gp import sparse
from torchcal.emulation.gp.cholesky import least_squares
from torchcal.emulation.gp.custom import build_gp
from torchcal.emulation.gp.predictor import Predictor
from torchcal.emulation.gp.predictors import predictor_of


def thinned(gp, runs, inducing):
    """A sparse GP of some `runs` of an exact one, carried by its rows `inducing`."""
    own = gpytorch.kernels.RQKernel if gp.kernel_name == "RQKernel" else None
    arrays = [each.numpy() for each in (gp.settings, gp.level, gp.train_targets)]
    made = build_gp(gp.config.model_copy(update={"inducing": 20}), SPACE, arrays, own)
    made.load_state_dict(gp.state_dict())
    made = made.subset(torch.as_tensor(runs)).requires_grad_()
    made.inducing = gp.settings[inducing], gp.level[inducing]
    return made.eval()


def projected(signal, inducing):
    return signal[:, inducing] @ np.linalg.solve(
        signal[np.ix_(inducing, inducing)], signal[inducing]
    )


def posterior(signal, noise, y, runs, inducing, new):
    """Mean and covariance of the `new` runs, from matrices of runs by runs."""
    low = projected(signal, inducing)
    gain = low[np.ix_(new, runs)] @ np.linalg.inv((low + noise)[np.ix_(runs, runs)])
    return gain @ y[runs], (signal + noise)[np.ix_(new, new)] - gain @ low[np.ix_(runs, new)]


@pytest.mark.parametrize("kernel", ["matern52", "rq"])
@pytest.mark.parametrize("counts", [(16,), (12, 8), (8, 7, 7)])
def test_predictions_and_likelihood_match_dense_algebra(kernel, counts, monkeypatch):
    for module in (exact, sparse):
        monkeypatch.setattr(module, "BLOCK", 1)
    whole, runs = build(kernel, counts), np.arange(sum(counts) - 2)
    inducing, new = runs[::3], whole.settings[-2:]
    gp = thinned(whole, runs, inducing)
    called = gp.likelihood(gp(new))
    predictor = predictor_of(gp, 3)
    marginal = gpytorch.ExactMarginalLogLikelihood(gp.likelihood, gp.train())
    prior = marginal.likelihood(gp(*gp.train_inputs)).log_prob(gp.train_targets)
    for component, y in enumerate(whole.train_targets.numpy()):
        signal, noise = dense(whole, kernel, component)
        mean, covariance = posterior(signal, noise, y, runs, inducing, [-2, -1])
        law = stats.multivariate_normal(cov=(projected(signal, inducing) + noise)[:-2, :-2])
        for ours, expected in (
            (predictor.mean(new).T, mean),
            (called.mean, mean),
            (predictor.variance(new).T, np.diag(covariance)),
            (predictor.covariance(new), covariance),
            (called.covariance_matrix, covariance),
            (predictor.log_likelihood(), law.logpdf(y[runs])),
            (prior, law.logpdf(y[runs])),
        ):
            assert ours[component].detach().numpy() == pytest.approx(expected, rel=1e-6, abs=1e-5)


def test_predictions_are_those_of_gpytorchs_own_sgpr():
    whole = build(counts=(20,))
    gp, new = thinned(whole, range(18), [0, 3, 7, 9, 15]), whole.settings[-2:]

    class Peer(gpytorch.models.ExactGP):
        def __init__(self):
            likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
            likelihood.noise = gp.likelihood.log_noise[0].exp()
            super().__init__(gp.inputs(gp.settings).detach(), gp.train_targets[0], likelihood)
            points = gp.inducing_inputs().detach()
            self.kernel = gpytorch.kernels.InducingPointKernel(
                gp.covar_module[0], points, likelihood
            )

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.kernel(x))

    with gpytorch.settings.sgpr_diagonal_correction(False), torch.no_grad():
        peer, x = Peer().eval(), gp.inputs(new)
        theirs, ours = peer(x), gp(new)
        # Without its correction, GPyTorch omits what the inducing points leave open.
        left = gp.covar_module[0](x, diag=True) - peer.kernel(x, diag=True)
        torch.testing.assert_close(ours.mean[0], theirs.mean, rtol=1e-5, atol=1e-6)
        torch.testing.assert_close(ours.variance[0], theirs.variance + left, rtol=1e-5, atol=1e-6)


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_a_run_is_left_out_with_its_twins_its_repeats_and_their_inducing_points(seed):
    whole, random = build(counts=(12, 8), seed=seed), np.random.default_rng(seed)
    whole.settings[[0, 1, 2, 18]] = whole.settings[[15, 19, 19, 19]]
    whole.input_map.centre, whole.input_map.spread = (
        each(whole.input_map.unit(whole.settings[12:]), dim=0) for each in (torch.mean, torch.std)
    )
    runs = np.arange(20)
    inducing = np.sort(random.choice(np.delete(runs, [2, 18]), 9, replace=False))
    errors, variances = predictor_of(thinned(whole, runs, inducing), 6).leave_one_out
    signal, noise = dense(whole, "matern52", 1)
    y, x = whole.train_targets[1].numpy(), whole.settings.numpy()
    for row in range(-6, 0):
        others = runs[(x != x[row]).any(axis=1)]
        carrying = np.intersect1d(inducing, others)
        mean, variance = posterior(signal, noise, y, others, carrying, [row])
        assert errors[row, 1] == pytest.approx(y[row] - mean[0], rel=1e-4, abs=1e-5)
        assert variances[row, 1] == pytest.approx(variance[0, 0], rel=1e-4)


def test_with_every_run_inducing_it_is_the_exact_gp():
    whole = build(counts=(9, 6)).eval()
    ours, theirs = predictor_of(thinned(whole, range(15), range(15)), 6), Predictor(whole)
    new = torch.tensor(np.random.default_rng(0).uniform(-1, 2, (5, 2)))
    for name in ("mean", "variance", "coupling_variance"):
        torch.testing.assert_close(*(getattr(each, name)(new) for each in (ours, theirs)))
    torch.testing.assert_close(ours.leave_one_out, theirs.leave_one_out)
    torch.testing.assert_close(ours.log_likelihood(), theirs.log_likelihood())


def test_the_mean_has_the_gradient_of_its_differences():
    whole = build(counts=(12, 8))
    predictor = predictor_of(thinned(whole, range(20), range(0, 20, 2)), 8)
    new = torch.tensor([[0.1, 0.7], [1.5, -0.4]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(predictor.mean, new)


def test_a_copy_of_the_gp_follows_its_own_hyperparameters():
    gp = thinned(build(counts=(12, 8)), range(20), range(0, 20, 2))
    new = gp.settings[:3]
    before, changed = gp(new).mean, copy.deepcopy(gp)
    changed.covar_module.log_lengthscale.data -= 1
    after = changed(new).mean
    assert not torch.allclose(after, before)
    torch.testing.assert_close(after, predictor_of(changed, 8).mean(new).T)
    twin = copy.deepcopy(predictor_of(gp, 8))
    torch.testing.assert_close(twin.covariance(new, noisy=False), gp(new).covariance_matrix)


@given(st.integers(1, 9), st.lists(st.integers(1, 6), min_size=1, max_size=4))
def test_least_squares_is_the_same_in_any_blocks(count, sizes):
    random = np.random.default_rng(count)
    features, y = random.normal(size=(count, sum(sizes))), random.normal(size=(sum(sizes), 2))
    blocks = torch.tensor(features[None]).split(sizes, 2), torch.tensor(y[None]).split(sizes, 1)
    factor, weights, form = (each[0].numpy() for each in least_squares(zip(*blocks, strict=True)))
    solved = np.linalg.solve(features.T @ features + np.eye(len(y)), y)
    assert factor @ factor.T == pytest.approx(features @ features.T + np.eye(count))
    assert weights == pytest.approx(features @ solved)
    assert form == pytest.approx((y * solved).sum(axis=0))
