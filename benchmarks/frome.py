"""Owen and Liuzzo's 40 runs of daily flow: `python benchmarks/frome.py`.

Their emulator is checked as they did, in closed form. The default is refitted from scratch without
each run in turn. `TORCHCAL_DATA` names the folder of reference data.
"""

import os
from pathlib import Path

import numpy as np

import torchcal


def report(name, predicted, runs):
    rmse = np.sqrt(np.mean((predicted - runs) ** 2, axis=1))
    print(
        f"{name}: RMSE least {rmse.min():.3g}, mean {rmse.mean():.3g}, most {rmse.max():.3g} m3/s"
    )


def main():
    study = torchcal.read_study(Path(os.environ["TORCHCAL_DATA"], "frome", "study.yaml"))
    level = study.fine.cached()
    settings, runs = study.inputs(level), level.matrix()
    owen = torchcal.train(study, model={"name": "owen", "kernel": "auto"})
    print(owen.describe())
    report("owen", owen.to_output(owen.latent(owen.leave_one_out()["predicted"].values)), runs)

    results = []
    for run, at in enumerate(settings[:, None]):
        emulator = torchcal.train(study.with_levels([level.take(np.arange(len(runs)) != run)]))
        results.append([emulator.mean(at), *emulator.band(at)])
    mean, lower, upper = np.concatenate(results, axis=1)
    report("default", mean, runs)
    print(f"default: 95% bands cover {np.mean((lower <= runs) & (runs <= upper)):.1%} of days")


if __name__ == "__main__":
    main()
