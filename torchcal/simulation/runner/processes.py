"""Starting, hearing and ending the processes in which runs happen."""

import json
import math
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import psutil

from torchcal.core.errors import InputError

_START = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); "
    "from torchcal.simulation.runner.execution import serve; serve()"
)
_SECONDS_TO_LOAD = 600
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def end_with_children(pid: int) -> None:
    """End a process that leads its own group, and everything that it started."""
    with suppress(psutil.Error):
        for child in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                child.kill()
    with suppress(OSError):
        if sys.platform == "win32":
            os.kill(pid, signal.SIGTERM)
        else:
            os.killpg(pid, signal.SIGKILL)


class RunProcess:
    """A process that serves runs. `threads` is each run's share of the cores, if known."""

    def __init__(self, threads: int | None) -> None:
        limits = dict.fromkeys(_THREAD_LIMITS, str(threads)) if threads else {}
        paths = json.dumps([os.path.realpath(path) for path in sys.path])
        self._process = subprocess.Popen(
            [sys.executable, "-u", "-B", "-P", "-c", _START, paths],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=limits | dict(os.environ),
            process_group=0,  # Ctrl-C reaches only the command, which then ends this
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._replies: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._ending = threading.Lock()
        self._ended = False
        self.began = 0.0  # when the latest run itself began, after any loading
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        stream: Any = self._process.stdout
        with stream:
            for line in stream:
                self._replies.put(line)

    def run(self, request: Mapping[str, Any], timeout: float | None) -> dict[str, Any]:
        """Make one run. The answer is empty, or has its `problem` and whether that is `fatal`."""
        stream: Any = self._process.stdin
        with suppress(OSError, ValueError):
            stream.write(json.dumps(request).encode() + b"\n")
            stream.flush()
        self.began = time.monotonic()
        deadline = self.began + _SECONDS_TO_LOAD
        late = f"its model took more than {_SECONDS_TO_LOAD} s to load"
        while time.monotonic() < deadline:
            try:
                reply = json.loads(self._replies.get(timeout=0.1))
            except queue.Empty:
                if (status := self._process.poll()) is None:
                    continue
                self.end()
                how = f"status {status}" if status >= 0 else f"signal {-status}"
                return {"problem": f"its process died with {how}"}
            if "started" not in reply:
                return dict(reply)
            self.began = time.monotonic()
            deadline = self.began + (timeout or math.inf)
            late = f"it timed out after {timeout or 0:g} s"
        self.end()
        return {"problem": late}

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def end(self) -> None:
        with self._ending:
            if not self._ended:
                self._ended = True
                end_with_children(self._process.pid)
                self._process.wait()
                stream: Any = self._process.stdin
                with suppress(OSError):
                    stream.close()


class ProcessPool:
    """Processes to borrow. A pool that has a `size` starts them at once, and has no more."""

    def __init__(self, size: int | None, threads: int | None) -> None:
        self._threads = threads
        self._turn = threading.Semaphore(size) if size else nullcontext()
        self._guard = threading.Lock()
        self._idle = [RunProcess(threads) for _ in range(size or 0)]
        self._busy: set[RunProcess] = set()
        self.closed = False

    @contextmanager
    def borrowed(self) -> Iterator[RunProcess]:
        with self._turn:
            with self._guard:
                if self.closed:
                    raise InputError("The runs were interrupted.")
                while self._idle and not self._idle[-1].alive:
                    self._idle.pop().end()
                process = self._idle.pop() if self._idle else RunProcess(self._threads)
                self._busy.add(process)
            try:
                yield process
            finally:
                with self._guard:
                    self._busy.remove(process)
                    self._idle.append(process)

    def end_idle(self) -> None:
        with self._guard:
            while self._idle:
                self._idle.pop().end()

    def close(self) -> None:
        """End every process, and lend no more."""
        with self._guard:
            self.closed = True
            for process in self._busy:
                process.end()
        self.end_idle()
