"""From a study to an emulator."""

from collections.abc import Mapping
from typing import Any, get_args

import numpy as np
import torch

from torchcal.core.checks import checked_seed
from torchcal.core.design_flaws import warn_of_design
from torchcal.core.devices import resolve_device
from torchcal.core.errors import InputError, warn
from torchcal.core.isolation import isolated
from torchcal.core.study import Study
from torchcal.emulation.basis.reduction import reduce_study
from torchcal.emulation.config import KernelName, ModelConfig
from torchcal.emulation.distance import prepare
from torchcal.emulation.emulator import Emulator
from torchcal.emulation.fit.hyperparameters import fit_hyperparameters
from torchcal.emulation.fit.trainer import TrainerOptions, checked_trainer
from torchcal.emulation.gp.cliffs import find_cliff
from torchcal.emulation.gp.custom import FeaturesChoice, KernelChoice, build_gp, private_copy
from torchcal.emulation.gp.predictor import Predictor

MOST_RUNS = 2000
MOST_VALUES = 500_000_000
MOST_COMPONENTS = 128
# So few runs can lie on a smooth curve by accident, whatever the simulator does between them.
_TOO_FEW_TO_CHECK = 4


def train_emulator(
    study: Study,
    config: Mapping[str, Any],
    *,
    kernel: KernelChoice = None,
    features: FeaturesChoice = None,
    trainer: TrainerOptions | None = None,
    seed: int | None = 0,
    device: str = "auto",
) -> Emulator:
    """Fit the emulator that `config`, a preset, describes. The rest is as in `torchcal.train`."""
    model, where = ModelConfig.check(config, "model."), resolve_device(device)
    seed, trainer = checked_seed(seed), checked_trainer(trainer)
    with isolated(seed, where):
        kernel, features = private_copy(kernel, "kernel"), private_copy(features, "features")
    study = prepare(study, config)
    _check_size(study, model)
    warn_of_design(study)
    reduction = reduce_study(study, model)
    left_out = tuple(level.name for level in study.levels[len(reduction.study.levels) - 1 : -1])
    study = reduction.study
    inputs = [study.inputs(level) for level in study.levels]

    # An exact copy of a run says nothing new, but would pass for proof that there is no noise.
    kept = [_distinct(x, matrix) for x, matrix in zip(inputs, reduction.coefficients, strict=True)]
    settings = np.concatenate([x[rows] for x, rows in zip(inputs, kept, strict=True)])
    coefficients = [matrix[rows] for matrix, rows in zip(reduction.coefficients, kept, strict=True)]
    level = np.repeat(np.arange(len(kept)), [len(rows) for rows in kept])

    # The levels that made the basis share one scale; those that are projected onto it do not.
    shared = len(kept) if model.basis == "joint" else 2 if reduction.lifted else 1
    pools = [*coefficients[:-shared], *[np.concatenate(coefficients[-shared:])] * shared]
    shifts = np.array([pool.mean(axis=0) for pool in pools])
    scales = np.array([pool.std(axis=0, ddof=1) for pool in pools])
    scales = scales.clip(1e-9 * np.sqrt(reduction.basis.variances))
    targets = ((np.concatenate(coefficients) - shifts[level]) / scales[level]).T.copy()

    cliff = None
    if model.robust and features is None and model.fit.estimator == "posterior":
        cliff = find_cliff(study.space, inputs[-1], reduction.coefficients[-1])

    # Likelihoods are those of the coefficients before scaling. The best sum picks the kernel.
    names = get_args(KernelName) if model.kernel == "auto" else [model.kernel]
    stretch, likelihoods = np.log(scales[level]).sum(axis=0), {}
    for name in names if kernel is None else names[:1]:
        with isolated(seed, where):
            chosen = model.model_copy(update={"kernel": name})
            gp = build_gp(chosen, study.space, (settings, level, targets), kernel, features, cliff)
            if gp.fixed_trend:  # the nugget is in the coefficients' units, unless it swamps them
                gp.likelihood.log_noise.data -= 2 * torch.tensor(np.log(scales).T).clamp_min(0)
            fit_hyperparameters(gp.to(where), seed, trainer)
            fitted = Predictor(gp.eval())
        likelihoods[gp.kernel_name] = fitted.log_likelihood().cpu().numpy() - stretch
        if gp.kernel_name == max(likelihoods, key=lambda each: likelihoods[each].sum()):
            predictor = fitted
    return Emulator(
        space=study.space,
        output=study.output,
        support=study.fine.support,
        terrain=study.fine.terrain,
        levels=tuple(level.name for level in study.levels),
        background=reduction.background,
        varying=reduction.varying,
        basis=reduction.basis,
        shift=shifts[-1],
        scale=scales[-1],
        truncation=reduction.truncation[kept[-1]],
        predictor=predictor,
        log_likelihoods=likelihoods,
        disagreement=reduction.disagreement,
        shore=reduction.shore and reduction.shore.of_runs(kept[-1]),
        lifted=reduction.lifted,
        left_out=left_out,
    )


def _distinct(settings: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    rounded = np.round(coefficients / max(abs(coefficients).max(), 1e-300), 10)
    return np.sort(np.unique(np.hstack([settings, rounded]), axis=0, return_index=True)[1])


def _check_size(study: Study, model: ModelConfig) -> None:
    if not len(study.space):
        raise InputError(
            f"{study.source} has no parameters to emulate. Add them, or use model=lsg to upskill "
            "events."
        )
    runs = sum(map(len, study.levels))
    if runs > MOST_RUNS:
        raise InputError(
            f"{study.source} has {runs} runs, but an exact GP takes {MOST_RUNS} at most over all "
            "levels. Shorten the design table of the coarsest level."
        )
    if model.components != "auto" and model.components > MOST_COMPONENTS:
        raise InputError(f"model.components is limited to {MOST_COMPONENTS}. Ask for fewer.")
    least = len(study.space) + 2
    for level in study.levels:
        distinct = len(np.unique(study.inputs(level), axis=0))
        if distinct < least:
            raise InputError(
                f"{level.source} has too few runs: {distinct} distinct settings, where "
                f"{len(study.space)} parameters need {least} or more. Add runs; ten per "
                "parameter is a good start."
            )
    if distinct <= _TOO_FEW_TO_CHECK:
        warn(
            f"{study.fine.source} has only {distinct} distinct settings, too few to check the "
            "emulator's bands, which may be far too narrow. Add fine runs with 'torchcal design'."
        )
    values = sum(len(level) * level.support.size for level in study.levels)
    if values > MOST_VALUES:
        raise InputError(
            f"The runs of {study.source} hold {values:,} values (runs times cells), but the limit "
            f"is {MOST_VALUES:,}. Crop the outputs to the area of interest, or use fewer runs."
        )
