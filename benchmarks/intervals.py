"""Do the 95% intervals cover, and how wide are they?

Unseen fine runs stand in for observations: the hold-out runs and, with --folds, every run of the
study by cross-validation.

    python benchmarks/intervals.py STUDY --holdout holdout/design.csv 'Run_{run}.asc' --folds 10
    python benchmarks/intervals.py flood4 --kinds map marks extent both biased

Kinds: `map` has 3 cm of noise on wet cells. `marks` are 25 wet cells with 5 cm. `extent` is a
wet/dry image with pixels three cells wide, 2% of them wrong, and a cloud. `both` is marks and
extent. `biased` is the map plus a smooth bias of 20 cm RMS.

Each is calibrated with every one of --discrepancies. The simulator is right except in `biased`, so
`none` tests emulator and sampler alone, and `auto`, the default, shows what its caution costs.
"""

from itertools import product

import numpy as np
from cases import load, parser, rmse, show

import torchcal
from torchcal import Extent, Field, Grid, Marks, Measured
from torchcal.validation.recovery import Recovery, as_observed, recover
from torchcal.validation.splits import Plan, held_out, without

KINDS = ("map", "marks", "extent", "both", "biased")
WET = 0.03


def marks(emulator, run, random):
    cells = random.choice(np.flatnonzero(run > WET), 25, replace=False)
    depths = np.maximum(run[cells] + random.normal(0, 0.05, 25), 0)
    return Marks(emulator.support.points[cells], depths, sd=0.05)


def extent(emulator, run, random):
    grid = emulator.support
    wet = run.reshape(grid.shape)[1::3, 1::3] > WET
    image = (wet ^ (random.random(wet.shape) < 0.02)).astype(float)
    rows, columns = np.indices(wet.shape)
    centre = random.choice(np.argwhere(wet))
    image[np.hypot(rows - centre[0], columns - centre[1]) < min(wet.shape) / 8] = np.nan
    transform = (grid.affine * [3, 3, 1]).ravel()
    return Extent(Field(image, Grid(*wet.shape, transform, grid.crs)))


def biased(emulator, run, random):
    """An offset and three plane waves, from half to twice as long as the flood."""
    points, wet = emulator.support.points, run > 0
    angles, phases = random.uniform(0, 2 * np.pi, (2, 3))
    lengths = np.ptp(points[wet], axis=0).max() * random.uniform(0.5, 2, 3)
    waves = 2 * np.pi * points @ (np.array([np.cos(angles), np.sin(angles)]) / lengths)
    bias = random.normal() + np.sin(waves + phases) @ random.normal(size=3)
    bias *= 0.2 / np.sqrt(np.mean(bias[wet] ** 2))
    values = np.maximum(run + wet * (bias + random.normal(0, 0.03, run.shape)), 0)
    return Measured(Field(values, emulator.support))


def observe(kind, emulator, run, seed):
    if kind == "map":
        return [as_observed(emulator, run, 0.03, seed)]
    makers = {"marks": [marks], "extent": [extent], "both": [marks, extent]}.get(kind, [biased])
    return [make(emulator, run, np.random.default_rng(seed)) for make in makers]


def cases(arguments):
    """An emulator with settings and runs that it has not seen, again and again."""
    study, settings, runs = load(arguments, split=not arguments.folds)
    options = {"model": arguments.model, "seed": arguments.seed}
    if len(runs):
        emulator = torchcal.train(study, **options)
        print(f"hold-out RMSE: {rmse(emulator.mean(settings), runs):.4g}", flush=True)
        yield "hold-out", emulator, settings, runs
    if arguments.folds:
        rest = {"group": "", "edge": 0.1, "keep_twins": False, "truths": 0, "noise": None}
        plan = Plan(scheme="kfold", folds=arguments.folds, **rest)
        for rows in held_out(study, plan, arguments.seed):
            emulator = torchcal.train(without(study, rows), **options)
            yield "folds", emulator, study.inputs(study.fine)[rows], study.fine.take(rows).matrix()


def main():
    options = parser(__doc__)
    options.add_argument("--model", default="default")
    options.add_argument("--likelihood", default="auto")
    options.add_argument("--folds", type=int, default=0)
    options.add_argument("--kinds", nargs="+", choices=KINDS, default=["map"])
    options.add_argument(
        "--discrepancies", nargs="+", choices=["auto", "none", "smooth"], default=["auto", "none"]
    )
    options.add_argument("--repeats", type=int, default=1, help="observations of each truth")
    options.add_argument("--ratio", nargs=2, metavar="NAME", help="also score this ratio")
    arguments = options.parse_args()
    results, seed = {}, arguments.seed
    for origin, emulator, settings, runs in cases(arguments):
        names = emulator.space.names
        for truth, run in zip(
            settings.repeat(arguments.repeats, 0),
            np.repeat(runs, arguments.repeats, 0),
            strict=True,
        ):
            seed += 1
            for kind, discrepancy in product(arguments.kinds, arguments.discrepancies):
                draws = recover(
                    emulator,
                    observe(kind, emulator, run, seed),
                    discrepancy=discrepancy,
                    likelihood=arguments.likelihood,
                    seed=seed,
                )
                both = np.vstack([truth, draws])
                if arguments.ratio:
                    top, bottom = (both[:, names.index(name)] for name in arguments.ratio)
                    both = np.column_stack([both, top / bottom / (top[0] / bottom[0])])
                for group in ("all", origin) if arguments.folds else ("all",):
                    results.setdefault((kind, discrepancy, group), []).append((both[0], both[1:]))
    names = [*names, "relative ratio"] if arguments.ratio else names
    table = []
    for (kind, discrepancy, group), pairs in sorted(results.items()):
        recovery = Recovery.of(names, pairs)
        widest = (recovery.upper - recovery.lower).max(axis=0)
        for (name, scores), most in zip(recovery.metrics.items(), widest, strict=True):
            row = {"observation": kind, "discrepancy": discrepancy, "truths": group}
            row |= {"cases": len(pairs), "parameter": name}
            table.append(
                row | {key: scores[key] for key in ("coverage", "width", "rmse")} | {"widest": most}
            )
    show(table)


if __name__ == "__main__":
    main()
