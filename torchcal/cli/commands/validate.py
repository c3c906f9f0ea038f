"""`torchcal validate`."""

import json
from typing import Any

from torchcal import api
from torchcal.cli import objects, terminal
from torchcal.cli.main import Destination


def run(config: dict[str, Any], out: Destination) -> None:
    config |= objects.for_training(config, out.staging)
    result = api.validate(**{key: value for key, value in config.items() if key != "out"})
    text = json.dumps(result.metrics, indent=2, allow_nan=False)
    (out.staging / "metrics.json").write_text(text, encoding="utf-8")
    api.report(result, out.staging / "report.html")
    terminal.table(*result.table())
    if "recovery" in result.metrics:
        terminal.table(*result.recovery.table())
    for sentence in result.metrics.get("findings", ()):
        terminal.say(sentence)
