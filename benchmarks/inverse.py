"""Tables 1 to 3 of Bhatnagar, Chang, Kim and Wang, beside their values, and the speed ratios.

    python benchmarks/inverse.py
    python benchmarks/inverse.py --methods default exact --seed 1

Every method gets the same 200 runs, and the same 1,500 test cases: 30 noisy copies of 50 settings.
Times are processor seconds on one thread.
"""

import argparse
import logging
from pathlib import Path

import inverse_peers as peers
import numpy as np
import torch
from cases import timed
from inverse_exact import exact_posterior

import torchcal
from torchcal.examples.bump import NOISE, SPACE, bump_study, observed

METHODS = ["default", "exact", "DNN-Q", "DNN-MC", "RF-Inv", "GP-Fwd", "True-Fwd"]
# The largest sill sd of the test cases, and of the training noise.
SIZES = {0.045: 0.05, 0.09: 0.1, 0.18: 0.2}
COPIES = 30
# By table, size and method: bias, standard error, RMSE, length and coverage of each parameter.
PUBLISHED = {
    (1, 0.045, "DNN-Q"): [
        (-0.002, 0.056, 0.056, 0.204, 0.923),
        (-0.005, 0.043, 0.043, 0.131, 0.933),
        (-0.001, 0.033, 0.034, 0.106, 0.931),
    ],
    (1, 0.045, "DNN-MC"): [
        (0.0, 0.053, 0.053, 0.116, 0.803),
        (-0.002, 0.042, 0.042, 0.106, 0.893),
        (0.002, 0.03, 0.03, 0.108, 0.954),
    ],
    (1, 0.045, "RF-Inv"): [
        (0.018, 0.092, 0.094, 0.26, 0.823),
        (-0.007, 0.051, 0.051, 0.218, 0.948),
        (-0.001, 0.048, 0.048, 0.194, 0.957),
    ],
    (2, 0.045, "DNN-Q"): [
        (0.006, 0.046, 0.046, 0.208, 0.98),
        (0.004, 0.044, 0.044, 0.128, 0.94),
        (0.002, 0.031, 0.031, 0.109, 0.98),
    ],
    (2, 0.045, "GP-Fwd"): [
        (-0.013, 0.248, 0.248, 0.936, 1.0),
        (-0.045, 0.187, 0.192, 0.071, 0.28),
        (0.076, 0.193, 0.207, 0.098, 0.3),
    ],
    (2, 0.045, "True-Fwd"): [
        (-0.007, 0.053, 0.053, 0.091, 0.86),
        (-0.002, 0.041, 0.041, 0.054, 0.82),
        (0.0, 0.036, 0.036, 0.049, 0.52),
    ],
    (3, 0.09, "DNN-Q"): [
        (-0.01, 0.091, 0.092, 0.339, 0.953),
        (-0.007, 0.07, 0.07, 0.227, 0.971),
        (-0.005, 0.051, 0.051, 0.181, 0.953),
    ],
    (3, 0.18, "DNN-Q"): [
        (-0.018, 0.141, 0.142, 0.47, 0.919),
        (-0.003, 0.108, 0.109, 0.33, 0.943),
        (-0.009, 0.076, 0.076, 0.263, 0.961),
    ],
}


def test_cases(size, seed):
    """True settings `(1500, 3)` and their observed series."""
    truth = np.random.default_rng([seed, 1500]).uniform(0.05, 0.95, (50, 3)).repeat(COPIES, axis=0)
    return truth, observed(truth, sill_sd=size, seed=seed + 1500)


def metrics(quantiles, truth):
    """`(parameters, 5)`: bias, standard error, RMSE, interval length and coverage."""
    lower, middle, upper = np.moveaxis(quantiles, -1, 0)
    error, covered = middle - truth, (lower <= truth) & (truth <= upper)
    rmse = np.sqrt(np.square(error).mean(axis=0))
    columns = error.mean(axis=0), error.std(axis=0), rmse, (upper - lower).mean(axis=0)
    return np.column_stack([*columns, covered.mean(axis=0)])


