"""What the learned input map gains, and that it does no harm where it is not needed.

    python benchmarks/deep_kernel.py

Errors are the RMSE on unseen runs as a percentage of those runs' spread, averaged over designs.
"""

import argparse

import numpy as np
from cases import flood_truths, rmse, show
from functions import FUNCTIONS

import torchcal
from torchcal import Level, Study
from torchcal.core.parameters import ParameterSpace
from torchcal.examples.flood import flood_study
from torchcal.simulation.designs.filling import nested_designs

MODELS = {
    "no map": {"input_map": {"warp": False, "mix": False}},
    "default": {},
    "with network": {"input_map": {"hidden": 4}},
}


def cases(designs):
    for name, (fine, coarse, ranges, few, many) in FUNCTIONS.items():
        space = ParameterSpace.of({f"x{index}": each for index, each in enumerate(ranges)})
        new = space.from_unit(np.random.default_rng(0).random((500, len(space))))
        for seed in range(designs):
            cheap, dear = nested_designs(space, [many, few], seed=seed)
            levels = [Level("coarse", cheap, coarse(cheap)), Level("fine", dear, fine(dear))]
            yield name, Study(space, levels), new, fine(new)[:, None]
    for size in (2, 4):
        study = flood_study(size, fine=15 * size, coarse=60 * size)
        yield f"flood, {size} parameters", study, *flood_truths(study.space, 40, 0)


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--designs", type=int, default=5, help="per test function")
    errors = {}
    for name, study, settings, runs in cases(options.parse_args().designs):
        spread = rmse(runs.mean(axis=0), runs)
        for label, model in MODELS.items():
            error = rmse(torchcal.train(study, model=model).mean(settings), runs)
            errors.setdefault(name, {}).setdefault(label, []).append(100 * error / spread)
    show([{"case": name} | {k: np.mean(v) for k, v in row.items()} for name, row in errors.items()])


if __name__ == "__main__":
    main()
