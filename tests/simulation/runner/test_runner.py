"""Real scheduler, worker and command processes, all on the loopback address."""

import json
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from torchcal.core.errors import InputError
from torchcal.formats.study.levels import read_study
from torchcal.simulation.ensemble import simulate

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")

LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


def until(condition):
    deadline = time.monotonic() + 180
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return value


def gone(pid):
    try:
        return psutil.Process(pid).status() == "zombie"
    except psutil.NoSuchProcess:
        return True


def hanging(folder, row):
    """The process that makes this row's run, once the run has begun."""
    pid = until(lambda: dict(folder.calls()).get(row))
    until(lambda: not (folder.path / f"{row}.flag").exists())
    return pid


def assert_complete(folder, rows):
    np.testing.assert_array_equal(read_study(folder.study).fine.matrix()[:, 0], range(1, rows + 1))


@pytest.fixture
def start(tmp_path):
    started = []

    def module(*arguments):
        with (tmp_path / "printed.txt").open("a") as log:
            started.append(
                subprocess.Popen(
                    [sys.executable, "-m", *map(str, arguments)],
                    cwd=tmp_path,
                    stdout=log,
                    stderr=log,
                    preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
                )
            )
        return started[-1]

    yield module
    for process in started:
        process.kill()
        process.wait()


def cluster(start, file, workers):
    """A scheduler's process and address, with so many worker processes."""
    scheduler = start(
        "distributed.cli.dask_scheduler", *LOOPBACK, "--port=0", "--scheduler-file", file
    )
    address = json.loads(until(lambda: file.exists() and file.read_text()))["address"]
    for _ in range(workers):
        start("distributed.cli.dask_worker", address, *LOOPBACK, "--nthreads=1", "--no-nanny")
    return scheduler, address


def test_a_lost_scheduler_gets_one_message(folder, start, tmp_path):
    scheduler, address = cluster(start, tmp_path / "scheduler.json", 1)
    folder.fault(1, "hang once")
    with ThreadPoolExecutor(1) as pool:
        runs = pool.submit(simulate, folder.study, runner={"address": address})
        hanging(folder, 1)
        scheduler.kill()
        with pytest.raises(InputError, match="scheduler was lost"):
            runs.result(180)


def test_a_killed_worker_loses_no_run(folder, start, tmp_path):
    _, address = cluster(start, tmp_path / "scheduler.json", 2)
    folder.rows(6)
    folder.fault(3, "hang once")
    with ThreadPoolExecutor(1) as pool:
        runs = pool.submit(simulate, folder.study, runner={"address": address, "retries": 0})
        run = hanging(folder, 3)
        psutil.Process(run).parent().kill()
        assert set(runs.result()["status"]) <= {"made", "kept"}
    assert folder.called() == [1, 2, 3, 3, 4, 5, 6]
    assert_complete(folder, 6)
    until(lambda: all(gone(pid) for _, pid in folder.calls()))


@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGKILL", -9)])
def test_the_same_command_resumes(folder, start, tmp_path, name, status):
    folder.rows(5)
    folder.fault(3, "hang once")
    command = start("torchcal", "simulate", f"study={folder.study}", "runner.workers=1")
    run = hanging(folder, 3)
    sockets = psutil.Process(command.pid).net_connections()
    assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}
    command.send_signal(getattr(signal, name))
    assert command.wait(180) == status
    until(lambda: gone(run))
    assert "Traceback" not in (tmp_path / "printed.txt").read_text()
    simulate(folder.study, runner={"workers": 1})
    assert folder.called() == [1, 2, 3, 3, 4, 5]
    assert_complete(folder, 5)


def test_two_commands_at_once_share_the_work(folder):
    folder.rows(8)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: simulate(folder.study, runner={"workers": 1}), range(2)))
    assert folder.called() == list(range(1, 9))
    assert_complete(folder, 8)


@pytest.mark.parametrize("key", ["runner.workers=0", "runner.timeout=-1", "runner.address=x://y"])
def test_bad_runner_keys_are_named(folder, cli, key):
    assert key.partition("=")[0] in cli("simulate", f"study={folder.study}", key, status=2)
