"""Encoders for the default inverse network, with all else the same, on the paper's test cases.

python benchmarks/inverse_encoders.py
"""

import argparse
from unittest import mock

import torch
from cases import timed
from inverse import metrics, test_cases
from inverse_peers import inverted
from torch import nn

import torchcal
from torchcal.examples.bump import NOISE, POSITIONS, bump_study
from torchcal.formats.presets import preset
from torchcal.inversion import network
from torchcal.inversion.config import InverseConfig
from torchcal.inversion.problem import Problem

SIZE = 96


def convolution():
    layers = [nn.Unflatten(1, (1, -1))]
    for before, after in ((1, 8), (8, 16), (16, 16)):
        layers += [nn.Conv1d(before, after, 8, stride=4, padding=2), nn.SiLU()]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(16 * 7, SIZE))


def on_series(make, basis):
    """An encoder class that reads the series itself, rebuilt from its coefficients."""

    class Encoder(nn.Module):
        size = SIZE

        def __init__(self, components):
            super().__init__()
            self.layers = make()

        def adapt(self, clean, noisy, error, noise):
            series = noisy @ basis.vectors
            self.vectors = torch.tensor(basis.vectors / series.std()).float()

        def forward(self, coefficients):
            return self.layers(coefficients.float() @ self.vectors)

    return Encoder


def main():
    makers = {
        "dense": lambda: nn.Linear(len(POSITIONS), SIZE),
        "convolution": convolution,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    names = ["filters", *makers]
    parser.add_argument("--encoders", nargs="+", choices=names, default=names)
    options = parser.parse_args()
    torch.set_num_threads(1)
    study, (truth, series) = bump_study(), test_cases(0.045, seed=0)
    config = preset("model", {"name": "inverse", "noise": NOISE})
    basis = Problem.of(study, InverseConfig.check(config), seed=0).basis
    print("| encoder | seconds | RMSE | interval length |\n|" + " --- |" * 4)
    for name in options.encoders:
        encoder = on_series(makers[name], basis) if name in makers else network.Encoder
        with mock.patch.object(network, "Encoder", encoder):
            model, seconds = timed(torchcal.train, study, model=config)
        scores = metrics(inverted(model, series), truth)
        rmse, length = (", ".join(f"{v:.3f}" for v in scores[:, column]) for column in (2, 3))
        print(f"| {name} | {seconds:.0f} | {rmse} | {length} |", flush=True)


if __name__ == "__main__":
    main()
