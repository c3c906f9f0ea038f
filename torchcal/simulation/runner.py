"""Spreading runs over dask workers: on this machine, at a running scheduler, or in a job queue."""

import itertools
import logging
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

from pydantic import Field

from torchcal.core.errors import InputError
from torchcal.core.settings import Settings
from torchcal.formats.presets import Choice, preset
from torchcal.simulation.worker import Batch, Job, Outcome, make_run, stop_batch

_log = logging.getLogger(__name__)
_IN_HAND = 500  # runs that the scheduler knows of at once, which bounds its memory
_LOOPBACK = "127.0.0.1"
_SECONDS_TO_CONNECT = 10


class RunnerSettings(Settings):
    """Where and how runs are made; see `configs/runner`."""

    name: Literal["local", "slurm", "pbs"]
    workers: int | None = Field(gt=0, le=10_000)
    timeout: float | None = Field(gt=0)
    retries: int = Field(ge=0, le=100)
    address: str | None
    job: dict[str, Any] = Field({})

    @classmethod
    def of(cls, choice: Choice) -> "RunnerSettings":
        """From a preset's name, or from keys that change one; `local` by default."""
        named = choice if isinstance(choice, str) else {"name": "local", **choice}
        return cls.check(preset("runner", named), prefix="runner.")


def run_jobs(
    jobs: Iterable[Job], count: int, settings: RunnerSettings, logs: Path
) -> Iterator[tuple[Job, Outcome]]:
    """Make `count` runs, and yield each as it ends. A queue's own job logs go to `logs`."""
    from distributed import KilledWorker, as_completed

    with _client(settings, count, logs) as (client, threads):
        batch = Batch(uuid.uuid4().hex, settings.timeout, settings.retries, threads)
        waiting, in_hand, ended = enumerate(jobs), {}, as_completed(loop=client.loop)

        def submit(most: int) -> None:
            for number, job in itertools.islice(waiting, most):
                # As plain arguments, dask would search the job for tasks and rebuild it.
                future = client.submit(_Call(job, batch), key=f"run-{batch.name}-{number}")
                in_hand[future.key] = job
                ended.add(future)

        try:
            submit(max(_IN_HAND, 2 * (settings.workers or 0)))
            for future in ended:
                job = in_hand.pop(future.key)
                try:
                    outcome = future.result()
                except KilledWorker:
                    outcome = Outcome("failed", "every worker that took it died")
                except (CancelledError, ConnectionError):
                    raise InputError(
                        "The connection to the dask scheduler was lost. Finished runs are kept: "
                        "give the same command again."
                    ) from None
                except (ImportError, RuntimeError) as error:
                    raise InputError(
                        f"The cluster cannot take a run ({str(error).splitlines()[0]}). Start its "
                        "scheduler and workers with the same torchcal and dask as here."
                    ) from None
                future.release()
                submit(1)
                yield job, outcome
        finally:
            stop_batch(batch.name)
            if threads is None and client.status == "running":
                with suppress(Exception):  # workers that are gone have no runs to end
                    client.run(stop_batch, batch.name, on_error="ignore", callback_timeout=5)


class _Call:
    def __init__(self, job: Job, batch: Batch) -> None:
        self.job, self.batch = job, batch

    def __call__(self) -> Outcome:
        return make_run(self.job, self.batch)


@contextmanager
def _client(settings: RunnerSettings, count: int, logs: Path) -> Iterator[tuple[Any, int | None]]:
    """A dask client, and for a local cluster the threads that each run may use."""
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    threads = None
    with ExitStack() as stack:
        stack.enter_context(_quiet())
        if settings.address is not None:
            cluster: Any = settings.address
        elif settings.name == "local":
            workers = min(settings.workers or CPU_COUNT, count)
            threads = max(1, CPU_COUNT // workers)
            # Runs have processes of their own, so the worker only needs a thread to wait on each.
            cluster = LocalCluster(
                n_workers=1,
                threads_per_worker=workers,
                processes=False,
                protocol="tcp://",
                host=_LOOPBACK,
                dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False, "worker_ttl": "365 days"},
                memory_limit=None,
                silence_logs=None,
                local_directory=stack.enter_context(TemporaryDirectory(ignore_cleanup_errors=True)),
            )
            stack.enter_context(cluster)
        else:
            cluster = stack.enter_context(queue_cluster(settings, logs))
            jobs = min(settings.workers or 1, count)
            cluster.adapt(minimum_jobs=jobs, maximum_jobs=jobs)  # replaces jobs that run out
            _log.info("%d jobs are queued; their own logs go to %s", jobs, logs)
        try:
            client = Client(cluster, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"No dask scheduler answers at runner.address={settings.address} ({error}). "
                "Start one, and give the address that it prints."
            ) from None
        stack.callback(client.close)
        if settings.address is not None and not client.nthreads():
            _log.info("The scheduler has no workers yet; runs start when one joins.")
        yield client, threads


def queue_cluster(settings: RunnerSettings, logs: Path) -> Any:
    """A Slurm or PBS cluster with no jobs yet. `settings.job` goes to dask-jobqueue."""
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError(
            f"runner={settings.name} needs dask-jobqueue: pip install 'torchcal[cluster]'."
        ) from None
    kind = {"slurm": dask_jobqueue.SLURMCluster, "pbs": dask_jobqueue.PBSCluster}[settings.name]
    job = {key: value for key, value in settings.job.items() if value is not None}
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

    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with dask.config.set({"distributed.worker.profile.enabled": False}):
            yield
    finally:
        logger.setLevel(level)
