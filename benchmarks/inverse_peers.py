"""What the inverse networks are compared with. Each gives quantiles `(cases, 3, 3)`."""

import warnings

import numpy as np
import torch
from scipy import sparse

import torchcal
from torchcal.examples.bump import POSITIONS, SPACE, TIMES
from torchcal.inversion.config import NoiseConfig
from torchcal.inversion.conformal import QUANTILES
from torchcal.inversion.network import evaluate
from torchcal.inversion.noise import Noise


def inverted(model, observed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.invert(observed).drop(columns="unusual").to_numpy().reshape(-1, 3, 3)


@torch.no_grad()
def mc_dropout(model, observed, passes=500):
    """DNN-MC: the mean regression of a trained DNN-Q, with dropout left on."""
    network = model.network
    encoded = torch.tensor(evaluate(network, observed, network.encode))
    torch.manual_seed(0)
    network.train()
    draws = np.array([network.mean(network.dense(encoded)).numpy() for _ in range(passes)])
    network.eval()
    lower, _, upper = np.quantile(draws, QUANTILES, axis=0)
    return np.stack([lower, draws.mean(axis=0), upper], axis=-1)


def random_forest(study, noise, observed, *, trees, seed):
    """RF-Inv: one forest for all parameters on 4,800 noisy copies; intervals from its leaves."""
    from sklearn.ensemble import RandomForestRegressor

    random = np.random.default_rng(seed)
    copies = (each.repeat(24, axis=0) for each in (study.inputs(study.fine), study.fine.matrix()))
    settings, series = copies
    model = Noise.at(TIMES.points, NoiseConfig.check(noise), spread=1.0)
    series += model.draw(model.levels(len(series), random), random)
    forest = RandomForestRegressor(trees, max_features=100, min_samples_leaf=5, random_state=seed)
    forest.fit(series, settings)

    def membership(leaves):
        columns = (leaves + np.arange(trees) * 2 * len(series)).ravel()
        places = (np.arange(len(leaves)).repeat(trees), columns)
        return sparse.csr_array(
            (np.ones(leaves.size), places), (len(leaves), 2 * len(series) * trees)
        )

    known = membership(forest.apply(series))
    shares = known.multiply(1 / known.sum(axis=0).clip(1))
    weights = (membership(forest.apply(observed)) @ shares.T).toarray()
    ends = [
        np.quantile(settings, QUANTILES[::2], axis=0, weights=row, method="inverted_cdf")
        for row in weights
    ]
    lower, upper = np.moveaxis(ends, 1, 0)
    return np.stack([lower, forest.predict(observed), upper], axis=-1)


def true_function():
    """The bump itself, as a model for `torchcal.calibrate`."""
    from torchcal.calibration.surrogate import DirectModel

    def series(settings):
        height, centre, width = settings[..., None].unbind(dim=-2)
        peak = (height + 0.3) / (2 * torch.pi * (width + 0.1)).sqrt()
        distance = settings.new_tensor(POSITIONS) - centre + 0.5
        return 0.3 + peak * (-(distance**2) / (width + 0.1)).exp()

    return DirectModel(SPACE, TIMES, series)


def forward(model, observed, seed):
    """Forward calibration with a smooth discrepancy in time, one posterior per case."""
    quantiles = []
    for series in observed:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            posterior = torchcal.calibrate(model, series, discrepancy="smooth", seed=seed)
        quantiles.append([np.quantile(posterior.draws[name], QUANTILES) for name in SPACE.names])
    return np.array(quantiles)
