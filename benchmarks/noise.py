"""How honest the intervals are: `python benchmarks/noise.py [repeats]`.

First, constant against varying noise on a stochastic function whose noise is known. Then the
default's coverage on deterministic two-level functions with few fine runs.
"""

import sys

import numpy as np
import pandas as pd
from functions import FUNCTIONS
from scipy import stats

import torchcal
from torchcal import Level, Study

MODELS = {
    "default": "default",
    "default, noise=varying": {"noise": "varying"},
    "scalar": "scalar",
    "heteroscedastic": "heteroscedastic",
}


def signal(x):
    return np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 1])


def noise(x):
    return 0.03 * np.exp(2.5 * x[:, 1])


def coverage(emulator, x, values):
    lower, upper = (end[:, 0] for end in emulator.band(x))
    return np.mean((lower <= values) & (values <= upper))


def stochastic(seed):
    random = np.random.default_rng(seed)
    x, new = stats.qmc.LatinHypercube(2, rng=random).random(200), random.random((2000, 2))
    y, unseen = (random.normal(signal(each), noise(each)) for each in (x, new))
    study = Study({"a": (0, 1), "b": (0, 1)}, [Level("only", x, y)])
    yield {"model": "truth", "log score": stats.norm.logpdf(unseen, signal(new), noise(new)).mean()}
    for name, model in MODELS.items():
        emulator = torchcal.train(study, model=model, seed=seed)
        mean, sd = (each[:, 0] for each in emulator.moments(new))
        yield {
            "model": name,
            "log score": stats.norm.logpdf(unseen, mean, sd).mean(),
            "median error of the sd": np.median(abs(sd / noise(new) - 1)),
            "coverage": coverage(emulator, new, unseen),
        }


def deterministic(seed):
    random = np.random.default_rng(seed)
    for name, (fine, coarse, ranges, few, many) in FUNCTIONS.items():
        dear, more, new = (
            stats.qmc.scale(
                stats.qmc.LatinHypercube(len(ranges), rng=random).random(count),
                *np.transpose(ranges),
            )
            for count in (few, many - few, 500)
        )
        cheap = np.r_[dear, more]
        levels = [Level("coarse", cheap, coarse(cheap)), Level("fine", dear, fine(dear))]
        emulator = torchcal.train(Study({f"x{i}": r for i, r in enumerate(ranges)}, levels))
        yield {"function": name, "coverage": coverage(emulator, new, fine(new))}


if __name__ == "__main__":
    seeds = range(100, 100 + (int(sys.argv[1]) if sys.argv[1:] else 10))
    table = pd.DataFrame(row for seed in seeds for row in stochastic(seed))
    print(table.groupby("model", sort=False).mean().round(3).to_string())
    table = pd.DataFrame(row for seed in seeds for row in deterministic(seed))
    print(table.groupby("function", sort=False).agg(["mean", "min"]).round(3).to_string())
