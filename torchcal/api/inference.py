"""Learning about the parameters from observations."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from torchcal.calibration.config import LIKELIHOODS, DiscrepancyConfig, MatchConfig, sampler_config
from torchcal.calibration.joint.requests import read_problem
from torchcal.core.checks import check_choice, checked_seed
from torchcal.core.workers import single_blas
from torchcal.formats.presets import Choice, preset
from torchcal.formats.study.schema import read_study_file
from torchcal.formats.text import FilePath

if TYPE_CHECKING:
    from torch import Tensor

    from torchcal.calibration.joint.problem import Problem
    from torchcal.calibration.matching.wave import Match
    from torchcal.calibration.posterior import Posterior
    from torchcal.calibration.surrogate import Surrogate


def calibrate(
    emulator: Surrogate | FilePath | None = None,
    observation: Any = None,
    *,
    fixed: Mapping[str, Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    prior: Posterior | FilePath | None = None,
    sampler: Choice = "smc",
    discrepancy: Choice = "auto",
    likelihood: str = "auto",
    seed: int | None = 0,
    device: str = "auto",
    **keys: Any,
) -> Posterior:
    """Infer the parameters from one observation or a list of them.

        posterior = torchcal.calibrate(emulator, "marks.csv", sd=0.05)
        posterior = torchcal.calibrate(emulator, [
            {"file": "marks.csv", "fixed": {"discharge": 19.7}},
            {"file": "gauge.csv", "emulator": "emu_gauge", "own": ["discharge"]},
        ])

    Args:
        emulator: What `train` returned, or its folder.
        observation: A file, an array, a number, a `Measured`, `Marks` or `Extent`, or a mapping
            of `file` and its own keys. Such a mapping may name its own `emulator`, `fixed` and
            `priors`, and the parameters that are its `own`; all others are shared by name.
        fixed: The values of parameters that are known.
        priors: Priors or narrower ranges by parameter, in place of the study's.
        prior: An earlier posterior, or its folder, to start from.
        sampler: A preset's name, or a mapping that changes one.
        discrepancy: The same for the simulator's own error. `auto` learns it, and `none` takes
            the simulator to be right.
        likelihood: `local` or `reduced`; `auto` is the one that the emulator's model names.
        seed: None is a new one at every call.
        device: Where an emulator given as a folder is loaded.
        **keys: What files leave open, such as `units`, `crs`, `sd` and `datum_offset`: see
            `torchcal calibrate --help`.
    """
    method, seed = checked_method(sampler, discrepancy, likelihood), checked_seed(seed)
    keys |= {"fixed": fixed, "priors": priors, "prior": prior, "device": device}
    return sampled(read_problem(emulator, observation, **keys), method, seed)


def sampled(problem: Problem, method: Mapping[str, Any], seed: int) -> Posterior:
    """The posterior, by a `checked_method`."""
    from torchcal.calibration.inference import posterior_of

    with single_blas():
        return posterior_of(problem, **method, seed=seed)


def pyro_model(
    emulator: Surrogate | FilePath | None = None,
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
    config, seed = DiscrepancyConfig.check(_errors(discrepancy)), checked_seed(seed)
    problem = read_problem(emulator, observation, **keys)

    from torchcal.calibration.model import CalibrationModel

    return CalibrationModel(problem, config, likelihood, seed)


def match(
    emulator: Surrogate | FilePath | None = None,
    observation: Any = None,
    *,
    study: FilePath | None = None,
    wave: int = 10,
    cutoff: float = 3.0,
    samples: int = 20_000,
    discrepancy: Choice = "auto",
    seed: int | None = 0,
    **keys: Any,
) -> Match:
    """Rule out the settings that cannot have made the observations, and propose runs in the rest.

        result = torchcal.match(emulator, "marks.csv", study="study.yaml", wave=10)
        result.share, result.implausibility({"n_ch": 0.03, "RWE": 1.0})

    Args:
        emulator: As in `calibrate`.
        observation: As in `calibrate`.
        study: A study file, to whose design tables the new runs are added.
        wave: How many fine runs to spread over the settings that are left.
        cutoff: A setting is ruled out if its implausibility exceeds this.
        samples: Draws from the prior, on which the share that is left is measured.
        discrepancy: As in `calibrate`.
        seed: None is a new one at every call.
        **keys: The other arguments of `calibrate`, but for `sampler` and `likelihood`.
    """
    config = MatchConfig.check({"wave": wave, "cutoff": cutoff, "samples": samples})
    errors, seed = _errors(discrepancy), checked_seed(seed)
    file = None if study is None else read_study_file(study)
    problem = read_problem(emulator, observation, **keys)

    from torchcal.calibration.matching.wave import match_wave

    with single_blas():
        return match_wave(problem, config, errors, file, seed)


def checked_method(sampler: Choice, discrepancy: Choice, likelihood: str) -> dict[str, Any]:
    """These arguments of `calibrate`, with the presets filled in."""
    sampling = preset("sampler", sampler, default="smc")
    sampler_config(sampling)
    check_choice(likelihood, LIKELIHOODS, "likelihood")
    return {"sampler": sampling, "discrepancy": _errors(discrepancy), "likelihood": likelihood}


def _errors(discrepancy: Choice) -> dict[str, Any]:
    errors = preset("discrepancy", discrepancy, default="smooth")
    DiscrepancyConfig.check(errors, "discrepancy.")
    return errors
