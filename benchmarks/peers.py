"""torchcal beside the published method, SMT and surmise, on one study in one run.

    python benchmarks/peers.py STUDY --holdout holdout/design.csv 'Run_{run}.asc'

Times are processor seconds on one thread. Emulators are timed from runs in memory. SMT's MFK gets
the scores of 18 components of the fine runs for free, and surmise's PCGPwM, which has one level,
the fine runs. Samplers are timed on the first unseen run with noise added, set-up included. Every
effective size is by the same estimator, and is that of the worst parameter. surmise is told the
noise and started at the truth.
"""

import resource
import warnings

import lightning  # noqa: F401  (so that no fit is charged for the import)
import numpy as np
import surmise
import torch
from cases import load, parser, rmse, show, timed
from smt.applications.mfk import MFK
from surmise.calibration import calibrator
from surmise.emulation import emulator as surmise_emulator
from threadpoolctl import threadpool_limits

import torchcal
from torchcal.calibration.diagnostics import effective_size
from torchcal.emulation.basis.reduction import reduce_study
from torchcal.emulation.config import ModelConfig
from torchcal.formats.presets import preset
from torchcal.validation.recovery import as_observed


def smt_row(study, settings, runs):
    keys = {"components": 18, "basis": "fine", "signed": False}
    reduction = reduce_study(study, ModelConfig.check(preset("model", keys)))
    inputs = [study.space.to_unit(study.inputs(level)) for level in study.levels]
    scores, seconds = [], 0.0
    for component in range(len(reduction.basis)):
        model = MFK(theta0=[1.0] * len(study.space), print_global=False)
        for level, (x, y) in enumerate(zip(inputs, reduction.coefficients, strict=True)):
            model.set_training_values(x, y[:, component], name=None if x is inputs[-1] else level)
        seconds += timed(model.train)[1]
        scores.append(model.predict_values(study.space.to_unit(settings))[:, 0])
    predicted = np.tile(reduction.background, (len(runs), 1))
    predicted[:, reduction.varying] = reduction.basis.reconstruct(np.transpose(scores))
    return {
        "emulator": "SMT MFK",
        "RMSE": rmse(bounded(study, predicted), runs),
        "seconds": seconds,
    }


def bounded(study, latent):
    values = np.exp(latent) if study.output.transform else latent
    return values if study.output.lower is None else np.maximum(values, study.output.lower)


class UnitCube:
    """The uniform prior, as surmise takes it."""

    def __init__(self, size):
        self.size, self.random = size, np.random.default_rng(0)

    def rnd(self, count):
        return self.random.random((count, self.size))

    def lpdf(self, theta):
        return np.where(((theta >= 0) & (theta <= 1)).all(axis=1, keepdims=True), 0.0, -np.inf)


class Surmise:
    """PCGPwM on the cells that vary, in the unit cube."""

    def __init__(self, study, seed):
        surmise.set_RNG(np.random.default_rng(seed))
        self.study, matrix = study, study.fine.matrix()
        matrix = np.log(matrix) if study.output.transform else matrix
        self.background, self.cells = matrix[0], np.flatnonzero(np.ptp(matrix, axis=0) > 0)
        self.x = self.cells[:, None].astype(float)
        theta = study.space.to_unit(study.inputs(study.fine))
        self.model, self.seconds = timed(
            surmise_emulator, x=self.x, theta=theta, f=matrix[:, self.cells].T, method="PCGPwM"
        )

    def row(self, settings, runs):
        predicted = np.tile(self.background, (len(runs), 1))
        theta = self.study.space.to_unit(settings)
        predicted[:, self.cells] = self.model.predict(x=self.x, theta=theta).mean().T
        error = rmse(bounded(self.study, predicted), runs)
        return {"emulator": "surmise PCGPwM", "RMSE": error, "seconds": self.seconds}

    def draws(self, observed, noise, truth, steps, count):
        """Its Metropolis sampler, with steps of the given sds."""
        values = (np.log(observed) if self.study.output.transform else observed)[self.cells]
        sampling = {
            "sampler": "metropolis_hastings",
            "nSamples": count,
            "nBurnSamples": count // 10,
            "theta0": self.study.space.to_unit(truth[None]),
            "stepType": "normal",
            "stepParam": steps,
            "verbose": False,
        }
        fitted = calibrator(
            emu=self.model,
            y=values,
            x=self.x,
            thetaprior=UnitCube(len(truth)),
            yvar=np.full(len(values), noise**2),
            method="directbayeswoodbury",
            args=sampling,
        )
        return self.study.space.from_unit(fitted.info["thetarnd"])


def sampler_row(name, draws, seconds, names):
    """From `draws (chains, draws, parameters)`."""
    size = min(effective_size(draws[..., index]) for index in range(len(names)))
    low, high = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    widths = {f"width of {name}": width for name, width in zip(names, high - low, strict=True)}
    return {"sampler": name, "ESS": size, "seconds": seconds, "ESS/s": size / seconds} | widths


def main():
    options = parser(__doc__)
    options.add_argument("--noise", type=float, default=0.03)
    options.add_argument("--surmise-draws", type=int, default=400)
    options.add_argument("--skip", nargs="+", default=[], choices=["smt", "nuts", "samplers"])
    arguments = options.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    study, settings, runs = load(arguments, built_in_truths=12)
    names, emulators, rows = study.space.names, {}, []
    for name, keys in {
        "default": {},
        "default, finest level": {"levels": [study.fine.name]},
        "paper": {"model": "paper"},
    }.items():
        emulators[name], seconds = timed(torchcal.train, study, seed=arguments.seed, **keys)
        error = rmse(emulators[name].mean(settings), runs)
        rows.append({"emulator": name, "RMSE": error, "seconds": seconds})
    print(f"peak memory so far: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
    peer = Surmise(study, arguments.seed)
    rows.append(peer.row(settings, runs))
    if "smt" not in arguments.skip:
        rows.append(smt_row(study, settings, runs))
    show([row | {"times the default's": row["seconds"] / rows[0]["seconds"]} for row in rows])
    if "samplers" in arguments.skip:
        return

    seen, rows = as_observed(emulators["default"], runs[0], arguments.noise, arguments.seed), []
    for model, sampler in [("default", each) for each in ("smc", "nuts", "metropolis")] + [
        ("paper", "smc")
    ]:
        if sampler not in arguments.skip:
            with warnings.catch_warnings(action="ignore"):
                posterior, seconds = timed(
                    torchcal.calibrate, emulators[model], seen, sampler=sampler
                )
            draws = np.stack([posterior.draws[name] for name in names], axis=-1)
            rows.append(sampler_row(f"{model}, {sampler}", draws, seconds, names))

    # surmise does not tune its steps, so that is done for it, off the clock, by short runs.
    task, steps = (seen.field.flat, arguments.noise, settings[0]), np.full(len(names), 0.02)
    for _ in range(3):
        moved = np.diff(peer.draws(*task, steps, 60), axis=0).any(axis=1).mean()
        steps *= np.clip(moved / 0.3, 0.2, 2)
    draws, seconds = timed(peer.draws, *task, steps, arguments.surmise_draws)
    rows.append(sampler_row("surmise", draws[None], seconds, names))
    show([row | {"default's is times": rows[0]["ESS/s"] / row["ESS/s"]} for row in rows])


if __name__ == "__main__":
    main()
