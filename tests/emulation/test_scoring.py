"""The curvature and the starts that guide the default search, against dense algebra and L-BFGS."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd.functional import jacobian

from tests.emulation.test_gp import PROFILES, SPACE, build
from torchcal.emulation.config import ModelConfig, RhoPrior, ScalePrior
from torchcal.emulation.fit import screening, starts
from torchcal.emulation.fit.screening import LENGTHS, NOISE, SD, screened
from torchcal.emulation.gp.custom import build_gp
from torchcal.emulation.gp.hyperpriors import Hyperprior, attribute
from torchcal.emulation.gp.information import InformedPosterior, informed
from torchcal.formats.presets import preset


def one_level(x, targets):
    config = ModelConfig.check(preset("model", "default"))
    gp = build_gp(config, SPACE, (x, np.zeros(len(x), int), targets))
    return gp.subset(gp.rows(0))


def search():
    return starts.Search(torch.Generator().manual_seed(0), None)


@settings(max_examples=10)
@given(st.integers(0, 10_000), st.sampled_from([*PROFILES]), st.sampled_from([(9,), (6, 5, 4)]))
def test_the_information_is_that_of_dense_algebra(seed, kernel, counts):
    gp = build(kernel, counts, seed, model="default")
    values = {
        name: value.data[None, None] if name.startswith("input_map") else value.data[None]
        for name, value in gp.named_parameters()
    }
    batch, targets = gp.varying(values), gp.train_targets
    posterior, module = InformedPosterior(batch), batch.covar_module
    _, (found,) = posterior.loss(values, targets)
    x, level = batch.inputs(*batch.train_inputs).detach(), gp.level
    loadings, terms = module.loadings(level).detach(), module.unpack(x)[1]
    total = (module.forward(x, x) + torch.diag_embed(batch.noise(x))).detach()[0]
    weights = torch.linalg.solve(total, targets)

    def product(*moved):
        """The covariance times the weights. A rho or a term moves on one side only, by root two."""
        with posterior.slots.holding(dict(zip(values, moved, strict=True))):
            features, new_terms, _ = module.unpack(batch.inputs(*batch.train_inputs))
            left = loadings + 2**0.5 * (module.loadings(level) - loadings)
            trend = (terms + 2**0.5 * (new_terms - terms)) @ terms.mT
            result = batch.likelihood.variance(features, level) * weights
            for own in range(len(counts)):
                local = module.local(own, features, features)
                matrix = trend + (2 * module.log_sd[..., own, None, None]).exp() * local
                amounts = (loadings[..., own, :] * weights)[..., None]
                result = result + left[..., own, :] * (matrix @ amounts)[..., 0]
        return result[0]

    changes = torch.cat([each.flatten(2) for each in jacobian(product, (*values.values(),))], 2)
    misfit = (targets * weights).mean(dim=1)[:, None, None].clamp_min(np.exp(-3))
    blocks = changes.mT @ torch.linalg.solve(total, changes) / 2 * (1 - 1 / misfit) / misfit.log()
    priors = [attribute(f"{name}_prior", gp).curvature(each) for name, each in values.items()]
    expected = blocks.sum(dim=0) + torch.cat([each.flatten() for each in priors]).diag()
    scale = expected.diagonal().sqrt()
    assert ((found - expected) / scale / scale[:, None]).abs().max() < 1e-3


@pytest.mark.parametrize("kind", ["log-normal", "gamma", "inverse-gamma", "normal"])
def test_a_prior_knows_its_curvature(kind):
    prior = Hyperprior((RhoPrior if kind == "normal" else ScalePrior)(kind=kind, a=2.0, b=0.7))
    x = torch.linspace(-2, 2, 5, dtype=torch.float64)
    second = (prior.log_prob(x + 1e-3) - 2 * prior.log_prob(x) + prior.log_prob(x - 1e-3)) / 1e-6
    assert prior.curvature(x).numpy() == pytest.approx(-second.numpy(), rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_scoring_fits_smooth_rough_and_noisy_runs_as_well_as_lbfgs(seed, monkeypatch):
    random = np.random.default_rng(seed)
    x = random.uniform(-1, 2, (50, 2))
    smooth = np.sin(x[:, 0]) * x[:, 1]
    gp = one_level(x, np.stack([smooth, np.sin(9 * x[:, 0]), smooth + random.normal(0, 0.3, 50)]))
    found, losses = search().fit_components(gp, 2, "test")
    assert found[NOISE][2].exp().sqrt().item() == pytest.approx(0.3, rel=0.3)
    monkeypatch.setattr(starts, "informed", lambda _: False)
    assert (losses < search().fit_components(gp, 2, "test")[1] + 1).all()


def test_screening_tells_rough_from_noisy_and_finds_the_scale():
    random = np.random.default_rng(0)
    x = random.uniform(-1, 2, (100, 2))
    rough = np.sin(4 * x[:, 0]) * np.cos(4 * x[:, 1])
    targets = np.stack([np.sin(x.sum(axis=1) / 2), rough, 3 * rough, random.normal(size=100)])
    pair, (quiet, noisy) = screened(one_level(x, targets))
    assert quiet[0] < noisy[0] and noisy[3] < quiet[3]
    assert (pair[LENGTHS][0, 1] < pair[LENGTHS][0, 0]).all()
    assert (pair[SD][0, 2] - pair[SD][0, 1]).item() == pytest.approx(np.log(3))


def test_screening_is_the_same_with_one_covariance_at_a_time(monkeypatch):
    x = np.random.default_rng(0).uniform(-1, 2, (30, 2))
    gp, sizes = one_level(x, np.sin([x.sum(axis=1), 4 * x[:, 0]])), set()
    whole, factorise = screened(gp), screening.factorise
    monkeypatch.setattr("torchcal.emulation.gp.predictor.BLOCK", len(x) ** 2)
    monkeypatch.setattr(screening, "factorise", lambda *a: sizes.add(len(a[0])) or factorise(*a))
    torch.testing.assert_close(screened(gp), whole)
    assert sizes == {1}


def test_a_component_keeps_the_best_of_the_starts_that_are_wanted():
    gp = build(counts=(9,), model="default")
    gp = gp.subset(gp.rows(0))
    begun = {key: torch.stack([value + 1, value, value - 1]) for key, value in gp.own().items()}

    def level_ground(_, values, components):
        height = values[SD][:, 0].detach() + 10 * components
        return height + 0 * values[SD][:, 0], torch.eye(4).to(height).expand(len(height), 4, 4)

    wanted = torch.tensor([[True, True], [False, True], [True, False]])
    found, losses = search().best_of(gp, level_ground, begun, "test", wanted)
    assert torch.equal(found[SD], torch.stack([begun[SD][2, 0], begun[SD][1, 1]]))
    assert torch.equal(losses, found[SD][:, 0] + torch.tensor([0, 10]))


def test_published_methods_own_kernels_and_grids_keep_their_search():
    assert not informed(build(model="paper")) and not informed(build("rq", model="default"))
    gp = build(model="default")
    assert informed(gp.subset(gp.rows(0)))
    grid = np.mgrid[-1:2:4j, -1:2:4j].reshape(2, -1).T.copy()
    assert not informed(one_level(grid, grid.T.copy()))
