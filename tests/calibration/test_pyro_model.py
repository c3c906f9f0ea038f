"""The public model under Pyro's own tools, against an analytic posterior."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import infer, poutine
from pyro.infer import autoguide

import torchcal
from tests import toys
from torchcal import Parameter, TimeAxis
from torchcal.calibration.surrogate import DirectModel
from torchcal.core.parameters import ParameterSpace

TIMES = np.linspace(-1, 1, 20)
TERMS = np.stack([np.ones(20), TIMES])
SEEN = 1 + 2 * TIMES + np.random.default_rng(0).normal(0, 0.5, 20)
PRECISION = TERMS @ TERMS.T / 0.5**2 + np.diag([0, 1 / 0.3**2])
MEAN = np.linalg.solve(PRECISION, TERMS @ SEEN / 0.5**2 + [0, 1.5 / 0.3**2])
SD = np.sqrt(np.diag(np.linalg.inv(PRECISION)))


def line(space):
    return DirectModel(space, TimeAxis(TIMES), lambda x: x[:, :2] @ torch.tensor(TERMS))


@pytest.fixture
def model():
    pyro.clear_param_store()
    torch.manual_seed(0)
    slope = Parameter("slope", -5, 5, prior=torch.distributions.Normal(1.5, 0.3))
    simulator = line(ParameterSpace.of([Parameter("level", -5, 5), slope]))
    return torchcal.pyro_model(simulator, SEEN, sd=0.5, discrepancy="none")


def fitted(model, guide):
    loss = infer.Trace_ELBO(num_particles=16, vectorize_particles=True, max_plate_nesting=0)
    svi = infer.SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.99}), loss)
    for _ in range(350):
        svi.step()
    return infer.Predictive(guide, num_samples=4000, parallel=True)()


@pytest.mark.parametrize("guide", [autoguide.AutoNormal, autoguide.AutoMultivariateNormal])
def test_svi_finds_the_posterior(model, guide):
    draws = fitted(model, guide(model))
    assert [draws[name].mean() for name in ("level", "slope")] == pytest.approx(MEAN, abs=0.03)
    assert [draws[name].std() for name in ("level", "slope")] == pytest.approx(SD, rel=0.15)


def test_nuts_finds_the_posterior(model):
    run = infer.MCMC(infer.NUTS(model), 200, 60, disable_progbar=True)
    run.run()
    draws = run.get_samples()
    assert [draws[name].mean() for name in ("level", "slope")] == pytest.approx(MEAN, abs=0.05)
    assert [draws[name].std() for name in ("level", "slope")] == pytest.approx(SD, rel=0.25)


def test_a_larger_model_adds_its_own_evidence(model):
    def larger():
        pyro.sample("survey", dist.Normal(model()["level"], SD[0]), obs=torch.tensor(0.5))

    level = fitted(larger, autoguide.AutoNormal(larger))["level"]
    assert level.mean() == pytest.approx((MEAN[0] + 0.5) / 2, abs=0.03)


def test_it_broadcasts_over_plates_and_takes_plain_numbers(model):
    def likelihood(data):
        trace = poutine.trace(poutine.condition(model, data)).get_trace()
        return trace.nodes["likelihood"]["fn"].log_factor

    levels, slopes = torch.tensor([[0.5], [1.0]]), torch.tensor([1.0, 2.0, 3.0])
    table = likelihood({"level": levels, "slope": slopes})
    assert table.shape == (2, 3)
    assert table[1, 2].item() == pytest.approx(likelihood({"level": 1.0, "slope": 3.0}).item())


def test_every_parameter_has_a_site_whatever_it_is_called():
    names = ["likelihood", "precision", "stick_1", "b"]
    space = ParameterSpace.of(dict.fromkeys(names, (0, 1)), mixture=names[2:])
    model = torchcal.pyro_model(line(space), 0.3 * SEEN, likelihood="reduced")
    trace = poutine.trace(model).get_trace()
    values = trace.nodes["_RETURN"]["value"]
    assert {name: trace.nodes[name]["value"] for name in names} == values
    assert values["stick_1"] + values["b"] == pytest.approx(1)
    assert "precision_" in trace.stochastic_nodes


def test_threads_get_their_own_results_and_global_state_is_left_alone(emulator):
    seen, gate = toys.noisy(toys.depth([1.2, 0.3])[0], 0.03, 0), threading.Barrier(2)

    def draws(seed, wait=lambda: None):
        wait()
        sampler = {"particles": 60, "ess": 800}
        return torchcal.calibrate(emulator, seen, seed=seed, sampler=sampler).draws

    state, filters = torch.get_rng_state(), list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(draws, np.arange(2), [gate.wait] * 2))
    with torch.inference_mode():
        assert together[0].identical(draws(0))
    assert together[1].identical(draws(1))
    assert not draws(None).identical(draws(None))
    assert torch.equal(state, torch.get_rng_state())
    assert warnings.filters == filters
