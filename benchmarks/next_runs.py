"""Twenty fine runs plus ten suggested ones, against thirty that fill the space.

    python benchmarks/next_runs.py [--parameters 4 --truths 30]

Each truth of the built-in flood example gets ten suggestions of its own. Widths are those of the
95% intervals, as a share of each parameter's range. The simulator is right, so all three
calibrate with discrepancy=none.
"""

import argparse

import numpy as np
from cases import flood_truths, show

import torchcal
from torchcal import Level
from torchcal.examples.flood import flood_level, flood_study
from torchcal.projection.next_runs import suggest
from torchcal.validation.recovery import Recovery, as_observed, calibrated, recover


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--parameters", type=int, default=4)
    options.add_argument("--truths", type=int, default=30)
    options.add_argument("--noise", type=float, default=0.03)
    arguments = options.parse_args()
    small, large = (flood_study(arguments.parameters, fine=runs, coarse=0) for runs in (20, 30))
    space, first, filled = small.space, torchcal.train(small), torchcal.train(large)
    results = {}
    for seed, (truth, run) in enumerate(
        zip(*flood_truths(space, arguments.truths, 0), strict=True)
    ):
        seen = as_observed(first, run, arguments.noise, seed)
        posterior = calibrated(first, [seen], discrepancy="none", seed=seed)
        (added,) = suggest(first, posterior, 10, [1.0], seed=seed)
        level = Level(
            "fine",
            np.vstack([small.inputs(small.fine), added]),
            np.vstack([small.fine.matrix(), flood_level("fine", space.table(added)).matrix()]),
            support=first.support,
        )
        extended = torchcal.train(small.with_levels([level]))
        for name, draws in {
            "20": posterior.thinned(4000).to_numpy(),
            "30 space-filling": recover(filled, [seen], seed=seed),
            "20 + 10 suggested": recover(extended, [seen], seed=seed),
        }.items():
            results.setdefault(name, []).append((space.to_unit(truth), space.to_unit(draws)))
    show(
        [
            {"runs": name, "parameter": parameter}
            | {k: row[k] for k in ("coverage", "width", "rmse")}
            for name, pairs in results.items()
            for parameter, row in Recovery.of(space.names, pairs).metrics.items()
        ]
    )


if __name__ == "__main__":
    main()
