"""Priors against SciPy's distributions."""

import json

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

from torchcal import InputError, Parameter, Prior
from torchcal.core.parameters import ParameterSpace

TWO_BELLS = td.MixtureSameFamily(
    td.Categorical(torch.ones(2)), td.Normal(torch.tensor([2.0, 7.0]), 0.01)
)
CASES = [
    ("uniform", stats.uniform(1, 8)),
    ("Log-Uniform", stats.loguniform(1, 9)),
    ({"kind": "normal", "mean": 2, "sd": 3}, stats.norm(2, 3)),
    (Prior("normal", mean=12, sd=0.5), stats.norm(12, 0.5)),
    (Prior("beta", alpha=2, beta=5), stats.beta(2, 5, 1, 8)),
    (td.LogNormal(1.0, 0.5), stats.lognorm(0.5, scale=np.e)),
    (td.Gamma(3.0, 0.8), stats.gamma(3, scale=1.25)),
    (td.Laplace(4.0, 1e-3), stats.laplace(4, 1e-3)),
    (td.Uniform(2.0, 2.001), stats.uniform(2, 0.001)),
    (td.StudentT(torch.tensor([3.0]), 5.0), stats.t(3, 5)),
    (TWO_BELLS, stats.Mixture([stats.Normal(mu=mu, sigma=0.01) for mu in (2, 7)])),
]


@pytest.mark.parametrize(("given", "law"), CASES)
def test_a_prior_is_its_distribution_cut_to_the_range_and_is_saved_as_data(given, law):
    space = ParameterSpace.of([Parameter("x", 1, 9, given)])
    saved = json.dumps(space.state(), allow_nan=False)
    assert ParameterSpace.from_state(json.loads(saved)) == space
    prior, shares = space.parameters[0].prior, np.linspace(0.01, 0.99, 40)
    values, (below, above) = prior.quantile(shares, 1, 9), law.cdf(np.array([1.0, 9.0]))
    assert (law.cdf(values) - below) / (above - below) == pytest.approx(shares, abs=2e-3)
    expected = np.log(law.pdf(values) / (above - below))
    assert prior.log_density(values, 1, 9) == pytest.approx(expected, abs=5e-3)
    as_tensor = prior.log_density(torch.tensor(values), 1, 9, torch)
    assert as_tensor.numpy() == pytest.approx(expected, abs=5e-3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("loguniform", "Did you mean 'log-uniform'"),
        ("normal", "needs 'mean'"),
        ("table", "Unknown prior"),
        (3.0, "is not a prior"),
        (td.Poisson(3.0), "one continuous"),
        (td.Normal(torch.zeros(2), 1.0), "one continuous"),
        (td.Beta(2.0, 2.0), "is zero from 2 to 9"),
    ],
)
def test_what_is_no_prior_is_refused_by_name(given, message):
    with pytest.raises(InputError, match=f"Parameter 'x'.*{message}"):
        Parameter("x", 2, 9, given)
