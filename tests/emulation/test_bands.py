"""Bands that are sized by left-out runs, and the doubt about a fitted coupling."""

import numpy as np
import pytest
import torch
from scipy.stats import qmc

import torchcal
from torchcal import Level, Study
from torchcal.emulation.gp.predictor import Predictor


def test_the_band_follows_roughness_that_varies():
    def run(x):
        return x[:, 1] + 0.2 * np.sin(40 * x[:, 0] * x[:, 1]) * x[:, 0] ** 4

    x, new = qmc.LatinHypercube(2, rng=0).random(100), np.random.default_rng(0).random((1000, 2))
    study = Study(dict.fromkeys("ab", (0, 1)), [Level("only", x, run(x))])
    emulator = torchcal.train(study, model={"input_map": {"warp": False, "mix": False}})
    lower, upper = (end[:, 0] for end in emulator.band(new))
    inside, rough = (lower <= run(new)) & (run(new) <= upper), new[:, 0] > 0.8
    assert inside.mean() > 0.92
    assert inside[rough].mean() > 0.8
    assert (upper - lower)[rough].mean() > 2 * (upper - lower)[new[:, 0] < 0.4].mean()


def test_the_couplings_variance_is_that_of_one_more_term_in_the_covariance():
    cheap, dear = np.linspace(0, 1, 12), np.array([0.1, 0.3, 0.45, 0.7, 0.95])
    levels = [Level("coarse", cheap, np.sin(9 * cheap)), Level("fine", dear, np.cos(5 * dear))]
    gp = torchcal.train(Study({"a": (0, 1)}, levels)).gp
    new, predictor = torch.tensor([[0.2], [0.6]], dtype=torch.float64), Predictor(gp)
    settings, level = torch.cat([gp.settings, new]), torch.cat([gp.level, torch.ones(2).long()])
    with torch.no_grad():
        x = gp.inputs(settings, level)
        plain = (gp.covar_module.forward(x, x)[0] + gp.noise(x)[0].diag()).numpy()
        below = (gp(settings, 0).mean[0] * level).numpy() * gp.config.priors.rho.b

    def remaining(joint):
        explained = joint[-2:, :-2] @ np.linalg.solve(joint[:-2, :-2], joint[:-2, -2:])
        return (joint[-2:, -2:] - explained).diagonal()

    gain = remaining(plain + np.outer(below, below)) - remaining(plain)
    assert predictor.coupling_variance(new)[:, 0].numpy() == pytest.approx(gain, rel=1e-3)
