"""Spreading runs over dask workers: on this machine, at a running scheduler, or in a job queue."""

import gc
import itertools
import logging
import uuid
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

from pydantic import Field

from torchcal.core.config import Config
from torchcal.core.errors import InputError, note
from torchcal.formats.presets import Choice, preset
from torchcal.formats.study.ledger import Ledger
from torchcal.simulation.runner.allocations import Allocations
from torchcal.simulation.runner.dispatch import Dispatcher
from torchcal.simulation.runner.queues import Queue
from torchcal.simulation.runner.worker import Batch, Job, Outcome, make_run, pool_of, stop_batch

_IN_HAND = 500  # runs that the scheduler knows of at once, which bounds its memory
_LOOPBACK = "127.0.0.1"
_SECONDS_TO_CONNECT = 10
_PARDONS = 10  # for a run that never began, in case workers die whatever they are given


class RunnerConfig(Config):
    """Where and how runs are made; see `configs/runner`."""

    name: Literal["local", "slurm", "pbs"]
    workers: int | None = Field(gt=0, le=10_000)
    timeout: float | None = Field(gt=0)
    retries: int = Field(ge=0, le=100)
    address: str | None
    job: dict[str, Any] = Field({})

    @classmethod
    def of(cls, choice: Choice) -> "RunnerConfig":
        """From a preset's name, or from keys that change one; `local` by default."""
        return cls.check(preset("runner", choice, default="local"), prefix="runner.")

    @property
    def is_local(self) -> bool:
        return self.address is None and self.name == "local"


