"""`torchcal train`."""

from typing import Any

from torchcal import api
from torchcal.cli import objects, terminal
from torchcal.cli.main import Destination


def run(config: dict[str, Any], out: Destination) -> None:
    keys = ("study", "levels", "skip_failed", "seed", "device")
    model = api.train(
        **{key: config[key] for key in keys},
        **objects.for_training(config, out.staging),
        checkpoints=out.final / "checkpoints",
    )
    model.save(out.staging)
    terminal.say(model.describe())
