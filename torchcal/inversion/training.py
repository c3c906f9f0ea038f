"""From a study to an inverse model."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcal.core.checks import checked_path, checked_seed
from torchcal.core.devices import resolve_device
from torchcal.core.errors import listing, warn
from torchcal.core.isolation import isolated
from torchcal.core.study import Study
from torchcal.emulation.fit.trainer import TrainerOptions
from torchcal.inversion import conformal
from torchcal.inversion.checkpoints import folder_for
from torchcal.inversion.config import InverseConfig
from torchcal.inversion.emulated import EmulatedRuns, emulator_for
from torchcal.inversion.fitting import Examples, Stage, fit
from torchcal.inversion.lstm import LstmNetwork
from torchcal.inversion.model import InverseModel, Validation
from torchcal.inversion.network import GatedNetwork, evaluate, pinball, quantiles_of
from torchcal.inversion.problem import Cases, Problem

_SETTINGS_PER_EPOCH = 1024
_HELD_OUT_CASES = 8192
_REFERENCE_CASES = 2048


@dataclass(frozen=True)
class _Fitted:
    """A network, its stretch, cases like those it saw, and its answers for the held-out runs."""

    network: nn.Module
    epochs: int
    stretch: np.ndarray
    reference: Cases
    quantiles: np.ndarray
    truth: np.ndarray


def train_inverse(
    study: Study,
    config: Mapping[str, Any],
    *,
    seed: int | None = 0,
    device: str = "auto",
    checkpoints: Path | None = None,
    trainer: TrainerOptions | None = None,
) -> InverseModel:
    """Fit the network that `config`, a preset of `configs/model/`, describes.

    With `checkpoints`, every epoch is saved under that folder, and the same call resumes.
    `trainer` holds options of Lightning's `Trainer`, for every fit.
    """
    model, where = InverseConfig.check(config, "model."), resolve_device(device)
    seed, folder = checked_seed(seed), None
    problem = Problem.of(study, model, seed)
    if checkpoints is not None:
        folder = folder_for(checked_path(checkpoints, "checkpoints"), study, model, seed)
    run = partial(fit, config=model, seed=seed, device=where, folder=folder, given=trainer)
    random = np.random.default_rng([seed, 2])
    with isolated(seed, where), ExitStack() as undo:
        undo.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
        if model.lstm:
            fitted = _published(problem, model, run, random)
        else:
            emulator = emulator_for(problem, seed, device, folder and folder / "emulator", trainer)
            with isolated(seed, where):  # the same first weights, whether it was fitted or loaded
                fitted = _default(problem, model, EmulatedRuns.of(problem, emulator), run, random)
    intervals = conformal.stretched(fitted.quantiles, fitted.stretch, snap=not model.lstm)
    counts = (int((~problem.held).sum()), int(problem.held.sum()), fitted.epochs)
    return InverseModel(
        space=study.space,
        output=study.output,
        support=study.fine.support,
        terrain=study.fine.terrain,
        config=model.model_copy(update={"noise": problem.noise.config()}),
        cells=problem.cells,
        basis=problem.basis,
        network=fitted.network,
        stretch=fitted.stretch,
        reference=fitted.reference,
        rest_limit=problem.rest_limit(),
        validation=Validation.of(study.space, intervals, fitted.truth, *counts),
    )


def _default(
    problem: Problem,
    config: InverseConfig,
    emulated: EmulatedRuns,
    run: Callable[[nn.Module, Stage], int],
    random: np.random.Generator,
) -> _Fitted:
    """Train on emulated runs, then adjust the intervals on real runs that neither model saw."""
    unit = problem.unit[problem.held]
    coefficients = problem.basis.project(problem.runs[problem.held])
    draws = max(_HELD_OUT_CASES // len(unit), 1)
    held = unit.repeat(draws, axis=0), coefficients.repeat(draws, axis=0)

    def examples(random: np.random.Generator) -> Examples:
        runs = emulated.fresh(_SETTINGS_PER_EPOCH, config.draws, random)
        cases = problem.contaminate(*runs, random)
        return cases.coefficients, cases.unit

    def loss(inputs: Tensor, answers: Tensor) -> Tensor:
        return pinball(network(inputs), answers)

    clean = emulated.fresh(4 * _SETTINGS_PER_EPOCH, 4, random)
    many = problem.contaminate(*clean, random)
    network = GatedNetwork(len(problem.basis), unit.shape[1], config)
    error = emulated.errors.T @ emulated.errors / len(emulated.errors)
    network.encoder.adapt(clean[1], many.coefficients, error, problem.basis_noise)
    validation = problem.contaminate(held[0][::4], held[1][::4], random)
    checks = validation.coefficients, validation.unit
    epochs = run(network, Stage("network", network, loss, examples, checks, orthogonal=True))

    real = problem.contaminate(*held, random)
    twins = emulated.sample(unit, draws, random)[1] + (real.coefficients - held[1])
    answer = partial(quantiles_of, network)
    quantiles = answer(real.coefficients)
    stretch = conformal.adjustment(
        conformal.needed(answer(many.coefficients), many.unit),
        conformal.needed(quantiles, real.unit),
        conformal.needed(answer(twins), real.unit),
    )
    if doubtful := [n for n, by in zip(problem.study.space.names, stretch, strict=True) if by > 2]:
        warn(
            f"The intervals of {listing(doubtful)} had to be more than doubled to cover the "
            "held-out runs. More runs, or a larger model.epochs, would narrow them."
        )
    reference = many.take(slice(0, 4 * _REFERENCE_CASES, 4))
    return _Fitted(network, epochs, stretch, reference, quantiles, real.unit)


def _published(
    problem: Problem,
    config: InverseConfig,
    run: Callable[[nn.Module, Stage], int],
    random: np.random.Generator,
) -> _Fitted:
    """DNN-Q: fit the mean to fixed noisy copies of the runs, then quantiles on the last layer."""
    assert config.lstm is not None
    patience, steps = config.lstm.patience, len(problem.cells)
    unit, held, series = (
        each.repeat(config.draws, axis=0) for each in (problem.unit, problem.held, problem.runs)
    )
    series += problem.noise.draw(problem.noise.levels(len(series), random), random)
    network = LstmNetwork(steps, unit.shape[1], config)
    network.adapt(series[~held])

    def stage(name: str, trained: nn.Module, loss: Any, inputs: np.ndarray, ridge: float) -> int:
        training, validation = ((inputs[rows], unit[rows]) for rows in (~held, held))
        return run(
            network, Stage(name, trained, loss, lambda _: training, validation, patience, ridge)
        )

    def squared(inputs: Tensor, answers: Tensor) -> Tensor:
        return nn.functional.mse_loss(network.mean(network.dense(network.encode(inputs))), answers)

    def quantile(inputs: Tensor, answers: Tensor) -> Tensor:
        return pinball(network.decode(inputs), answers)

    epochs = stage("network", network, squared, series, config.lstm.ridge)
    start = {
        key: value.repeat_interleave(3, dim=0) for key, value in network.mean.state_dict().items()
    }
    network.quantiles.load_state_dict(start)
    network.dense.requires_grad_(False)
    encoded = evaluate(network, series, network.encode)
    stage("quantiles", network.quantiles, quantile, encoded, 0.0)

    rows = random.integers(len(problem.runs), size=_REFERENCE_CASES)
    reference = problem.contaminate(
        problem.unit[rows], problem.basis.project(problem.runs)[rows], random
    )
    quantiles = quantiles_of(network, series[held])
    return _Fitted(network, epochs, np.ones(unit.shape[1]), reference, quantiles, unit[held])