def measure(method, size, series, options):
    """Results by method (DNN-Q and DNN-MC share a network), with seconds to train and answer."""
    study, seed = bump_study(seed=options.seed), options.seed
    noise = NOISE | {"sill_sd": [0.001, SIZES[size]]}
    if method == "exact":
        return {method: result(timed(exact_posterior, series, noise, seed=seed))}
    if method == "RF-Inv":
        forest = timed(peers.random_forest, study, noise, series, trees=options.trees, seed=seed)
        return {method: result(forest)}
    if method.endswith("Fwd"):
        make = (
            peers.true_function
            if method == "True-Fwd"
            else lambda: torchcal.train(study, seed=seed)
        )
        model, training = timed(make)
        chosen = series[::COPIES][: options.forward_cases]
        return {method: result(timed(peers.forward, model, chosen, seed), training)}
    config = (
        {"name": "inverse"} if method == "default" else {"name": "dnnq", "epochs": options.epochs}
    )
    model, training = timed(torchcal.train, study, model=config | {"noise": noise}, seed=seed)
    epochs = model.validation.epochs
    own = result(timed(peers.inverted, model, series), training, epochs)
    if method == "default":
        return {method: own}
    dropout = result(timed(peers.mc_dropout, model, series), training, epochs)
    return {"DNN-Q": own, "DNN-MC": dropout}


def result(answer, training=0.0, epochs=0):
    return {"quantiles": answer[0], "answering": answer[1], "training": training, "epochs": epochs}


def results_at(size, series, options):
    results = {}
    for method in options.methods:
        if size != min(SIZES) and method not in METHODS[:3]:
            continue
        file = options.keep and options.keep / f"{options.seed}-{size}-{method}.npz"
        if file and file.exists():
            results[method] = dict(np.load(file))
        elif method not in results:
            for name, values in measure(method, size, series, options).items():
                results[name] = values
                if file:
                    file.parent.mkdir(parents=True, exist_ok=True)
                    np.savez(file.with_name(f"{options.seed}-{size}-{name}.npz"), **values)
    return results


def show(table, size, answers, truth):
    print(
        f"\nTable {table}: {len(truth)} cases, sill sd up to {size}; published values in brackets\n"
    )
    print("| parameter | method | bias | SE | RMSE | length | coverage |\n|" + " --- |" * 7)
    for index, name in enumerate(SPACE.names):
        for method, quantiles in answers.items():
            cells = [f"{value:.3f}" for value in metrics(quantiles, truth)[index]]
            theirs = PUBLISHED.get((table, size, method), [()] * 3)[index]
            for column, value in enumerate(theirs):
                cells[column] += f" ({value:.3f})"
            print(f"| {name} | {method} | {' | '.join(cells)} |")


def summarise(results, truth):
    print()
    for method, values in results.items():
        epochs = f" ({values['epochs']} epochs)" if values["epochs"] else ""
        print(
            f"{method}: {values['training']:.0f} s to train{epochs}, "
            f"{values['answering']:.2f} s to answer {len(values['quantiles'])} cases"
        )
    if "default" not in results:
        return
    default = results["default"]
    for method, other in results.items():
        if method in ("exact", "DNN-Q"):
            ours, theirs = (metrics(each["quantiles"], truth)[:, 2] for each in (default, other))
            print(f"RMSE of the default over {method}: {(ours / theirs).round(3)}")
        if method == "DNN-Q":
            ratio = other["training"] / default["training"]
            print(f"Training time of DNN-Q over the default: {ratio:.1f}")
        if method.endswith("Fwd"):
            ratio = other["answering"] / len(other["quantiles"]) / default["answering"]
            print(f"One {method} calibration over the default's {len(truth)} answers: {ratio:.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--sizes", nargs="+", type=float, choices=SIZES, default=list(SIZES))
    parser.add_argument("--seed", type=int, default=0, help="of the runs, cases and training")
    parser.add_argument("--epochs", type=int, default=1000, help="the most for DNN-Q")
    parser.add_argument("--trees", type=int, default=100, help="the paper has 10,000")
    parser.add_argument("--forward-cases", type=int, default=50, help="cases in table 2")
    parser.add_argument("--keep", type=Path, help="a folder for results; those in it are reused")
    parser.add_argument("--verbose", action="store_true", help="print every epoch's loss")
    options = parser.parse_args()
    if options.verbose:
        logging.basicConfig()
        logging.getLogger("torchcal.inversion").setLevel(logging.DEBUG)
    torch.set_num_threads(1)
    for size in options.sizes:
        truth, series = test_cases(size, options.seed)
        results = results_at(size, series, options)
        answers = {method: values["quantiles"] for method, values in results.items()}
        forward = {method: answers.pop(method) for method in METHODS[-2:] if method in answers}
        show(1 if size == min(SIZES) else 3, size, answers, truth)
        if forward:
            count = min(map(len, forward.values()))
            chosen = {method: values[::COPIES] for method, values in answers.items()} | forward
            shown = {m: v[:count] for m, v in chosen.items() if m not in ("DNN-MC", "RF-Inv")}
            show(2, size, shown, truth[::COPIES][:count])
        summarise(results, truth)


if __name__ == "__main__":
    main()
