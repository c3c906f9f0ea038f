"""Does calibration need each of its constants? Switch them off, one at a time.

    python benchmarks/ablation.py [--floods 20] [--processes 2] [--emulators DIR]

No hold-out run is used. Where the simulator is right, the truths are whole maps from the built-in
valley, also with runs in only half of one range, and from Selinsgrove's larger design. Where it is
wrong, they are Merewether's 1 m design runs against its 2 m model,
as 25 marks and, for a quarter of them, as whole maps. Noise is 3 cm.
`z` is the root mean square miss of the parameters in posterior sds, along the posterior's sharpest
direction: about 1 or less if it is honest.
"""

import argparse
import multiprocessing
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import torch
from cases import flood_truths, markdown
from wrong_model import DEEP, DEFAULTS, MARKS, Site, band_scores, intervals, noisy

import torchcal
import torchcal.calibration.inference
from torchcal import Field, Marks, Measured
from torchcal.examples.flood import flood_study

# The value at which each constant does nothing, or else one far from its own.
OFF = {
    "EXPECTED": 0.2,
    "EVEN": 1.0,
    "BROAD_MODES": 1,
    "PATTERNS": 10**6,
    "CLEARANCE": 0,
}


class Valley(Site):
    def __init__(self, case, arguments):
        self.case, self.arguments = case, arguments

    @property
    def model(self):
        return (valley(self.arguments.emulators / self.case),)


@cache
def valley(folder):
    if not folder.exists():
        study = flood_study(2, fine=30, coarse=120, seed=0)
        if folder.name == "half":
            kept = [study.space.to_unit(study.inputs(each))[:, 0] < 0.5 for each in study.levels]
            pairs = zip(study.levels, kept, strict=True)
            study = study.with_levels([each.take(np.flatnonzero(rows)) for each, rows in pairs])
        torchcal.train(study).save(folder)
    return torchcal.load(folder)


def cases(arguments):
    """Each as its name, its site, whether it is seen at marks, and its settings and floods."""
    count, built_in = arguments.floods, Valley("valley", arguments)
    wrong, right = Site("merewether", arguments), Site("50e200c", arguments)
    used = {row["run"] for row in right.design("design_50e.csv")}
    unseen = [row for row in right.design("design_100e.csv") if row["run"] not in used]

    def floods(site, rows, folder):
        names = site.model[0].space.names
        files = (f"{folder}/Run_{row['run']}.max.gz" for row in rows)
        return [[row[name] for name in names] for row in rows], list(map(site.flood, files))

    made = flood_truths(built_in.model[0].space, count, 0)
    real = wrong.design("design_32.csv")[:count]
    return [
        ("valley", built_in, False, made),
        ("valley, half the runs", Valley("half", arguments), False, made),
        ("Selinsgrove", right, False, floods(right, unseen[:count], "10m")),
        ("Merewether, marks", wrong, True, floods(wrong, real, "1m")),
        ("Merewether, map", wrong, False, floods(wrong, real[: max(count // 4, 1)], "1m")),
    ]


def scores(site, at_marks, run, truth, flood):
    emulator, random = site.model[0], site.random(run)
    values = noisy(flood, random)
    seen = Measured(Field(values, emulator.support))
    if at_marks:
        cells = random.choice(np.flatnonzero(flood > DEEP), MARKS, replace=False)
        seen = Marks(emulator.support.points[cells], values[cells])
    posterior = site.calibrate(DEFAULTS, seen, run)
    logs = np.log(np.vstack([truth, posterior.thinned(4000)]))
    variances, axes = np.linalg.eigh(np.cov(logs[1:].T))
    row = {
        "intervals cover": intervals(logs[1:], logs[0])[0].mean(),
        "z": ((logs[0] - logs[1:].mean(axis=0)) @ axes[:, 0]) ** 2 / variances[0],
        "sharpest sd": variances[0] ** 0.5,
    }
    return row | (band_scores(site.band(posterior), flood) if site.case == "merewether" else {})


def variant(every, name):
    rows = []
    with ExitStack() as stack:
        for key, module in list(sys.modules.items()):
            if key.startswith("torchcal.calibration") and name in vars(module):
                stack.enter_context(mock.patch.object(module, name, OFF[name]))
        for case, site, at_marks, floods in every:
            runs = enumerate(zip(*floods, strict=True))
            means = pd.DataFrame([scores(site, at_marks, run, *each) for run, each in runs]).mean()
            change = f"{name} = {OFF[name]:g}" if name else "as it is"
            rows.append({"case": case, "constant": change, **means, "z": means["z"] ** 0.5})
    return rows


def main():
    options = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = options.add_argument
    add("--floods", type=int, default=20)
    add("--data", type=Path, default=os.environ.get("TORCHCAL_DATA"), help="$TORCHCAL_DATA")
    add("--emulators", type=Path, help="holds a folder per site; what is missing is saved there")
    add("--processes", type=int, default=1)
    options.set_defaults(quick=True, seed=0)
    arguments = options.parse_args()
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as scratch,
        ProcessPoolExecutor(arguments.processes, context, torch.set_num_threads, (1,)) as pool,
    ):
        arguments.emulators = arguments.emulators or Path(scratch)
        tables = pool.map(partial(variant, cases(arguments)), [None, *OFF])
        markdown(sorted((row for rows in tables for row in rows), key=lambda row: row["case"]))


if __name__ == "__main__":
    main()
