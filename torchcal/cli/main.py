"""The `torchcal` command: picks a subcommand, composes its config and sets the exit status."""

import os
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchcal.cli import overrides, terminal
from torchcal.core import process
from torchcal.core.errors import InputError, choices
from torchcal.formats.atomic import CONFIG, result_folder
from torchcal.formats.presets import CONFIGS, preset_names

COMMANDS = {
    "demo": "run the whole chain on a built-in example",
    "init": "write a study file from what a folder holds",
    "run": "go from a study and an observation to maps and a report",
    "design": "choose the settings to simulate",
    "simulate": "run the simulator at a study's settings",
    "train": "fit an emulator, an upskiller or an inverse network to a study",
    "validate": "cross-validate a model, and check that its intervals cover",
    "predict": "emulate the simulator at new settings",
    "calibrate": "infer the parameters from observations",
    "match": "rule out settings that cannot have made the observations",
    "project": "map a posterior, and score it against an observation",
    "sensitivity": "find which parameters matter where",
    "upskill": "turn coarse flood events into fine ones",
    "invert": "estimate parameters with an inverse network",
    "inspect": "print what is understood of a file",
}
_MUST_EXIST = ("study", "emulator", "posterior")
_POSITIONAL = {"inspect": "file", "init": "folder"}  # the key that a bare first argument sets


@dataclass(frozen=True)
class Destination:
    """Where a command writes.

    Files written to `staging` appear in `final` only if the command succeeds. `final` is for
    messages, and for what must outlive a crash.
    """

    staging: Path
    final: Path


def program(arguments: Sequence[str] | None = None) -> None:
    """`main`, in a process that is torchcal's own."""
    process.claim()
    main(arguments)


@terminal.lenient()
def main(arguments: Sequence[str] | None = None) -> None:
    """Run `torchcal COMMAND key=value ...`. Bad input exits with status 2."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help"):
        terminal.say("usage: torchcal COMMAND key=value ... [--multirun] [--help]\n")
        for name, summary in COMMANDS.items():
            terminal.say(f"  {name:12} {summary}")
    elif command == "--version":
        terminal.say(f"torchcal {metadata.version('torchcal')}")
    elif command not in COMMANDS:
        _fail(f"Unknown command '{command}'. {choices(command, COMMANDS)}")
    elif {"-h", "--help"} & set(rest):
        _help(command)
    else:
        try:
            _launch(command, rest)
        except (HydraException, OmegaConfBaseException) as error:
            _fail(f"{_explain(error)} 'torchcal {command} --help' lists the keys.")
        except (InputError, OSError) as error:
            _fail(str(error))
        except KeyboardInterrupt:
            _fail("Interrupted.", status=130)


def _fail(message: str, status: int = 2) -> NoReturn:
    terminal.complain("error", message)
    raise SystemExit(status)


def _help(command: str) -> None:
    """The command's config file is its help: every key is commented there."""
    text = (CONFIGS / f"{command}.yaml").read_text(encoding="utf-8")
    head, _, keys = text.partition("\n\n")
    terminal.say(f"torchcal {command}: {COMMANDS[command]}\n\n{keys.rstrip()}")
    if "- observed" in head:
        terminal.say((CONFIGS / "observed.yaml").read_text(encoding="utf-8").rstrip())
    terminal.say("seed: 0\ndevice: auto  # auto, cpu or cuda\n")
    for group in re.findall(r"- (\w+): ", head):
        terminal.say(f"{group}: {', '.join(preset_names(group))}")
    terminal.say("Set keys as key=value; ??? must be set. '--cfg job' shows every nested key.")
    terminal.say("With --multirun, key=a,b runs once per value, in numbered folders under out.")


def _explain(error: Exception) -> str:
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"Unknown {group} '{name}'. {choices(name, error.options)}"
    first = str(error).strip().splitlines()[0]
    unknown = re.match(r"Could not override '(.+?)'", first)
    return f"Unknown key '{unknown[1]}'." if unknown else first.rstrip(".") + "."


def _launch(command: str, arguments: list[str]) -> None:
    named = arguments and ("=" not in arguments[0] or os.path.exists(arguments[0]))  # noqa: PTH110
    if command in _POSITIONAL and named and arguments[0] not in ("-m", "--multirun", "--cfg"):
        arguments = [f"{_POSITIONAL[command]}={overrides.quoted(arguments[0])}", *arguments[1:]]
    flags = [each for each in arguments if each in ("-m", "--multirun")]
    sweep = bool(flags)
    arguments = [overrides.protect(argument, sweep=sweep) for argument in arguments]
    swept = overrides.swept_keys(arguments)

    def job(config: DictConfig) -> None:
        try:
            _run(command, config, swept)
        except (InputError, OSError) as error:
            if sweep:
                raise  # Hydra finishes the other jobs, then names this one
            _fail(str(error))

    argv, full = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv = [f"torchcal {command}", *flags, *(each for each in arguments if each not in flags)]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # has Hydra raise its errors instead of printing them
    try:
        hydra.main(str(CONFIGS), command, version_base="1.3")(job)()
    finally:
        sys.argv = argv
        if full is None:
            del os.environ["HYDRA_FULL_ERROR"]
        else:
            os.environ["HYDRA_FULL_ERROR"] = full


def _run(command: str, composed: DictConfig, swept: Sequence[str]) -> None:
    for key in sorted(OmegaConf.missing_keys(composed)):
        raise InputError(f"'{key}' is not set. Add {key}=... to the command.")
    config: Any = overrides.restored(OmegaConf.to_container(composed, resolve=True))
    for key in _MUST_EXIST:
        if config.get(key) is not None and not Path(str(config[key])).exists():
            raise InputError(f"{key}={config[key]} does not exist. Check the path.")
    if type(config["seed"]) is not int or not 0 <= config["seed"] < 2**32:
        raise InputError(f"seed={config['seed']} is not valid. Give a whole number from 0 up.")
    run = process.imported(f"torchcal.cli.commands.{command}").run
    with terminal.session():
        if config.get("out") is None and command in _POSITIONAL:
            run(config, None)
            return
        if not config["out"]:
            raise InputError("'out' is empty. Give the folder to write to.")
        out, state = Path(str(config["out"])), HydraConfig.get()
        if state.mode == RunMode.MULTIRUN and "out" not in swept:
            out /= overrides.job_folder(state.overrides.task, swept, state.job.num)
        with result_folder(out, salvage=True) as staging:
            OmegaConf.save(config, staging / CONFIG)
            run(config, Destination(staging, out))
        terminal.say(f"Results are in {out}")