def run_jobs(
    jobs: Iterable[Job], count: int, config: RunnerConfig, logs: Path
) -> Generator[tuple[Job, Outcome], None, None]:
    """Make `count` runs, and yield each as it ends. A queue's own job logs go to `logs`."""
    batch = Batch(uuid.uuid4().hex, config.timeout, config.retries)
    with ExitStack() as stack:
        if config.is_local:
            from dask.system import CPU_COUNT

            at_once = min(config.workers or CPU_COUNT, count)
            batch = replace(batch, at_once=at_once, threads=max(1, CPU_COUNT // at_once))
            stack.callback(pool_of(batch).close)  # its processes load while dask does
        # Runs have processes of their own, so a local worker needs only threads to wait on them:
        # twice as many, so that the next run is ready when one ends.
        client, allocations = stack.enter_context(connected(config, logs, 2 * (batch.at_once or 0)))
        stack.callback(_stop, client, batch)
        if allocations:
            submit = partial(_submit, client, batch)
            # A run is tied to its worker, so an outcome that is lost with it never comes again.
            outcome = partial(_outcome, timeout=_SECONDS_TO_CONNECT)
            dispatcher = Dispatcher(allocations, submit, outcome, max(1, config.retries))
            yield from dispatcher.stream(iter(jobs), count, allocations.queue.workers)
        else:
            yield from _stream(client, jobs, batch, max(_IN_HAND, 2 * (config.workers or 0)))


@contextmanager
def connected(
    config: RunnerConfig, logs: Path, threads: int = 0
) -> Iterator[tuple[Any, Allocations | None]]:
    """A client of the runner's cluster, and for a queue its jobs, of which there are none yet.

    A local cluster is so many `threads` of this process, or else a process for each worker.
    """
    with ExitStack() as stack:
        stack.enter_context(_quiet())
        # A client that was left open closes when it is collected. Were that to happen while dask
        # starts a loop, it would wait for ever on the lock that the start holds.
        gc.collect()
        if config.address is not None:
            cluster: Any = config.address
        elif config.is_local:
            cluster = stack.enter_context(_local_cluster(threads, config.workers or 1))
        else:
            cluster = stack.enter_context(queue_cluster(config, logs))
        client, allocations = _connect(cluster), None
        stack.callback(client.close)
        if config.address is None and not config.is_local:
            allocations = Allocations(Queue(config.name, cluster), config.workers or 1)
            stack.callback(allocations.close)
            note(f"Jobs at once: up to {allocations.most}. Their own logs go to {logs}")
        yield client, allocations


def _submit(client: Any, batch: Batch, job: Job, worker: str | None = None) -> Any:
    # Given as arguments, the job would be searched for tasks and rebuilt by dask.
    call = partial(make_run, job, batch)
    return client.submit(call, key=f"run-{uuid.uuid4().hex}", workers=worker)


def _stream(
    client: Any, jobs: Iterable[Job], batch: Batch, most: int
) -> Iterator[tuple[Job, Outcome]]:
    from distributed import as_completed

    waiting, in_hand, ended = iter(jobs), {}, as_completed(loop=client.loop)

    def submit(job: Job, pardons: int = _PARDONS) -> None:
        logged = _logged(job)
        future = _submit(client, batch, job)
        in_hand[future.key] = (job, logged, pardons)
        ended.add(future)

    for job in itertools.islice(waiting, most):
        submit(job)
    for future in ended:
        (job, logged, pardons), outcome = in_hand.pop(future.key), _outcome(future)
        future.release()
        if outcome is None and pardons and _logged(job) == logged:  # it was only waiting its turn
            submit(job, pardons - 1)
            continue
        for following in itertools.islice(waiting, 1):
            submit(following)
        yield job, outcome or Outcome("failed", "every worker that took it died")


def _logged(job: Job) -> int:
    """The length of a run's log, which grows when the run begins."""
    log = Ledger(job.output).log
    return log.stat().st_size if log.is_file() else 0


def _outcome(future: Any, timeout: float | None = None) -> Outcome | None:
    """None if dask gave up on the run because workers died, or cannot fetch it in time."""
    from distributed import KilledWorker

    try:
        outcome: Outcome = future.result(timeout)
    except (KilledWorker, TimeoutError):
        return None
    except (CancelledError, ConnectionError):
        raise InputError(
            "The connection to the dask scheduler was lost. Finished runs are kept: give the same "
            "command again."
        ) from None
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"The cluster cannot take a run ({str(error).partition(chr(10))[0]}). Start its "
            "scheduler and workers with the same torchcal and dask as here."
        ) from None
    return outcome


def _stop(client: Any, batch: Batch) -> None:
    if batch.at_once:
        stop_batch(batch)
    elif client.status == "running":
        with suppress(Exception):  # workers that are gone have no runs to end
            client.run(partial(stop_batch, batch), on_error="ignore", callback_timeout=5)


def _connect(cluster: Any) -> Any:
    from distributed import Client

    try:
        client = Client(cluster, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No dask scheduler answers at runner.address={cluster} ({error}). "
            "Start one, and give the address that it prints."
        ) from None
    if isinstance(cluster, str) and not client.nthreads():
        note("The scheduler has no workers yet; work starts when one joins.")
    return client


@contextmanager
def _local_cluster(threads: int, processes: int) -> Iterator[Any]:
    from distributed import LocalCluster

    with (
        TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
        LocalCluster(
            n_workers=1 if threads else processes,
            threads_per_worker=threads or 1,
            processes=not threads,
            protocol="tcp://",
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False, "worker_ttl": "365 days"},  # laptops sleep
            memory_limit=None,
            silence_logs=None,
            local_directory=scratch,
        ) as cluster,
    ):
        yield cluster


def queue_cluster(config: RunnerConfig, logs: Path) -> Any:
    """A Slurm or PBS cluster with no jobs yet. `config.job` goes to dask-jobqueue."""
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError(
            f"runner={config.name} needs dask-jobqueue: pip install dask-jobqueue."
        ) from None
    kind: Any = {"slurm": dask_jobqueue.SLURMCluster, "pbs": dask_jobqueue.PBSCluster}[config.name]
    job = {key: value for key, value in config.job.items() if value is not None}
    scheduler = {"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
    job["scheduler_options"] = scheduler | job.get("scheduler_options", {})
    defaults = {"job_name": "torchcal", "log_directory": str(logs.absolute()), "processes": 1}
    try:
        return kind(**(defaults | {"nanny": False, "silence_logs": None} | job))
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"runner.job cannot be used: {str(error.__cause__ or error).strip().rstrip('.')}. "
            f"Its keys are those of dask-jobqueue's {kind.__name__}."
        ) from None


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask's own log and profiler are of no use to a run, which has a log of its own."""
    import dask.config
    import distributed  # which sets its logger's level

    logger = logging.getLogger(distributed.__name__)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with dask.config.set({"distributed.worker.profile.enabled": False}):
            yield
    finally:
        logger.setLevel(level)
