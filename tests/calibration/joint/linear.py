"""A simulator that is linear in its parameters, so that its posteriors are Gaussian."""

import numpy as np
import torch

import torchcal
from torchcal import TimeAxis
from torchcal.calibration.surrogate import DirectModel
from torchcal.core.parameters import ParameterSpace

RANGES = {"rough": (-5, 5), "width": (-5, 5), "discharge": (0, 10)}
TIMES, SD = np.linspace(0, 1, 12), 0.2
STAGE = np.column_stack([1 + TIMES, 1 + 0.6 * TIMES + TIMES**2, np.cos(3 * TIMES)])
SPEED = np.column_stack([np.sin(5 * TIMES), TIMES, 0.3 + 0 * TIMES])


def simulator(terms=STAGE, ranges=RANGES):
    space = ParameterSpace.of(ranges)
    return DirectModel(space, TimeAxis(np.arange(12)), lambda x: x @ torch.tensor(terms.T))


def seen(terms, settings, seed):
    return terms @ settings + np.random.default_rng(seed).normal(0, SD, 12)


def calibrate(*given, ess=2000, **keys):
    keys = {"discrepancy": "none", "sd": SD, "sampler": {"ess": ess, "particles": 100}} | keys
    return torchcal.calibrate(*given, **keys)


def assert_is_least_squares(posterior, design, values, names=None):
    """To within four Monte Carlo errors at an effective size of 2,000."""
    covariance = SD**2 * np.linalg.inv(design.T @ design)
    names = names or posterior.space.names
    draws = np.column_stack([posterior.draws[name].values.ravel() for name in names])
    missed = draws - np.linalg.lstsq(design, values)[0]
    white = np.linalg.solve(np.linalg.cholesky(covariance), missed.T)
    assert abs(white.mean(axis=1)).max() < 0.09
    assert abs(np.cov(white) - np.eye(len(white))).max() < 0.13
