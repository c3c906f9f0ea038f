"""What a dask worker does with one run: attempts, the log, and the record."""

import socket
import threading
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

from torchcal.core.errors import InputError
from torchcal.formats.ledger import Ledger, exact
from torchcal.simulation.processes import RunProcess
from torchcal.simulation.recipes import Recipe


@dataclass(frozen=True)
class Job:
    """One run, with absolute paths. `home` is the study's folder, and `source` names the simulator
    in messages.
    """

    output: str
    key: str
    settings: dict[str, float]
    recipe: Recipe
    variable: str | None
    home: str
    source: str


@dataclass(frozen=True)
class Batch:
    """What the runs of one command share. `name` is unique to it."""

    name: str
    timeout: float | None
    retries: int
    threads: int | None


@dataclass(frozen=True)
class Outcome:
    """How a run stands: `made` now, `kept` from before, `found` of unknown origin, or `failed`."""

    status: Literal["made", "kept", "found", "failed"]
    reason: str = ""
    seconds: float | None = None


_guard = threading.Lock()
_processes: dict[int, tuple[str, RunProcess]] = {}  # by thread: the batch that each one serves
_stopped: set[str] = set()


def make_run(job: Job, batch: Batch) -> Outcome:
    """Make a run, unless it is there already."""
    if not Path(job.home).is_dir():
        raise InputError(
            f"The worker on {socket.gethostname()} cannot see {job.home}. Keep the study on a file "
            "system that all workers share, under the same path."
        )
    ledger = Ledger(job.output)
    with ledger.locked(wait=True):
        state = ledger.settle(job.key, job.settings, job.variable)
        if state in ("finished", "found"):
            return Outcome("kept" if state == "finished" else "found")
        for number in range(1, batch.retries + 2):
            process, attempt = _process(batch), ledger.new_attempt()
            values = ", ".join(f"{name} = {exact(value)}" for name, value in job.settings.items())
            _note(ledger, f"attempt {number} on {socket.gethostname()}: {values}")
            request = {"recipe": asdict(job.recipe), "home": job.home, "variable": job.variable}
            places = {"attempt": str(attempt), "log": str(ledger.log), "name": ledger.output.name}
            reply = process.run(request | places, batch.timeout)
            seconds = round(time.monotonic() - process.began, 3)
            if not reply:
                ledger.finish(attempt, job.key, job.settings, seconds)
                _note(ledger, f"finished in {seconds:g} s")
                return Outcome("made", seconds=seconds)
            reason = " ".join(reply["problem"].split())[:1000]
            if batch.name in _stopped:
                reason = "it was interrupted"
            _note(ledger, f"failed: {reason}")
            if reply.get("fatal"):
                raise InputError(f"{job.source}: {reason}")
            ledger.fail(job.settings, reason)
    return Outcome("failed", reason, seconds)


def stop_batch(name: str) -> None:
    """End this worker's processes for a batch, in the middle of a run if need be."""
    with _guard:
        _stopped.add(name)
        for thread, (batch, process) in list(_processes.items()):
            if batch == name:
                process.end()
                del _processes[thread]


def _process(batch: Batch) -> RunProcess:
    """This thread's process. Each batch gets a new one, which loads the user's model afresh."""
    with _guard:
        if batch.name in _stopped:
            raise InputError("The runs were interrupted.")
        thread = threading.get_ident()
        name, process = _processes.get(thread, (None, None))
        if process is None or process.ended or name != batch.name:
            if process is not None:
                process.end()
            process = RunProcess(batch.threads)
            _processes[thread] = (batch.name, process)
        return process


def _note(ledger: Ledger, text: str) -> None:
    with ledger.log.open("a", encoding="utf-8", errors="replace") as log:
        log.write(f"[torchcal {time.strftime('%Y-%m-%d %H:%M:%S')}] {text}\n")
