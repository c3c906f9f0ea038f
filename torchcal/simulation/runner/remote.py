"""A runner's dask cluster, for work other than a simulator's runs: see `core.workers`."""

import io
import itertools
import pickle
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from torchcal.core.errors import InputError
from torchcal.core.workers import working_on
from torchcal.formats.locking import quiet
from torchcal.simulation.runner.allocations import Allocations
from torchcal.simulation.runner.cluster import RunnerConfig, connected

_SECONDS_BETWEEN_LOOKS = 0.25
# Pieces in hand for each of the workers' threads: one at work, and one ready to follow it.
_IN_HAND = 2


@contextmanager
def using_runner(config: RunnerConfig, logs: Path, *, processes: bool = False) -> Iterator[None]:
    """Send what is `spread` in this block to the runner's cluster, if it names one.

    With `processes`, so do several local `workers`. A queue's own job logs go to `logs`. Nothing
    starts before there is work.
    """
    if config.is_local and not (processes and (config.workers or 1) > 1):
        yield
        return
    with ExitStack() as stack, working_on(_Remote(config, logs, stack)):
        yield


class _Remote:
    def __init__(self, config: RunnerConfig, logs: Path, stack: ExitStack) -> None:
        self._config, self._logs, self._stack = config, logs, stack

    @cached_property
    def _connection(self) -> tuple[Any, Allocations | None]:
        return self._stack.enter_context(connected(self._config, self._logs))

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        sent, waiting, in_hand = _packed(function), iter(items), deque[Any]()
        client, allocations = self._connection

        def submit(call: Callable[..., Any], *arguments: Any) -> Any:
            with quiet():  # dask advises against large tasks, but only those can be done again
                return client.submit(call, *arguments, key=f"work-{uuid.uuid4().hex}")

        # As a task's result, the function crosses to each worker once, and survives its loss.
        shared = submit(partial(bytes, sent))
        fetcher = ThreadPoolExecutor(1)
        try:
            while True:
                most = _IN_HAND * max(sum(client.nthreads().values()), self._config.workers or 1)
                for item in itertools.islice(waiting, max(most - len(in_hand), 0)):
                    in_hand.append(submit(partial(_call, _packed(item)), shared))
                if not in_hand:
                    return
                # A job must also be replaced if it ends before its finished result is fetched.
                fetched = fetcher.submit(_result, in_hand[0])
                while allocations and not wait([fetched], _SECONDS_BETWEEN_LOOKS).done:
                    _tend(allocations, max(sum(not each.done() for each in in_hand), 1))
                result = fetched.result()
                in_hand.popleft()
                yield result
        finally:
            fetcher.shutdown(wait=False)
            if in_hand and client.status == "running":
                client.cancel(list(in_hand))


def _tend(allocations: Allocations, pieces: int) -> None:
    """Keep enough jobs in the queue for so many pieces of work."""
    present = allocations.queue.workers().values()
    names = {name for name, _ in present}
    for name, job in list(allocations.jobs.items()):
        if name in names:
            allocations.welcome(name)
        elif job.connected is not None:
            allocations.release(name)
    if not allocations.top_up(pieces - sum(threads for _, threads in present)):
        allocations.ask()


def _packed(value: Any) -> bytes:
    """Pickled, with every path made absolute, since workers start in folders of their own."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, each: Any) -> Any:
            if isinstance(each, Path):
                return Path, (str(each.absolute()),)
            return super().reducer_override(each)

    try:
        Pickler(file := io.BytesIO()).dump(value)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(
            f"The work cannot be sent to the cluster ({error}). Give a study file, and objects "
            "that can be pickled, or leave out runner=."
        ) from None
    return file.getvalue()


def _call(item: bytes, function: bytes) -> Any:
    return pickle.loads(function)(pickle.loads(item))


def _result(future: Any) -> Any:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        raise InputError(
            "Every worker that took one piece of the work died. Give the workers more memory or "
            "time, as with runner.job.memory and runner.job.walltime."
        ) from None
    except (CancelledError, ConnectionError):
        raise InputError(
            "The connection to the dask scheduler was lost. Give the same command again."
        ) from None
    except ImportError as error:
        raise InputError(
            f"The cluster cannot take the work ({error}). Start its scheduler and workers with "
            "the same torchcal and dask as here."
        ) from None
