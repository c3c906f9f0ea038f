"""What the benchmarks share: a study, and fine runs that it has not seen.

Some scripts also run with an earlier release, so this imports nothing that has moved since.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import torchcal
from torchcal.examples.flood import flood_level, flood_study
from torchcal.validation.splits import without

BUILT_IN = {"flood2": 2, "flood4": 4}


def parser(description):
    made = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    made.add_argument("study", help="a study file, or flood2 or flood4 for the built-in example")
    made.add_argument(
        "--holdout",
        nargs=2,
        metavar=("DESIGN", "PATTERN"),
        help="more fine runs: their design as CSV, and their files relative to it",
    )
    made.add_argument("--seed", type=int, default=0)
    return made


def flood_truths(space, count, seed):
    """Fine runs of the built-in example, at settings drawn from the prior."""
    settings = space.from_unit(np.random.default_rng(seed + 1000).random((count, len(space))))
    return settings, flood_level("fine", space.table(settings)).matrix()


def load(arguments, *, built_in_truths=60, split=True):
    """The study in memory, and unseen settings and runs.

    Without `--holdout`, a study file gives up every tenth fine run if `split`, and else has none.
    """
    if arguments.study in BUILT_IN:
        size = BUILT_IN[arguments.study]
        study = flood_study(size, fine=15 * size, coarse=60 * size, seed=arguments.seed)
        return study, *flood_truths(study.space, built_in_truths, arguments.seed)
    study = torchcal.read_study(arguments.study)
    study = study.with_levels([level.cached() for level in study.levels])
    if arguments.holdout:
        design, pattern = Path(arguments.holdout[0]), arguments.holdout[1]
        table = pd.read_csv(design)
        files = [design.parent / pattern.format(**row) for row in table.to_dict("records")]
        runs = np.array([torchcal.read(file).peak().flat for file in files])
        return study, study.space.matrix(table), runs
    if not split:
        return study, [], []
    rows = np.arange(0, len(study.fine), 10)
    return without(study, rows), study.inputs(study.fine)[rows], study.fine.take(rows).matrix()


def rmse(predicted, runs):
    """The mean over runs of each one's RMSE over all cells."""
    return float(np.sqrt(np.nanmean((predicted - runs) ** 2, axis=1)).mean())


def timed(function, *arguments, **options):
    """A call's result and its processor seconds."""
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def markdown(rows):
    """Print a table. Columns whose names speak of cover or a share are percentages."""

    def cell(name, value):
        if not isinstance(value, float):
            return str(value)
        percent = "cover" in name or "share" in name
        return "" if np.isnan(value) else f"{value:.0%}" if percent else f"{value:.3g}"

    table = pd.DataFrame(rows)
    body = [[cell(*each) for each in row.items()] for row in table.to_dict("records")]
    for line in (table.columns, ["---"] * table.shape[1], *body):
        print(f"| {' | '.join(line)} |")
    print(flush=True)


def show(rows):
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format, na_rep=""))
    print(flush=True)
