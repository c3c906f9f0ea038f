"""Error against the number of fine runs, with and without the coarse ones, beside SMT.

    python benchmarks/fine_runs.py STUDY --holdout holdout/design.csv 'Run_{run}.asc' --sizes 8 16

Each size takes the first fine runs, or with `--spread` those that lie furthest apart, and all the
coarse ones. RMSE is in thousandths of the output's unit. Phantom water is the cells predicted over
0.001 where the run is dry, as a share of its wet cells. Cover is that of the mean give or take 1.96
sd, where mean or run is over 0.03. SMT's MFK is set up as in peers.py. Seconds are those of the
processor, on one thread.
"""

import lightning  # noqa: F401  (so that no fit is charged for the import)
import numpy as np
import torch
from cases import load, markdown, parser, rmse, timed
from threadpoolctl import threadpool_limits

import torchcal


def spread_out(unit):
    """The rows in an order in which each is the furthest from all before it."""
    rows = [0]
    while len(rows) < len(unit):
        rows.append(np.linalg.norm(unit[:, None] - unit[rows], axis=2).min(axis=1).argmax())
    return np.array(rows)


def own_columns(study, settings, runs, seed):
    alone = torchcal.train(study, levels=[study.fine.name], seed=seed)
    unlifted = torchcal.train(study, model={"basis": "fine"}, seed=seed)
    emulator, seconds = timed(torchcal.train, study, seed=seed)
    mean, sd = emulator.moments(settings)
    phantom = ((mean > 0.001) & (runs <= 0)).sum(axis=1) / (runs > 0).sum(axis=1)
    return {
        "fine only": 1000 * rmse(alone.mean(settings), runs),
        "`basis=fine`": 1000 * rmse(unlifted.mean(settings), runs),
        "default": 1000 * rmse(mean, runs),
        "lifted": emulator.lifted or "none",
        "phantom water": f"{phantom.mean():.2%}",
        "cover": float((abs(mean - runs) <= 1.96 * sd)[np.maximum(mean, runs) > 0.03].mean()),
        "seconds": seconds,
    }


def smt_columns(study, settings, runs):
    from peers import smt_row

    row = smt_row(study, settings, runs)
    return {"SMT": 1000 * row["RMSE"], "SMT's seconds": row["seconds"]}


def main():
    options = parser(__doc__)
    options.add_argument("--sizes", type=int, nargs="+", default=[8, 16])
    options.add_argument("--spread", action="store_true")
    options.add_argument("--skip", choices=["smt", "torchcal"])
    arguments = options.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    whole, settings, runs = load(arguments)
    unit = whole.space.to_unit(whole.inputs(whole.fine))
    order, rows = spread_out(unit) if arguments.spread else np.arange(len(unit)), []
    for size in arguments.sizes:
        study = whole.with_levels([*whole.levels[:-1], whole.fine.take(np.sort(order[:size]))])
        rows.append({"fine runs": len(study.fine)})
        if arguments.skip != "torchcal":
            rows[-1] |= own_columns(study, settings, runs, arguments.seed)
        if arguments.skip != "smt":
            rows[-1] |= smt_columns(study, settings, runs)
    markdown(rows)


if __name__ == "__main__":
    main()
