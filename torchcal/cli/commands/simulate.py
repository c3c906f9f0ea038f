"""`torchcal simulate`: make the runs that a study lacks."""

import shutil
from typing import Any

from torchcal.cli import terminal
from torchcal.cli.main import Destination
from torchcal.core.errors import InputError
from torchcal.formats.atomic import result_folder
from torchcal.formats.tables.sheets import write_table
from torchcal.simulation.ensemble import failures, simulate

_STATUSES = ("made", "kept", "found", "failed")


def run(config: dict[str, Any], out: Destination) -> None:
    if not isinstance(config["trust_finished"], bool):
        raise InputError("trust_finished must be true or false.")
    keys = {key: config[key] for key in ("levels", "runner", "trust_finished")}
    runs = simulate(config["study"], **keys)
    write_table(runs, out.staging / "runs.csv")
    summary = []
    for level, rows in runs.groupby("level", sort=False):
        counts = [int((rows["status"] == status).sum()) for status in _STATUSES]
        seconds = rows["seconds"].mean() if rows["seconds"].notna().any() else ""
        summary.append([level, *counts, seconds])
    terminal.table(("level", *_STATUSES, "seconds a run"), summary)
    if (runs["status"] == "failed").any():
        with result_folder(out.final) as kept:  # the list of failures must outlive the error
            shutil.copytree(out.staging, kept, dirs_exist_ok=True)
        raise InputError(
            f"{failures(runs)}\nAll are listed in {out.final / 'runs.csv'}. The same command "
            "tries them again; train leaves them out with skip_failed=true."
        )
