"""The functions that `import torchcal` offers. Each loads its heavy dependencies when called."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torchcal.core.checks import check_type, checked_path, checked_seed, find_name
from torchcal.core.errors import InputError
from torchcal.core.study import Study
from torchcal.formats.presets import Choice, preset
from torchcal.formats.results.models import saved_kind
from torchcal.formats.study.levels import read_study
from torchcal.formats.study.schema import read_study_file

if TYPE_CHECKING:
    from torch import Tensor

    from torchcal.calibration.matching.wave import Match
    from torchcal.calibration.posterior import Posterior
    from torchcal.calibration.surrogate import Surrogate
    from torchcal.emulation.emulator import Emulator
    from torchcal.emulation.fit.trainer import TrainerOptions
    from torchcal.emulation.gp.custom import FeaturesChoice, KernelChoice
    from torchcal.inversion.model import InverseModel
    from torchcal.upskilling.upskiller import Upskiller
    from torchcal.validation.emulators import Validation
    from torchcal.validation.events import EventValidation
    from torchcal.validation.reality import RealityValidation

    Model = Emulator | Upskiller | InverseModel

StrPath = str | os.PathLike[str]


def train(
    study: Study | StrPath,
    *,
    model: Choice = "default",
    kernel: KernelChoice = None,
    features: FeaturesChoice = None,
    trainer: TrainerOptions | None = None,
    output: str | None = None,
    levels: Sequence[str] | None = None,
    skip_failed: bool = False,
    checkpoints: StrPath | None = None,
    seed: int | None = 0,
    device: str = "auto",
) -> Model:
    """Fit a model to a study, and return an emulator, an upskiller or an inverse model.

    `model` names a preset, or is a mapping that changes one: `{"name": "paper", "components": 5}`.
    An emulator takes any GPyTorch `kernel`, and any `nn.Module` as its `features`: an object, which
    is copied, or a class or function that makes one. `trainer` holds options of Lightning's
    `Trainer` for every fit, such as `logger` and `callbacks`. `output` picks one of the study's
    outputs, and `levels` some of its levels. `skip_failed` leaves out missing or broken runs. An
    inverse network resumes from the folder `checkpoints`.
    A `seed` of None is a new one at every call.
    """
    from torchcal.emulation.fit.trainer import checked_trainer

    config, parts = _model(model, kernel, features)
    seed, trainer = checked_seed(seed), checked_trainer(trainer)
    folder = None if checkpoints is None else checked_path(checkpoints, "checkpoints")
    runs = _study(study, levels, skip_failed, output)
    options: dict[str, Any] = {"trainer": trainer, "seed": seed, "device": device}
    if config["method"] == "lsg":
        from torchcal.upskilling.training import train_upskiller

        return train_upskiller(runs, config, **options)
    if config["method"] == "inverse":
        from torchcal.inversion.training import train_inverse

        return train_inverse(runs, config, checkpoints=folder, **options)
    from torchcal.emulation.training import train_emulator

    return train_emulator(runs, config, **parts, **options)


def load(
    path: StrPath,
    *,
    kernel: KernelChoice = None,
    features: FeaturesChoice = None,
    device: str = "auto",
) -> Model:
    """The emulator, upskiller or inverse model saved in a folder.

    A folder holds no code, so an emulator that was trained with a `kernel` or `features` needs
    them again, trained or not. A network given as an object is filled with the saved weights.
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


