"""The GP against a dense NumPy derivation from the levels' linear model."""

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torchcal.emulation.config import ModelConfig
from torchcal.emulation.gp.exact import Design, MultiFidelityGP
from torchcal.emulation.gp.predictor import Predictor
from torchcal.formats.presets import preset

PROFILES = {
    "rbf": lambda r: np.exp(-(r**2) / 2),
    "matern12": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
}


def build(kernel="matern52", counts=(7, 5), seed=0, model="paper"):
    """A GP of two components with random hyperparameters, and designs that are not nested."""
    random = np.random.default_rng(seed)
    settings = ModelConfig.check(preset("model", {"name": model, "kernel": kernel}))
    gp = MultiFidelityGP(settings, 2, len(counts), 2)
    for name, value in gp.named_parameters():
        centre = -4 if "noise" in name else 0.3
        value.data = torch.tensor(random.normal(centre, 0.4, value.shape))
    unit = torch.tensor(random.random((sum(counts), 2)))
    design = Design(unit, 3 * unit - 1, torch.tensor(np.repeat(range(len(counts)), counts)))
    return gp, design, torch.tensor(random.normal(size=(2, sum(counts))))


def dense(gp, kernel, design, component):
    """Each level's process at every run, by recursion; then each run's own level is picked."""
    x = (design.unit.numpy() - 0.5) * 12**0.5
    h = np.column_stack([np.ones(len(x)), design.raw.numpy()])
    lengths, sds, rho, noise = (
        value[component].detach().numpy()
        for value in (gp.kernel.log_lengthscale, gp.kernel.log_sd, gp.kernel.rho, gp.log_noise)
    )
    runs, levels = len(x), len(sds)
    independent = np.zeros((levels * runs, levels * runs))
    step = np.eye(levels)
    for level in range(levels):
        r = np.linalg.norm((x[:, None] - x) / np.exp(lengths[level]), axis=-1)
        own = slice(level * runs, (level + 1) * runs)
        independent[own, own] = np.exp(2 * sds[level]) * PROFILES[kernel](r) + h @ h.T
        if level:
            step[level, level - 1] = -rho[level - 1]
    mixing = np.kron(np.linalg.inv(step), np.eye(runs))
    picked = mixing[design.level.numpy() * runs + np.arange(runs)]
    return picked @ independent @ picked.T, np.diag(np.exp(noise)[design.level.numpy()])


@pytest.mark.parametrize("kernel", PROFILES)
@pytest.mark.parametrize("counts", [(9,), (7, 5), (6, 5, 4)])
def test_kernel_likelihood_and_predictions_match_dense_algebra(kernel, counts):
    gp, design, scores = build(kernel, counts)
    prior = gp(gp.inputs(design).packed())
    marginal = gp.log_marginal(design, scores).detach()
    known, new = slice(-2), design.take(slice(-2, None))
    predictor = Predictor(gp, design.take(known), scores[:, known])
    for component, y in enumerate(scores.numpy()):
        signal, noise = dense(gp, kernel, design, component)
        total = signal + noise
        assert prior.covariance_matrix[component].detach().numpy() == pytest.approx(
            signal, abs=1e-6
        )
        assert marginal[component] == pytest.approx(stats.multivariate_normal(cov=total).logpdf(y))
        gain = total[-2:, :-2] @ np.linalg.inv(total[:-2, :-2])
        remaining = total[-2:, -2:] - gain @ total[:-2, -2:]
        close = {"abs": 1e-5}
        for unit in (new.unit, new.unit.clone().requires_grad_()):
            mean = predictor.mean(unit, new.raw).detach()
            assert mean[:, component] == pytest.approx(gain @ y[:-2], **close)
        assert predictor.variance(*new[:2])[:, component] == pytest.approx(
            np.diag(remaining), **close
        )
        assert predictor.covariance(*new[:2])[component].numpy() == pytest.approx(
            remaining, **close
        )


def test_marginal_likelihood_matches_gpytorch():
    gp, design, scores = build(model="default")
    inputs = gp.inputs(design)
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(gp.noise(inputs).detach())
    expected = likelihood(gp(inputs.packed())).log_prob(scores)
    torch.testing.assert_close(gp.log_marginal(design, scores), expected)


@pytest.mark.parametrize("kernel", PROFILES)
def test_closed_form_gradients_match_finite_differences(kernel):
    gp, design, scores = build(kernel, (6, 5, 4), model="default")
    scores.requires_grad_()
    gp.log_marginal(design, scores).sum().backward()
    random = np.random.default_rng(0)
    for value in (*gp.parameters(), scores):
        direction = torch.tensor(random.normal(size=value.shape))
        sides = []
        for step in (1e-4, -2e-4, 1e-4):
            value.data += step * direction
            sides.append(float(gp.log_marginal(design, scores).detach().sum()))
        slope = float((value.grad * direction).sum())
        assert slope == pytest.approx((sides[0] - sides[1]) / 2e-4, rel=2e-3, abs=2e-2)


def test_paper_priors_are_the_published_densities():
    def published(gp):
        lengths, sds, noise = (
            value.detach().exp().numpy()
            for value in (gp.kernel.log_lengthscale, gp.kernel.log_sd, gp.log_noise)
        )
        return (
            stats.gamma(2, scale=1 / 2).logpdf(lengths * 2**0.5).sum()
            + stats.invgamma(2, scale=2).logpdf([sds, noise]).sum()
            + stats.norm(1, 1 / 3).logpdf(gp.kernel.rho.detach().numpy()).sum()
        )

    one, other = build(seed=1)[0], build(seed=2)[0]
    ours = (one.log_prior() - other.log_prior()).sum().item()
    assert ours == pytest.approx(published(one) - published(other))


def test_leave_one_out_equals_conditioning_without_the_run_and_its_coarse_twin():
    gp, design, scores = build()
    design.unit[0], design.raw[0] = design.unit[-1], design.raw[-1]
    errors, variances = Predictor(gp, design, scores).leave_one_out
    rest = Predictor(gp, design.take(slice(1, -1)), scores[:, 1:-1])
    at = design.take(slice(-1, None))[:2]
    torch.testing.assert_close(errors[-1], scores[:, -1] - rest.mean(*at)[0])
    torch.testing.assert_close(variances[-1], rest.variance(*at)[0])


@given(st.integers(0, 10_000), st.sampled_from(list(PROFILES)))
def test_covariance_is_positive_semidefinite_and_warps_are_monotone(seed, kernel):
    gp, design, _ = build(kernel, (5, 4, 3), seed, model="default")
    inputs = gp.inputs(design)
    covariance = gp.kernel.covariance(inputs, inputs).detach()
    assert torch.linalg.eigvalsh(covariance).min() > -1e-6
    torch.testing.assert_close(covariance.diagonal(0, 1, 2), gp.kernel.variance(inputs))
    gp.input_map.mix.data.zero_()
    line = torch.linspace(0, 1, 30, dtype=torch.float64)[:, None].expand(-1, 2)
    assert (gp.input_map(line).diff(dim=0) > 0).all()
