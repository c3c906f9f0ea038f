"""`torchcal design`: write or extend a study's design tables."""

from typing import Any

from torchcal.cli.main import Destination
from torchcal.core.errors import InputError, choices
from torchcal.formats.tables import write_table
from torchcal.simulation.design_tables import design

_METHODS = ("lhs", "sobol")


def run(config: dict[str, Any], out: Destination) -> None:
    method = config["method"]
    if method not in _METHODS:
        raise InputError(f"Unknown method '{method}'. {choices(method, _METHODS)}")
    added = design(
        config["study"],
        runs=config["runs"],
        extend=config["extend"],
        method=method,
        seed=config["seed"],
    )
    write_table(added, out.staging / "added.csv")
