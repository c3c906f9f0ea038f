"""CPU time and memory of training and calibration with ten times the cells, in new processes.

python benchmarks/scaling.py [--cells 100000]
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import lightning  # noqa: F401  (so that no fit is charged for the import)
import numpy as np
from cases import show

import torchcal
from torchcal import Grid, Level, Output, Study


def level(name, runs, side, seed):
    """Floods of a rippled valley, made when they are read."""
    grid = Grid.north_up(side, side, west=0, north=1, cell=1 / side)
    settings = np.random.default_rng(seed).random((runs, 2))
    x, y = grid.points.T
    ground = 8 * abs(y - 0.5) + 0.3 * np.sin(25 * x) * np.cos(17 * y)

    def run(row):
        stage, tilt = settings[row]
        return np.maximum(np.log(2 + 3 * stage) + tilt * np.sin(2 * x + stage) / 3 - ground, 0)

    return Level(name, settings, run, support=grid, terrain=ground)


def measure(cells):
    side = round(cells**0.5)
    levels = [level("coarse", 200, side // 5, 0), level("fine", 50, side, 1)]
    study = Study({"stage": (0, 1), "tilt": (0, 1)}, levels, output=Output("depth", "m", 0))
    start = time.process_time()
    emulator = torchcal.train(study)
    trained = time.process_time()
    truth = level("truth", 1, side, 2).field(0).values
    noise = np.random.default_rng(0).normal(0, 0.03, truth.shape)
    torchcal.calibrate(emulator, np.maximum(truth + noise * (truth > 0), 0))
    return {
        "cells": side**2,
        "train, s": trained - start,
        "calibrate, s": time.process_time() - trained,
        "peak memory, GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    }


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--cells", type=int, default=100_000)
    cells = options.parse_args().cells
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        small, large = pool.map(measure, [cells, 10 * cells])
    show([small, large, {key: large[key] / small[key] for key in small}])


if __name__ == "__main__":
    main()
