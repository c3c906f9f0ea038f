"""What does a second flood add, and does history matching keep the truth?

    python benchmarks/several_floods.py [--cases floods waves] [--trials 20] [--processes 2]

floods: Merewether's `study_32` against each hold-out run at its two discharges, with 25 marks of
each in cells deeper than 10 cm and 3 cm of noise. Scores are over the four roughnesses, and widths
are relative to those from one flood of unknown discharge. `wrong` is the same with the 2 m model.

waves: three waves of `match` on the built-in example with four parameters. Each trial has its own
truth from the prior, and its own design of 15 fine and 60 coarse runs, to which each of the first
two waves adds 10 and 40. The truth is seen with 3 cm of noise, whose size is not given.
"""

import argparse
import os
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from cases import flood_truths, markdown
from wrong_model import DEEP, MARKS, Site, intervals, mapper, noisy

import torchcal
from torchcal import Field, Marks, Measured
from torchcal.examples.flood import flood_level, flood_study

WAVES, FINE, COARSE = 3, 10, 40


def marks_of(flood, support, random):
    cells = random.choice(np.flatnonzero(flood > DEEP), MARKS, replace=False)
    return Marks(support.points[cells], noisy(flood, random)[cells])


def two_floods(site, row):
    emulator, run = site.model[0], row["run"]
    random, names = site.random(run), [n for n in emulator.space.names if n != "discharge"]
    first, second = (
        {"file": marks_of(site.flood(f"holdout/{name}_{run}.max.gz"), emulator.support, random)}
        for name in ("Run", "Other")
    )
    known = [
        first | {"fixed": {"discharge": row["discharge"]}},
        second | {"fixed": {"discharge": row["other_discharge"]}},
    ]
    ways = {
        "one, discharge unknown": [first],
        "one, discharge known": known[:1],
        "two, discharges unknown": [each | {"own": ["discharge"]} for each in (first, second)],
        "two, discharges known": known,
    }
    rows = []
    for way, observations in ways.items():
        with warnings.catch_warnings(action="ignore", category=torchcal.TorchcalWarning):
            posterior = torchcal.calibrate(emulator, observations, seed=run)
        covered, widths = intervals(posterior.thinned(4000)[names], [row[name] for name in names])
        scores = {"95% intervals cover": covered.mean(), **dict(zip(names, widths, strict=True))}
        disagree = float(any("disagree" in each for each in posterior.warnings))
        rows.append({"floods": way, "share said to disagree": disagree} | scores)
    return rows


def floods(site, mapped):
    design = site.design("holdout/design.csv")[: site.arguments.trials]
    table = pd.DataFrame(
        [row for rows in mapped(partial(two_floods, site), design) for row in rows]
    )
    means = table.groupby("floods", sort=False).mean()
    widths = means.iloc[:, 2:] / means.iloc[0, 2:]
    return means.iloc[:, :2].assign(width=widths.mean(axis=1), **widths).reset_index()


def trial(kind, seed):
    study = flood_study(4, fine=15, coarse=60, seed=seed)
    (truth,), (flood,) = flood_truths(study.space, 1, seed)
    support, random, rows = study.fine.support, np.random.default_rng(seed), []
    seen = Measured(Field(noisy(flood, random), support))
    seen = marks_of(flood, support, random) if kind == "marks" else seen
    kept = True
    for wave in range(1, WAVES + 1):
        with warnings.catch_warnings(action="ignore", category=torchcal.TorchcalWarning):
            emulator = torchcal.train(study, seed=seed)
            result = torchcal.match(emulator, seen, wave=COARSE, seed=seed)
        kept &= bool(result.implausibility(truth)[0] <= result.cutoff)
        rows.append({"observation": kind, "wave": wave, "kept": kept, "left": result.share})
        if wave < WAVES and len(result.next_runs):
            pairs = zip(study.levels, (COARSE, FINE), strict=True)
            study = study.with_levels([grown(each, result.next_runs[:n]) for each, n in pairs])
    return rows


def grown(level, design):
    added = flood_level(level.name, design)
    runs = np.vstack([level.matrix(), added.matrix()])
    design = pd.concat([level.design, added.design], ignore_index=True)
    return torchcal.Level(level.name, design, runs, support=level.support, terrain=level.terrain)


def waves(arguments, mapped):
    trials = [mapped(partial(trial, kind), range(arguments.trials)) for kind in arguments.kinds]
    table = pd.DataFrame([row for each in trials for rows in each for row in rows])
    columns = {
        "share of trials with the truth never ruled out": ("kept", "mean"),
        "mean % of the space ruled out": ("left", lambda left: 100 - 100 * left.mean()),
        "least %": ("left", lambda left: 100 - 100 * left.max()),
    }
    return table.groupby(["observation", "wave"], sort=False).agg(**columns).reset_index()


def main():
    options = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, cases = options.add_argument, {"floods": "study_32", "wrong": "merewether", "waves": None}
    add("--cases", nargs="+", choices=list(cases), default=list(cases))
    add("--kinds", nargs="+", choices=["map", "marks"], default=["map", "marks"], help="for waves")
    add("--trials", type=int, default=20)
    add("--data", type=Path, default=os.environ.get("TORCHCAL_DATA"), help="$TORCHCAL_DATA")
    add("--emulators", type=Path, help="holds a folder per case; what is missing is saved there")
    add("--processes", type=int, default=1)
    add("--seed", type=int, default=0, help="of the noise and places of Merewether's marks")
    arguments = options.parse_args()
    if arguments.data is None and set(arguments.cases) != {"waves"}:
        options.error("Give --data, or set TORCHCAL_DATA.")
    with mapper(arguments) as mapped:
        for case in arguments.cases:
            print(f"## {case}\n", flush=True)
            if cases[case] is None:
                markdown(waves(arguments, mapped))
                continue
            site = Site(cases[case], arguments)
            print(f"{site.model[0].describe()}\n", flush=True)
            markdown(floods(site, mapped))


if __name__ == "__main__":
    main()
