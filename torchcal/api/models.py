"""Fitting, loading and checking a model of a study."""

from __future__ import annotations

import os
import sys
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchcal.core import forks, process
from torchcal.core.blocks import MOST_IN_MEMORY
from torchcal.core.checks import check_type, checked_path, checked_seed, find_name
from torchcal.core.devices import check_device
from torchcal.core.errors import InputError
from torchcal.core.study import Study
from torchcal.core.workers import single_blas
from torchcal.emulation.config import ModelConfig
from torchcal.emulation.distance import prepare
from torchcal.emulation.preparation import Prepared, prepared
from torchcal.formats.presets import Choice, preset
from torchcal.formats.results.models import saved_kind
from torchcal.formats.study.levels import read_study
from torchcal.formats.text import FilePath
from torchcal.simulation.runner.cluster import RunnerConfig
from torchcal.simulation.runner.remote import using_runner
from torchcal.validation.splits import Plan, for_folds, held_out, settled, up_to

if TYPE_CHECKING:
    from torchcal.emulation.emulator import Emulator
    from torchcal.emulation.fit.trainer import TrainerOptions
    from torchcal.emulation.gp.custom import FeaturesChoice, KernelChoice
    from torchcal.inversion.model import InverseModel
    from torchcal.upskilling.upskiller import Upskiller
    from torchcal.validation.emulators import Validation
    from torchcal.validation.events import EventValidation
    from torchcal.validation.reality import RealityValidation

    Model = Emulator | Upskiller | InverseModel

# Fewer values (fine runs times cells) are read in a moment, and so are checked before torch loads.
_WORTH_A_COPY = 2**22
_TRAINING = "torchcal.emulation.training"


def train(
    study: Study | FilePath,
    *,
    model: Choice = "default",
    kernel: KernelChoice = None,
    features: FeaturesChoice = None,
    trainer: TrainerOptions | None = None,
    output: str | None = None,
    levels: Sequence[str] | None = None,
    skip_failed: bool = False,
    checkpoints: FilePath | None = None,
    runner: Choice = "local",
    seed: int | None = 0,
    device: str = "auto",
) -> Model:
    """Fit a model to a study, and return an emulator, an upskiller or an inverse model.

        emulator = torchcal.train("study.yaml", model={"name": "paper", "components": 5})

    Args:
        study: A `Study`, or the path of a study file.
        model: A preset's name, or a mapping that changes one.
        kernel: For an emulator, any GPyTorch kernel: an object, which is copied, or a class or
            function that makes one.
        features: The same for an `nn.Module`, which takes the place of the input map.
        trainer: Options of Lightning's `Trainer` for every fit, such as `logger` and `callbacks`.
        output: Which of the study's outputs; the first by default.
        levels: Which of its levels; all by default.
        skip_failed: Leave out missing or broken runs, and name them.
        checkpoints: The folder that an inverse network resumes from.
        runner: If it names a Dask cluster, an emulator's runs are read and reduced on its workers.
        seed: None is a new one at every call.
        device: `auto`, `cpu` or `cuda`.
    """
    config, parts = checked_model(model, kernel, features)
    cluster, seed = RunnerConfig.of(runner), checked_seed(seed)
    folder = None if checkpoints is None else checked_path(checkpoints, "checkpoints")
    check_device(device)
    runs = study_of(study, levels, skip_failed, output)
    options: dict[str, Any] = {"trainer": _trainer(trainer), "seed": seed, "device": device}
    if config["method"] == "lsg":
        from torchcal.upskilling.training import train_upskiller

        return train_upskiller(runs, config, **options)
    if config["method"] == "inverse":
        from torchcal.inversion.training import train_inverse

        return train_inverse(runs, config, checkpoints=folder, **options)
    with single_blas():
        with using_runner(cluster, _logs(runs)):
            ready = _prepared_meanwhile(runs, config)
        process.imported(_TRAINING)

        from torchcal.emulation.training import train_emulator

        return train_emulator(ready, config, **parts, **options)


def load(
    path: FilePath,
    *,
    kernel: KernelChoice = None,
    features: FeaturesChoice = None,
    device: str = "auto",
) -> Model:
    """The emulator, upskiller or inverse model saved in a folder.

        emulator = torchcal.load("outputs/emulator")

    Args:
        path: The folder that `save` or `torchcal train` wrote.
        kernel: A folder holds no code, so an emulator that was trained with a kernel of your own
            needs it again, trained or not.
        features: The same for a network. One given as an object is filled with the saved weights.
        device: `auto`, `cpu` or `cuda`.
    """
    kind = saved_kind(path)
    if kind == "gp":
        from torchcal.emulation.emulator import Emulator

        return Emulator.load(path, kernel=kernel, features=features, device=device)
    if kernel is not None or features is not None:
        raise InputError(f"{path} holds no GP emulator. Leave out kernel= and features=.")
    if kind == "lsg":
        from torchcal.upskilling.upskiller import Upskiller

        return Upskiller.load(path, device=device)
    if kind == "inverse":
        from torchcal.inversion.model import InverseModel

        return InverseModel.load(path, device=device)
    raise InputError(f"{path} holds a model of the unknown kind '{kind}'. Upgrade torchcal.")


