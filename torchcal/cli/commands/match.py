"""`torchcal match`."""

from typing import Any

from torchcal import api
from torchcal.cli import terminal
from torchcal.cli.commands.calibrate import observed
from torchcal.cli.main import Destination


def run(config: dict[str, Any], out: Destination) -> None:
    """Write what is not ruled out, the next wave of runs and a report."""
    result = api.match(**observed(config))
    result.save(out.staging)

    from torchcal.reporting.matching import range_table, write_match_report

    write_match_report(result, out.staging / "report.html")
    if len(result.plausible):
        terminal.table(*range_table(result))
    for sentence in result.findings:
        terminal.say(sentence)
    if config["study"] is not None and len(result.next_runs):
        terminal.say("For the next wave, run 'torchcal simulate', 'torchcal train' and this again.")
