"""`torchcal validate`."""

from typing import Any

from torchcal import api
from torchcal.cli import objects, terminal
from torchcal.cli.main import Destination
from torchcal.formats.results.metrics import write_metrics


def run(config: dict[str, Any], out: Destination) -> None:
    config |= objects.for_training(config, out.staging)
    result = api.validate(**{key: value for key, value in config.items() if key != "out"})
    write_metrics(out.staging, result.metrics)
    api.report(result, out.staging / "report.html")
    terminal.table(*result.table())
    if recovery := getattr(result, "recovery", None):
        terminal.table(*recovery.table())
    for sentence in result.metrics.get("findings", ()):
        if sentence != getattr(result, "design", None):  # which training has warned of
            terminal.say(sentence)
