"""`torchcal calibrate`."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchcal import api
from torchcal.cli import objects, terminal
from torchcal.cli.main import Destination
from torchcal.core.checks import as_list
from torchcal.core.errors import InputError
from torchcal.formats.outputs import is_glob
from torchcal.formats.tables.cells import is_number

if TYPE_CHECKING:
    from torchcal.calibration.posterior import Posterior


def run(config: dict[str, Any], out: Destination) -> None:
    present(api.calibrate(**observed(config)), out.staging)


def observed(config: dict[str, Any]) -> dict[str, Any]:
    """A command's keys as arguments, with the emulators loaded once the files are found."""
    given = config["observation"]
    items = as_list(given)
    for item in items:
        file = item.get("file") if isinstance(item, Mapping) else item
        if isinstance(file, str) and not (Path(file).exists() or is_glob(file) or is_number(file)):
            raise InputError(f"The observation {file} does not exist. Check the path.")
    keys = {key: config[key] for key in config.keys() - {"kernel", "features", "out"}}
    load = cache(lambda folder: objects.emulator(config | {"emulator": folder}))
    for owner in (keys, *items):
        if isinstance(owner, dict) and owner.get("emulator") is not None:
            owner["emulator"] = load(str(owner["emulator"]))
    return keys


def present(posterior: "Posterior", folder: Path, truth: Mapping[str, float] | None = None) -> None:
    """Save a posterior with its report, and print its summary."""
    from torchcal.reporting.calibration import write_calibration_report

    posterior.save(folder)
    write_calibration_report(posterior, folder / "report.html", truth=truth)
    terminal.table(*posterior.table(truth))
    for sentence in posterior.findings:
        terminal.say(sentence)
