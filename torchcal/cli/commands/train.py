"""`torchcal train`."""

from typing import Any

from torchcal import api
from torchcal.cli import terminal
from torchcal.cli.main import Destination


def run(config: dict[str, Any], out: Destination) -> None:
    model = api.train(
        config["study"],
        model=config["model"],
        levels=config["levels"],
        skip_failed=config["skip_failed"],
        checkpoints=out.final / "checkpoints",
        seed=config["seed"],
        device=config["device"],
    )
    model.save(out.staging)
    terminal.say(model.describe())
