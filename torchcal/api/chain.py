"""From a study and an observation to maps, in one call."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchcal.api.inference import checked_method, sampled
from torchcal.api.models import checked_model, load, study_of, train
from torchcal.calibration.joint.requests import read_problem
from torchcal.core import progress
from torchcal.core.checks import check_type, checked_path, checked_seed
from torchcal.core.devices import check_device
from torchcal.core.errors import InputError, note
from torchcal.core.study import Study
from torchcal.emulation.distance import prepare
from torchcal.emulation.expected import Expected
from torchcal.formats.atomic import CONFIG
from torchcal.formats.presets import Choice
from torchcal.formats.results.metrics import write_metrics
from torchcal.formats.results.stages import Stages
from torchcal.formats.study.designs import read_design
from torchcal.formats.study.schema import read_study_file
from torchcal.formats.text import FilePath
from torchcal.projection.maps import Projection, ProjectionConfig, project
from torchcal.simulation.designs.tables import design
from torchcal.simulation.ensemble import failures
from torchcal.simulation.ensemble import simulate as make_runs
from torchcal.simulation.runner.cluster import RunnerConfig

if TYPE_CHECKING:
    from torchcal.calibration.joint.problem import Problem
    from torchcal.calibration.posterior import Posterior
    from torchcal.core.observations import Observation
    from torchcal.emulation.emulator import Emulator
    from torchcal.emulation.fit.trainer import TrainerOptions
    from torchcal.emulation.gp.custom import FeaturesChoice, KernelChoice

REPORT = "report.html"
STAGES = ("emulator", "posterior", "maps")
_OF_MAPS = ("draws", "thinned", "exceed", "wet_depth", "model_error", "flood")


@dataclass(frozen=True, eq=False)
class Run:
    """What `run` made or found.

    Attributes:
        emulator: As `train` returns it.
        posterior: As `calibrate` returns it.
        projection: As `project` returns it.
        report: The path of the report.
        reused: Which of `emulator`, `posterior` and `maps` were loaded, and not made again.
    """

    emulator: Emulator = field(repr=False)
    posterior: Posterior = field(repr=False)
    projection: Projection = field(repr=False)
    report: Path
    reused: tuple[str, ...]
    _observations: Sequence[Observation] = field(repr=False)  # of the flood that is mapped


def run(
    study: Study | FilePath,
    observation: Any,
    *,
    out: FilePath = "outputs/run",
    simulate: bool = False,
    runner: Choice = "local",
    model: Choice = "default",
    kernel: KernelChoice = None,
    features: FeaturesChoice = None,
    trainer: TrainerOptions | None = None,
    output: str | None = None,
    levels: Sequence[str] | None = None,
    skip_failed: bool = False,
    sampler: Choice = "smc",
    discrepancy: Choice = "auto",
    likelihood: str = "auto",
    seed: int | None = 0,
    device: str = "auto",
    **keys: Any,
) -> Run:
    """Train, calibrate and project, and write one report.

        result = torchcal.run("study.yaml", "marks.csv", out="flood")
        result.projection.maps["mean"]

    A stage is reused if its files, its arguments and torchcal itself have not changed. One that is
    given an object other than an array or a table, such as a `Study` or a kernel, is always made
    again. Arguments that are not listed here are as in `train` and `calibrate`.

    Args:
        study: The path of a study file, or a `Study`.
        observation: One or a list of them, as in `calibrate`.
        out: The folder for `emulator/`, `posterior/`, `maps/` and `report.html`. What they replace
            moves to `previous/` in it.
        simulate: First make the design tables and the runs that the study lacks.
        runner: Where runs are made. If it names a Dask cluster, they are also read and reduced on
            its workers.
        **keys: The other arguments of `calibrate`, and `draws`, `thinned`, `exceed`, `wet_depth`,
            `model_error` and `flood` of `project`.
    """
    config, parts = checked_model(model, kernel, features)
    if config["method"] != "gp":
        raise InputError(f"model={config['name']} makes no emulator to calibrate. Use another.")
    method, seed = checked_method(sampler, discrepancy, likelihood), checked_seed(seed)
    of_maps = {key: keys.pop(key) for key in _OF_MAPS if key in keys}
    shape, folder = ProjectionConfig.of(of_maps), checked_path(out, "out")
    # A command's record of its keys goes with the result that it made.
    stages = Stages(folder, [*STAGES, REPORT, *[CONFIG] * (folder / "maps").exists()])
    RunnerConfig.of(runner)
    check_device(device)
    check_type(simulate, bool, "simulate", "true or false")
    if simulate:
        _complete(study, levels, runner, seed, skip_failed=skip_failed)
    try:
        runs = study_of(study, levels, skip_failed, output)
    except InputError as error:
        if simulate or not (isinstance(study, str | os.PathLike) and _simulated(study, levels)):
            raise
        raise InputError(f"{error} With simulate=true, what is missing is made first.") from None
    described, files = _described(study, runs, output)
    stages.check_apart(files)
    runs = prepare(runs, config)

    options = {"trainer": trainer, "seed": seed, "device": device, **parts}
    training = partial(
        stages.result,
        "emulator",
        config=[described, config | {"distance_to": None}, options | {"trainer": _set(trainer)}],
        sources=[files, config["distance_to"]],
        make=partial(train, runs, model=config, runner=runner, **options),
        save=lambda emulator, folder: emulator.save(folder),
        load=partial(load, device=device, **parts),
    )
    expected = Expected.of(runs, training)
    problem = read_problem(expected, observation, device=device, **keys)
    emulator = expected.get()

    from torchcal.calibration.posterior import Posterior

    posterior = stages.result(
        "posterior",
        config=method,
        sources=[observation, _set(keys)],
        make=partial(sampled, problem, method, seed),
        save=Posterior.save,
        load=Posterior.load,
    )
    projection = stages.result(
        "maps",
        config=shape.model_dump(),
        make=partial(project, emulator, posterior, seed=seed, **of_maps),
        save=_save_maps,
        load=Projection.load,
    )
    seen = _mapped(problem, emulator, shape.flood)
    result = Run(emulator, posterior, projection, folder / REPORT, tuple(stages.reused), seen)
    if not result.report.exists():
        write_report(result)
    return result


def _set(options: Any) -> Any:
    """Those that are not None, so that a command and a call agree."""
    if isinstance(options, Mapping):
        return {key: value for key, value in options.items() if value is not None}
    return options or {}


def _simulated(study: FilePath, levels: Any) -> list[str]:
    """Those of the levels that declare a simulator."""
    return [level.name for level in read_study_file(study).select(levels) if level.simulator]


def _complete(study: Any, levels: Any, runner: Choice, seed: int, *, skip_failed: bool) -> None:
    """Make the design tables and the runs that a study lacks."""
    file, made = read_study_file(study), _simulated(study, levels)
    if not made:
        note(f"{file.path} declares no simulator for these levels, so no runs are made.")
        return
    if not all(file.resolve(level.design).exists() for level in file.select(made)):
        design(study, seed=seed)
    runs = make_runs(study, levels=made, runner=runner)
    if (runs["status"] == "failed").any() and not skip_failed:
        raise InputError(
            f"{failures(runs)}\nThe same command tries them again, and skip_failed=true leaves "
            "them out."
        )


def _described(study: Study | FilePath, runs: Study, output: str | None) -> tuple[Any, list[Path]]:
    """All that an emulator depends on in a study file, but not its comments; and its files."""
    if isinstance(study, Study):
        return study, []
    file = read_study_file(study).picked(output)
    files = []
    for level in file.select([level.name for level in runs.levels]):
        pattern = str(file.pattern(level))
        files += [file.resolve(each) for each in (level.design, level.terrain) if each]
        files += read_design(file, level).files[pattern] or [file.resolve(pattern)]
    kept = {level.name: runs.inputs(level) for level in runs.levels}
    return [file.model_dump(), kept], files


def _save_maps(projection: Projection, folder: Path) -> None:
    projection.save(folder)
    write_metrics(folder, projection.maps.attrs | {"observations": []}, indent=1)


def _mapped(problem: Problem, emulator: Emulator, flood: str | None) -> list[Observation]:
    """The observations of the flood that `project` picks."""
    ours = [each for each in problem.floods if each.emulator is emulator]
    shown = [each for each in ours if flood is None or each.name.casefold() == flood.casefold()]
    return [o for o, of in zip(problem.observations, problem.of, strict=True) if of in shown[:1]]


def write_report(result: Run, **known: Any) -> None:
    """`known` is what `write_run_report` takes of a reality that is known."""
    from torchcal.reporting.run import write_run_report

    known |= {"emulator": result.emulator, "observations": result._observations}
    with progress.task("Writing the report"):
        write_run_report(result.report, result.posterior, result.projection, **known)
