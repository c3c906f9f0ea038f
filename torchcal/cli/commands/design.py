"""`torchcal design`: write or extend a study's design tables."""

from typing import Any

import pandas as pd

from torchcal.cli import objects
from torchcal.cli.main import Destination
from torchcal.core.errors import InputError
from torchcal.formats.tables.sheets import write_table
from torchcal.simulation.designs.tables import design

_SUGGESTING = ("suggest", "emulator", "posterior")


def run(config: dict[str, Any], out: Destination) -> None:
    if any(config[key] is not None for key in _SUGGESTING):
        added = _suggest(config)
    else:
        keys = {key: config[key] for key in ("runs", "extend", "method", "seed")}
        added = design(config["study"], **keys)
    write_table(added, out.staging / "added.csv")


def _suggest(config: dict[str, Any]) -> pd.DataFrame:
    if any(config[key] is None for key in _SUGGESTING) or config["runs"] or config["extend"]:
        raise InputError(
            "To suggest runs, give suggest=, emulator= and posterior= together, without runs= or "
            "extend=."
        )
    from torchcal.calibration.posterior import Posterior
    from torchcal.projection.next_runs import extend_study

    emulator = objects.emulator(config)
    posterior = Posterior.load(config["posterior"])
    return extend_study(
        config["study"], emulator, posterior, config["suggest"], seed=config["seed"]
    )
