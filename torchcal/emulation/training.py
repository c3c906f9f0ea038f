"""From a study to an emulator."""

from collections.abc import Mapping
from typing import Any, get_args

import numpy as np
import torch

from torchcal.core.devices import resolve_device
from torchcal.core.errors import InputError
from torchcal.core.study import Study
from torchcal.emulation.basis.reduction import reduce_study
from torchcal.emulation.config import KernelName, ModelConfig
from torchcal.emulation.distance import prepare
from torchcal.emulation.emulator import Emulator
from torchcal.emulation.fit.hyperparameters import fit_hyperparameters
from torchcal.emulation.gp.exact import Design, MultiFidelityGP
from torchcal.emulation.gp.predictor import Predictor

MOST_RUNS = 2000
MOST_VALUES = 500_000_000
MOST_COMPONENTS = 128


def train_emulator(
    study: Study, config: Mapping[str, Any], *, seed: int = 0, device: str = "auto"
) -> Emulator:
    """Fit the emulator that `settings`, a preset of `configs/model/`, describes."""
    model, where = ModelConfig.check(config, "model."), resolve_device(device)
    study = prepare(study, config)
    _check_size(study, model)
    reduction = reduce_study(study, model)
    inputs = [study.inputs(level) for level in study.levels]

    # An exact copy of a run says nothing new, but would pass for proof that there is no noise.
    kept = [_distinct(x, scores) for x, scores in zip(inputs, reduction.scores, strict=True)]
    raw = np.concatenate([x[rows] for x, rows in zip(inputs, kept, strict=True)])
    scores = [matrix[rows] for matrix, rows in zip(reduction.scores, kept, strict=True)]
    level = np.repeat(np.arange(len(kept)), [len(rows) for rows in kept])
    design = Design(
        *(torch.tensor(x, device=where) for x in (study.space.to_unit(raw), raw, level))
    )

    # In a joint basis all levels share one scale; projected onto a fine basis they do not.
    pools = [np.concatenate(scores)] * len(scores) if model.basis == "joint" else scores
    shifts = [pool.mean(axis=0) for pool in pools]
    scales = [
        pool.std(axis=0, ddof=1).clip(1e-9 * np.sqrt(reduction.basis.variances)) for pool in pools
    ]
    standard = [(s - shift) / scale for s, shift, scale in zip(scores, shifts, scales, strict=True)]
    targets = torch.tensor(np.concatenate(standard).T.copy(), device=where)

    # Likelihoods are those of the scores before they were scaled. The best sum picks the kernel.
    stretch = sum(len(s) * np.log(scale) for s, scale in zip(scores, scales, strict=True))
    likelihoods: dict[str, np.ndarray] = {}
    for kernel in get_args(KernelName) if model.kernel == "auto" else [model.kernel]:
        gp = _unfitted(model.model_copy(update={"kernel": kernel}), study, design, scales)
        fit_hyperparameters(gp, design, targets, seed)
        fitted = Predictor(gp, design, targets)
        likelihoods[kernel] = fitted.log_likelihood().cpu().numpy() - stretch
        if kernel == max(likelihoods, key=lambda name: likelihoods[name].sum()):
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
    )


def _unfitted(
    model: ModelConfig, study: Study, design: Design, scales: list[np.ndarray]
) -> MultiFidelityGP:
    space, levels = study.space, len(study.levels)
    gp = MultiFidelityGP(model, len(space), levels, len(scales[0]), space.shares)
    fine = design.unit[design.rows(levels - 1)]
    gp.input_map.centre.copy_(fine.mean(dim=0))
    gp.input_map.spread.copy_(fine.std(dim=0).clamp_min(0.01))
    if gp.fixed_trend:  # its nugget is in the scores' own units, unless it would then swamp them
        gp.log_noise.data -= 2 * torch.tensor(np.log(scales).T).clamp_min(0)
    return gp.to(design.unit.device)


def _distinct(settings: np.ndarray, scores: np.ndarray) -> np.ndarray:
    rounded = np.round(scores / max(abs(scores).max(), 1e-300), 10)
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
    values = sum(len(level) * level.support.size for level in study.levels)
    if values > MOST_VALUES:
        raise InputError(
            f"The runs of {study.source} hold {values:,} values (runs times cells), but the limit "
            f"is {MOST_VALUES:,}. Crop the outputs to the area of interest, or use fewer runs."
        )