def calibrate(
    emulator: Surrogate | StrPath | None = None,
    observation: Any = None,
    *,
    fixed: Mapping[str, Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    prior: Posterior | StrPath | None = None,
    sampler: Choice = "smc",
    discrepancy: Choice = "auto",
    likelihood: str = "auto",
    seed: int | None = 0,
    device: str = "auto",
    **keys: Any,
) -> Posterior:
    """Infer the parameters from one observation or a list of them.

    An observation is a file, an array, a number, a `Measured`, `Marks` or `Extent`, or a mapping
    of `file` and its own keys. Such a mapping may name its own `emulator`, `fixed` and `priors`,
    and the parameters that are its `own`; all others are shared by name:

        torchcal.calibrate(emulator, [
            {"file": "marks.csv", "fixed": {"discharge": 19.7}},
            {"file": "gauge.csv", "emulator": "emu_gauge", "own": ["discharge"]},
        ])

    `fixed` holds parameters at known values, `priors` replace the study's, and `prior` is an
    earlier posterior to start from. `keys` say what files leave open, such as `units`, `crs`, `sd`
    and `datum_offset`: see `torchcal calibrate --help`. `sampler` and `discrepancy` name presets,
    or are mappings that change one; the default `auto` learns the simulator's own error, and `none`
    takes it to be right. `device` is where an emulator given as a folder is loaded.
    """
    from torchcal.calibration.inference import posterior_of
    from torchcal.calibration.joint.requests import read_problem

    sampling, seed = preset("sampler", sampler, default="smc"), checked_seed(seed)
    errors = preset("discrepancy", discrepancy, default="smooth")
    keys |= {"fixed": fixed, "priors": priors, "prior": prior, "device": device}
    problem = read_problem(emulator, observation, **keys)
    return posterior_of(
        problem, sampler=sampling, discrepancy=errors, likelihood=likelihood, seed=seed
    )


def pyro_model(
    emulator: Surrogate | StrPath | None = None,
    observation: Any = None,
    *,
    discrepancy: Choice = "auto",
    likelihood: str = "auto",
    seed: int | None = 0,
    **keys: Any,
) -> Callable[[], dict[str, Tensor]]:
    """The Pyro model that `calibrate` samples, given the same arguments.

    The model takes no arguments, has a site named after each parameter, and returns their values
    by name:

        model = torchcal.pyro_model(emulator, "marks.csv")
        guide = pyro.infer.autoguide.AutoMultivariateNormal(model)
    """
    from torchcal.calibration.config import DiscrepancyConfig
    from torchcal.calibration.joint.requests import read_problem
    from torchcal.calibration.model import CalibrationModel

    errors = preset("discrepancy", discrepancy, default="smooth")
    config, seed = DiscrepancyConfig.check(errors, "discrepancy."), checked_seed(seed)
    return CalibrationModel(read_problem(emulator, observation, **keys), config, likelihood, seed)


def match(
    emulator: Surrogate | StrPath | None = None,
    observation: Any = None,
    *,
    study: StrPath | None = None,
    wave: int = 10,
    cutoff: float = 3.0,
    samples: int = 20_000,
    discrepancy: Choice = "auto",
    seed: int | None = 0,
    **keys: Any,
) -> Match:
    """Rule out the settings that cannot have made the observations, and propose runs in the rest.

    A setting is ruled out if its implausibility exceeds the `cutoff`. The share that is left is
    measured on `samples` draws from the prior. `wave` fine runs are spread over it, and added to
    the design tables of the file `study` if that is given. The rest is as in `calibrate`:

        result = torchcal.match(emulator, "marks.csv", study="study.yaml", wave=10)
        result.share, result.implausibility({"n_ch": 0.03, "RWE": 1.0})
    """
    from torchcal.calibration.joint.requests import read_problem
    from torchcal.calibration.matching.wave import MatchConfig, match_wave

    config = MatchConfig.check({"wave": wave, "cutoff": cutoff, "samples": samples})
    errors, seed = preset("discrepancy", discrepancy, default="smooth"), checked_seed(seed)
    file = None if study is None else read_study_file(study)
    return match_wave(read_problem(emulator, observation, **keys), config, errors, file, seed)


def validate(
    study: Study | StrPath,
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
    seed: int | None = 0,
    device: str = "auto",
) -> Validation | EventValidation | RealityValidation:
    """Refit a model without some fine runs and score it on them. The result has `metrics`.

    `scheme` is `kfold`, `loo`, `planes`, `arms`, `edge` (runs within the share `edge` of a bound)
    or `group` (by the design's column `group`); by default, what suits the design and the model.
    Coarse runs at held-out settings go too, unless `keep_twins`. An emulator is also calibrated
    against `truths` held-out runs, with added `noise`. The rest is as in `train`.

    `reality` names a level whose runs stand in for real floods. The emulator then learns from the
    coarser levels, or from those of them in `levels`, and what is scored is its projected maps.
    """
    from torchcal.emulation.fit.trainer import checked_trainer

    (config, parts), trainer = _model(model, kernel, features), checked_trainer(trainer)
    seed = checked_seed(seed)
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
    runs = _study(study, levels, skip_failed, output)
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
    from torchcal.validation.emulators import validate_emulator
    from torchcal.validation.reality import validate_reality
    from torchcal.validation.splits import Plan, up_to

    keys = {"folds": folds, "group": group, "edge": edge, "keep_twins": keep_twins, "noise": noise}
    plan = Plan.check(dict(keys, scheme=scheme or ("kfold" if reality else "auto"), truths=truths))
    options: dict[str, Any] = parts | {"trainer": trainer, "seed": seed, "device": device}
    if reality is None:
        return validate_emulator(runs, config, plan, **options)
    runs = up_to(runs, reality, picked=levels is not None)
    return validate_reality(runs, config, plan, **options)


def report(result: Any, path: StrPath) -> None:
    """Write what `calibrate`, `match` or `validate` returned as one self-contained HTML file."""
    from torchcal.calibration.matching.wave import Match
    from torchcal.calibration.posterior import Posterior
    from torchcal.validation.emulators import Validation
    from torchcal.validation.events import EventValidation
    from torchcal.validation.reality import RealityValidation

    checked_path(path, "path")
    if isinstance(result, Posterior):
        from torchcal.reporting.calibration import write_calibration_report

        write_calibration_report(result, path)
    elif isinstance(result, Match):
        from torchcal.reporting.matching import write_match_report

        write_match_report(result, path)
    elif isinstance(result, Validation):
        from torchcal.reporting.validation import write_validation_report

        write_validation_report(result, path)
    elif isinstance(result, EventValidation):
        from torchcal.reporting.events import write_events_report

        write_events_report(result, path)
    elif isinstance(result, RealityValidation):
        from torchcal.reporting.reality import write_reality_report

        write_reality_report(result, path)
    else:
        raise InputError(f"There is no report of a {type(result).__name__}.")


def _model(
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
    return config, parts


def _study(
    study: Study | StrPath, levels: Sequence[str] | None, skip_failed: bool, output: str | None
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
