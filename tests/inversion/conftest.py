from types import SimpleNamespace

import numpy as np
import pytest

import torchcal
from torchcal.core.study import Level, Output, Study
from torchcal.core.supports import TimeAxis

STEPS = np.arange(160)
PATTERNS = np.array([np.exp(-(((STEPS - 50) / 15) ** 2)), np.sin(STEPS / 20) / 2])
NOISE = {"nugget_sd": [0.05, 0.05], "sill_sd": [0.06, 0.06], "range": [20, 20]}
COVARIANCE = 0.05**2 * np.eye(160) + 0.06**2 * np.exp(-(((STEPS[:, None] - STEPS) / 20) ** 2))


@pytest.fixture(scope="session")
def linear():
    """A simulator that is linear in its parameters, under fixed noise: its posterior is normal."""
    random = np.random.default_rng(0)
    times = TimeAxis(np.datetime64("2020-03-01") + STEPS)

    def simulate(settings):
        return 2 + (np.asarray(settings) - [0, 10]) / [1, 20] @ PATTERNS

    design = random.uniform([0, 10], [1, 30], (30, 2))
    level = Level("runs", design, simulate(design), support=times)
    study = Study({"a": (0, 1), "b": (10, 30)}, [level], output=Output("flow", "m3/s"))
    truth = random.uniform([0, 10], [1, 30], (1000, 2))
    observed = simulate(truth) + random.multivariate_normal(np.zeros(160), COVARIANCE, 1000)
    config = {"name": "inverse", "noise": NOISE, "width": 16, "layers": 1, "epochs": 8}
    return SimpleNamespace(
        study=study,
        times=times,
        truth=truth,
        observed=observed,
        simulate=simulate,
        patterns=PATTERNS,
        covariance=COVARIANCE,
        config=config | {"draws": 12, "batch": 256},
    )


@pytest.fixture(scope="session")
def model(linear):
    return torchcal.train(linear.study, model=linear.config)


@pytest.fixture(scope="session")
def quantiles():
    """Lower ends, medians and upper ends `(rows, parameters)` of a table of estimates."""
    ends = ("lower", "median", "upper")
    return lambda table: [table.filter(regex=f"_{end}$").to_numpy() for end in ends]
