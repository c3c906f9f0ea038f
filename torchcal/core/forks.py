"""Work in copies of this process, which start with its libraries and data already in memory.

It is for work that threads cannot share, because it holds Python's lock. Only a command on Linux
does this: in another program, nothing is known of what a copy would break.
"""

import multiprocessing
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

from torchcal.core import process
from torchcal.core.errors import InputError
from torchcal.core.workers import cores, on_cluster, quietly, warned

Item = TypeVar("Item")
Result = TypeVar("Result")


def possible() -> bool:
    """A copy has no other threads, so none may be holding a lock."""
    alone = threading.active_count() == 1 and not on_cluster()
    return process.is_own() and sys.platform == "linux" and cores() > 1 and alone


@contextmanager
def forked(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Iterator[Result]]:
    """Start on `function` of the items at once, a copy to a core, and yield the results in order.

    A copy that is done takes the next item, so the longest should come first. Only the results and
    warnings come back. The copies end with the block.
    """
    context, count, ends = multiprocessing.get_context("fork"), min(cores(), len(items)), []
    work = partial(quietly, function, threads=max((cores() - 1) // count, 1))
    with ExitStack() as stack:
        for first in range(count):
            ours, theirs = context.Pipe()
            ends.append(stack.enter_context(ours))
            copy = context.Process(target=_work, args=(work, items, first, theirs, ends))
            with theirs:
                copy.start()
            stack.callback(copy.join)
            stack.callback(copy.kill)
        yield warned(_gathered(ends, len(items)))


def _work(
    function: Callable[[Any], Any],
    items: Sequence[Any],
    index: int,
    pipe: Connection,
    others: list[Connection],
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the original answers it
    for end in others:  # so that a copy ends if the original is killed
        end.close()
    with suppress(ConnectionError, EOFError):
        while True:
            try:
                pipe.send(function(items[index]))
            except Exception as error:
                error.add_note(traceback.format_exc())
                pipe.send(error)
            index = pipe.recv()


def _gathered(ends: list[Connection], count: int) -> Iterator[Any]:
    """Each end's copy has begun on the item of its own place, and is handed the others."""
    busy: dict[Any, int] = {end: index for index, end in enumerate(ends)}
    left, done = iter(range(len(ends), count)), {}
    for wanted in range(count):
        while wanted not in done:
            for end in wait(busy):
                done[busy.pop(end)] = _exchanged(end, following := next(left, None))
                if following is not None:
                    busy[end] = following
        if isinstance(result := done.pop(wanted), Exception):
            raise result
        yield result


def _exchanged(pipe: Any, following: int | None) -> Any:
    """A copy's result, in exchange for its next item."""
    try:
        result = pipe.recv()
        if following is not None:
            pipe.send(following)
    except (EOFError, OSError):
        raise InputError(
            "A process that shared the work died, most likely for lack of memory. Set the "
            "environment variable OMP_NUM_THREADS=1 to work in one process."
        ) from None
    return result