def validate(
    study: Study | FilePath,
    *,
    model: Choice = "default",
    kernel: KernelChoice = None,
    features: FeaturesChoice = None,
    trainer: TrainerOptions | None = None,
    output: str | None = None,
    levels: Sequence[str] | None = None,
    skip_failed: bool = False,
    scheme: str | None = None,
    folds: int = 5,
    group: str = "group",
    edge: float = 0.05,
    keep_twins: bool = False,
    truths: int = 20,
    noise: float | None = None,
    reality: str | None = None,
    runner: Choice = "local",
    seed: int | None = 0,
    device: str = "auto",
) -> Validation | EventValidation | RealityValidation:
    """Refit a model without some fine runs and score it on them. The result has `metrics`.

        torchcal.validate("study.yaml", folds=10).metrics["rmse"]

    `study`, `model`, `kernel`, `features`, `trainer`, `output`, `levels`, `skip_failed`, `seed`
    and `device` are as in `train`.

    Args:
        scheme: `kfold`, `loo`, `planes`, `arms`, `edge` or `group`; by default, what suits the
            design and the model.
        folds: How many, for `kfold`.
        group: For `group`, the design's column that says which runs belong together.
        edge: For `edge`, hold out the runs within this share of a range from its bound.
        keep_twins: Keep the coarse runs at held-out settings, which flatters the emulator.
        truths: An emulator is also calibrated against so many held-out runs.
        noise: The sd that is added to those; by default 2% of the runs' spread.
        reality: A level whose runs stand in for real floods. The emulator then learns from the
            coarser levels, or from those of them in `levels`, and its projected maps are scored.
        runner: If it names a Dask cluster or several `workers`, an emulator's folds go to them.
    """
    config, parts = checked_model(model, kernel, features)
    cluster, seed = RunnerConfig.of(runner), checked_seed(seed)
    check_device(device)
    check_type(reality, str | int | None, "reality", "the name of one level")
    if reality is not None and config["method"] != "gp":
        raise InputError(
            f"reality= checks calibrated maps, which model={config['name']} does not make. Use "
            "model=default, or leave out reality=."
        )
    if config["method"] == "inverse":
        raise InputError(
            "An inverse network checks itself on held-out runs as it trains: see what 'torchcal "
            "train' prints. Validate its emulator with model=default."
        )
    if reality is not None and isinstance(levels, Collection):
        levels = [levels, reality] if isinstance(levels, str) else [*levels, reality]
    runs, trainer = study_of(study, levels, skip_failed, output), _trainer(trainer)
    if config["method"] == "lsg":
        from torchcal.validation.events import validate_events

        return validate_events(
            runs,
            config,
            scheme=scheme or "group",
            folds=folds,
            group=group,
            trainer=trainer,
            seed=seed,
            device=device,
        )
    keys = {"folds": folds, "group": group, "edge": edge, "keep_twins": keep_twins, "noise": noise}
    plan = Plan.check(dict(keys, scheme=scheme or ("kfold" if reality else "auto"), truths=truths))
    if reality is not None:
        runs = up_to(runs, reality, picked=levels is not None)

    plan = settled(runs, plan)
    held = held_out(runs, plan, seed)
    options: dict[str, Any] = parts | {"trainer": trainer, "seed": seed, "device": device}
    with single_blas(), using_runner(cluster, _logs(runs), processes=True):
        if reality is not None:
            from torchcal.validation.reality import validate_reality

            return validate_reality(runs, config, plan, held, **options)
        runs = for_folds(prepare(runs, config))
        ready = prepared(runs, config)
        process.imported(_TRAINING)

        from torchcal.validation.emulators import validate_emulator

        return validate_emulator(runs, config, plan, held, ready=ready, **options)


def checked_model(
    model: Choice, kernel: KernelChoice, features: FeaturesChoice
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The preset, and the user's own kernel and features, which `model` may hold instead."""
    check_type(model, str | Mapping, "model", "a preset's name, or a mapping that changes one")
    parts = {"kernel": kernel, "features": features}
    if isinstance(kernel, str):
        raise InputError(f"kernel= takes a GPyTorch kernel. For a name, set model.kernel={kernel}.")
    if isinstance(model, Mapping):
        model = dict(model)
        for name in parts:
            if parts[name] is None and callable(model.get(name)):
                parts[name] = model.pop(name)
    config = preset("model", model)
    for name, part in parts.items():
        if part is not None and config["method"] != "gp":
            raise InputError(f"model={config['name']} takes no {name}=. Use model=default.")
    if config["method"] == "gp":
        ModelConfig.check(config, "model.")
    return config, parts


def _prepared_meanwhile(study: Study, config: Mapping[str, Any]) -> Prepared:
    """Where that saves time, a copy of this process reads the runs while this one loads torch."""
    worth = _WORTH_A_COPY <= len(study.fine) * study.fine.support.size <= MOST_IN_MEMORY
    if _TRAINING in sys.modules or not (worth and forks.possible()):
        return prepared(study, config)
    with forks.forked(partial(prepared, config=config), [study]) as results:
        process.imported(_TRAINING)
        return next(results)


def _trainer(given: TrainerOptions | None) -> dict[str, Any]:
    """Lightning is loaded only if there is an option to check."""
    if given is None or (isinstance(given, Mapping) and all(v is None for v in given.values())):
        return {}
    from torchcal.emulation.fit.trainer import checked_trainer

    return checked_trainer(given)


def _logs(study: Study) -> Path:
    """Where a queue's jobs log: beside the study file, which their nodes can see."""
    return Path(study.source).parent / "records" / "jobs"


def study_of(
    study: Study | FilePath, levels: Sequence[str] | None, skip_failed: bool, output: str | None
) -> Study:
    check_type(study, Study | str | os.PathLike, "study", "a Study, or the path of a study file")
    check_type(levels, Collection | int | float | None, "levels", "a list of the levels' names")
    if not isinstance(study, Study):
        return read_study(study, levels=levels, skip_failed=skip_failed, output=output)
    if output is not None:
        find_name(str(output), [study.output.name], f"{study.source} has no output")
    study = study.select(levels)
    if skip_failed:
        return study.with_levels([level.without_failed({}) for level in study.levels])
    return study
