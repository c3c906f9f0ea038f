"""`torchcal train`."""

from typing import Any

from torchcal import api
from torchcal.cli import objects, terminal
from torchcal.cli.main import Destination


def run(config: dict[str, Any], out: Destination) -> None:
    keywords = objects.for_training(config, out.staging)
    model = api.train(**keywords, checkpoints=out.final / "checkpoints")
    model.save(out.staging)
    terminal.say(model.describe())
