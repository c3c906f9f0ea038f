"""Keeping jobs in a queue for as long as there is work, and noticing those that never start."""

import itertools
import math
import time
from dataclasses import dataclass

from torchcal.core.errors import InputError, note, warn
from torchcal.simulation.runner.queues import Queue

_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0  # seconds between questions, which load the controller
_SECONDS_AFTER_REFUSAL = 30.0  # for a job that has just ended to leave the user's quota
_MOST_SETBACKS = 3  # in a row: one bad node is no reason to stop
_SECONDS_TO_START = 300.0  # of its walltime that a job may spend before its worker connects
_SECONDS_OF_SILENCE = 60.0  # after which dask's worker has given up on the scheduler


@dataclass(eq=False)
class Allocation:
    """One job in the queue, with the times at which it was submitted and first connected."""

    number: str
    submitted: float
    connected: float | None = None


class Allocations:
    """At most `most` jobs, by the name that their workers bear."""

    def __init__(self, queue: Queue, most: int) -> None:
        self.queue, self.most = queue, most
        self.jobs: dict[str, Allocation] = {}
        self._names = (f"job{number}" for number in itertools.count(1))
        self._proven = False  # whether any job has ever connected
        self._setbacks = 0
        self._pause, self._next_question, self._next_try = _FIRST_PAUSE, 0.0, 0.0
        self._told: set[str] = set()

    @property
    def pending(self) -> list[str]:
        return [name for name, job in self.jobs.items() if job.connected is None]

    def welcome(self, name: str) -> None:
        """A worker of this job is connected."""
        if (job := self.jobs[name]).connected is None:
            job.connected, self._proven, self._setbacks = time.monotonic(), True, 0

    def is_fresh(self, job: Allocation, now: float) -> bool:
        """Whether a run that starts now has as good as all of the job's time."""
        return now - (job.connected or now) <= min(0.01 * self.queue.seconds, 60)

    def ran_out(self, job: Allocation) -> bool:
        """Whether a job that has just ended did so for its walltime."""
        now, limit = time.monotonic(), self.queue.seconds
        aged = now - job.submitted >= limit and now - (job.connected or now) >= (
            limit - _SECONDS_TO_START
        )
        return aged or self.queue.ran_out(job.number)

    def release(self, name: str) -> None:
        self.queue.cancel(self.jobs.pop(name).number)

    def close(self) -> None:
        for name in list(self.jobs):
            self.release(name)

    def top_up(self, runs: int) -> bool:
        """Submit one more job, if the pending ones are too few for so many waiting `runs`."""
        enough = len(self.pending) >= math.ceil(runs / self.queue.cores)
        if enough or len(self.jobs) >= self.most or time.monotonic() < self._next_try:
            return False
        if self._setbacks and not self._proven:
            return False  # another job would fare no better
        name, now = next(self._names), time.monotonic()
        try:
            self.jobs[name] = Allocation(self.queue.submit(name), now)
        except InputError as refusal:
            self._next_try = now + _SECONDS_AFTER_REFUSAL
            if not self.jobs:
                self._set_back(
                    f"{str(refusal).rstrip('.')}. Correct runner.job, or give the command where "
                    "jobs can be submitted."
                )
            self._tell_once("refused", f"{refusal}. Going on with {len(self.jobs)} jobs.")
            return False
        self._pause, self._next_question = _FIRST_PAUSE, now + _FIRST_PAUSE
        return True

    def ask(self) -> None:
        """Now and then, ask after the pending job that was asked after longest ago."""
        if not self.pending or time.monotonic() < self._next_question:
            return
        name = self.pending[0]
        job = self.jobs[name] = self.jobs.pop(name)
        standing = self.queue.standing(job.number)
        if standing.state == "impossible":
            raise InputError(
                f"The queue will never start job {job.number}: {standing.words}. Ask for less in "
                "runner.job, or for another queue."
            )
        if standing.state == "ended" or (standing.state == "unknown" and self._silent(job)):
            self.release(name)
            said = " | ".join(filter(None, (standing.words, self.queue.last_words(job.number))))
            self._set_back(
                f"Job {job.number} ended before its worker connected: "
                f"{said.rstrip('.') or 'it left no log'}. See {self.queue.logs}. Nodes must see "
                "this Python and the study, and reach this machine (runner.job.interface)."
            )
            return
        if standing.state == "unknown":
            self._tell_once("unknown", f"The queue does not say how jobs stand: {standing.words}")
        elif self._pause == _LONGEST_PAUSE and not self._proven and "waiting" not in self._told:
            self._told.add("waiting")
            note(f"No job has connected yet. Of job {job.number} the queue says: {standing.words}")
        self._pause = min(1.5 * self._pause, _LONGEST_PAUSE)
        self._next_question = time.monotonic() + self._pause

    def _silent(self, job: Allocation) -> bool:
        """Whether it began its log, and then wrote nothing for so long that it must be over."""
        stamps = [file.stat().st_mtime for file in self.queue.log_files(job.number)]
        return bool(stamps) and time.time() - max(stamps) > _SECONDS_OF_SILENCE

    def _set_back(self, message: str) -> None:
        """Stop, unless there is reason to hope. Jobs that are at work are left to it."""
        self._setbacks += 1
        at_work = len(self.jobs) > len(self.pending)
        if self._setbacks >= _MOST_SETBACKS and at_work:
            self.most = len(self.jobs)
        elif self._setbacks >= _MOST_SETBACKS or not (self._proven or self.jobs):
            raise InputError(message + " Finished runs are kept." * self._proven)
        if self._proven:
            self._tell_once("setback", message)

    def _tell_once(self, subject: str, message: str) -> None:
        if subject not in self._told:
            self._told.add(subject)
            warn(message)
