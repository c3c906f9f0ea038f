"""What a dask worker does with one run: attempts, the log, and the record."""

import re
import socket
import threading
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

from torchcal.core.errors import InputError
from torchcal.formats.study.ledger import Ledger, Settings, Variables, exact
from torchcal.simulation.recipes import Recipe
from torchcal.simulation.runner.processes import ProcessPool

_LONGEST_REASON = 1000
_TERMINATED = re.compile(r"(signal 15|status 143)$")
_SECONDS_TO_FOLLOW = 5  # for a signal to reach the rest of a job, even on a busy node


@dataclass(frozen=True)
class Job:
    """One run, with absolute paths. `home` is the study's folder, and `source` names the simulator
    in messages.
    """

    output: str
    key: str
    settings: Settings
    recipe: Recipe
    variables: Variables
    home: str
    source: str


@dataclass(frozen=True)
class Batch:
    """What the runs of one command share. `name` is unique to it.

    On the local machine, `at_once` runs go at a time, each with so many `threads`.
    """

    name: str
    timeout: float | None
    retries: int
    at_once: int | None = None
    threads: int | None = None


@dataclass(frozen=True)
class Outcome:
    """How a run stands: `made` now, `kept` from before, `found` of unknown origin, or `failed`."""

    status: Literal["made", "kept", "found", "failed"]
    reason: str = ""
    seconds: float | None = None


# The states of a ledger in which there is nothing to make.
ALREADY = {"finished": Outcome("kept"), "found": Outcome("found")}

_guard = threading.Lock()
_pools: dict[str, ProcessPool] = {}


def pool_of(batch: Batch) -> ProcessPool:
    """This worker's processes for a batch. Each batch has its own, which load the model afresh."""
    with _guard:
        if batch.name not in _pools:
            for other in _pools.values():  # their commands may have died without a word
                other.end_idle()
            _pools[batch.name] = ProcessPool(batch.at_once, batch.threads)
        return _pools[batch.name]


def stop_batch(batch: Batch) -> None:
    """End this worker's processes for a batch, in the middle of a run if need be."""
    pool_of(batch).close()


def make_run(job: Job, batch: Batch) -> Outcome:
    """Make a run, unless it is there already."""
    if not Path(job.home).is_dir():
        raise InputError(
            f"The worker on {socket.gethostname()} cannot see {job.home}. Keep the study on a file "
            "system that all workers share, under the same path."
        )
    ledger, pool = Ledger(job.output, job.recipe.names.values()), pool_of(batch)
    values = ", ".join(f"{name} = {exact(value)}" for name, value in job.settings.items())
    request = {"recipe": asdict(job.recipe), "home": job.home, "variables": job.variables}
    request |= {"log": str(ledger.log), "name": ledger.output.name}
    with ledger.locked(wait=True):
        state = ledger.settle(job.key, job.settings, job.variables)
        if state in ALREADY:
            return ALREADY[state]
        for number in range(1, batch.retries + 2):
            attempt = ledger.new_attempt()
            with pool.borrowed() as process:
                _note(ledger, f"attempt {number} on {socket.gethostname()}: {values}")
                reply = process.run(request | {"attempt": str(attempt)}, batch.timeout)
                seconds = round(time.monotonic() - process.began, 3)
                if not reply:
                    ledger.finish(attempt, job.key, job.settings, seconds)
            if not reply:
                _note(ledger, f"finished in {seconds:g} s")
                return Outcome("made", seconds=seconds)
            if not batch.at_once and _TERMINATED.search(reply["problem"]) and not pool.closed:
                _leave_if_closing()
            reason = "it was interrupted" if pool.closed else " ".join(reply["problem"].split())
            _note(ledger, f"failed: {reason}")
            if reply.get("fatal"):
                raise InputError(f"{job.source}: {reason}")
            ledger.fail(job.settings, reason[:_LONGEST_REASON])
    return Outcome("failed", reason[:_LONGEST_REASON], seconds)


def _leave_if_closing() -> None:
    """A queue ends a job by signalling all its processes, and then the run is not to blame."""
    from distributed import Reschedule, get_worker

    worker, deadline = get_worker(), time.monotonic() + _SECONDS_TO_FOLLOW
    while time.monotonic() < deadline:
        if worker.status.name.startswith("clos"):
            raise Reschedule
        time.sleep(0.05)


def _note(ledger: Ledger, text: str) -> None:
    with ledger.log.open("a", encoding="utf-8", errors="replace") as log:
        log.write(f"[torchcal {time.strftime('%Y-%m-%d %H:%M:%S')}] {text}\n")
