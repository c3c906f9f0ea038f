"""Training and validation on real workers, all on the loopback address."""

import os
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import torchcal
from tests.simulation.runner.test_queues import queue  # noqa: F401
from tests.simulation.runner.test_runner import cluster, gone, start, until  # noqa: F401
from torchcal.core.errors import InputError, held_warnings, warn
from torchcal.core.workers import spread
from torchcal.simulation.runner.cluster import RunnerConfig, _outcome, connected
from torchcal.simulation.runner.remote import using_runner

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs sh and POSIX signals")

SUBMIT = """eval "exec $(tail -n 1 "$1")" > /dev/null 2>&1 &
    echo $! >> $HERE/jobs; echo Submitted batch job $!"""


def test_workers_read_reduce_and_validate_as_this_process_does(start, tmp_path, monkeypatch):  # noqa: F811
    _, address = cluster(start, tmp_path / "scheduler.json", 1)
    monkeypatch.chdir(tmp_path)  # where the workers are not
    a = np.linspace(0, 1, 9)
    Path("design.csv").write_text("run,a\n" + "".join(f"{i},{x}\n" for i, x in enumerate(a)))
    for row, x in enumerate(a):
        np.save(f"{row}.npy", np.sin(x + np.arange(40) / 9))
    level = "{name: only, design: design.csv, outputs: '{run}.npy'}"
    Path("study.yaml").write_text(f"parameters: {{a: [0, 1]}}\nlevels: [{level}]")
    keys = {"folds": 2, "truths": 1}
    here = torchcal.validate("study.yaml", **keys)

    read, load = [], np.load
    monkeypatch.setattr(np, "load", lambda *a, **k: read.append(a) or load(*a, **k))
    there = torchcal.validate("study.yaml", **keys, runner={"address": address})
    assert len(read) < len(a)
    np.testing.assert_allclose(there.runs, here.runs, rtol=1e-3)
    np.testing.assert_allclose(there.recovery.mean, here.recovery.mean, atol=1e-3)

    Path("5.npy").write_text("no array")
    with pytest.raises(InputError, match=r"5\.npy"):
        torchcal.train("study.yaml", runner={"address": address})
    config = RunnerConfig.of({"address": address})
    with using_runner(config, tmp_path), pytest.raises(InputError, match="cannot be sent"):
        list(spread(str, [threading.Lock()]))


def test_a_queues_job_starts_for_work_and_is_replaced_when_it_dies(folder, queue, tmp_path):  # noqa: F811
    config = RunnerConfig.of(queue("slurm", SUBMIT, "echo RUNNING None", "kill $1"))
    (flag := tmp_path / "die").touch()

    def work(item):
        if item == 3 and flag.exists():
            flag.unlink()
            os._exit(1)
        warn(f"item {item}")
        return os.getpid()

    with using_runner(config, tmp_path / "logs"), held_warnings() as said:
        assert not (tmp_path / "jobs").exists()
        processes = list(spread(work, range(6)))
    jobs = [int(number) for number in (tmp_path / "jobs").read_text().split()]
    assert len(jobs) == 2 and set(processes) <= set(jobs)
    assert said == [f"item {item}" for item in range(6)]
    until(lambda: all(map(gone, jobs)))


def test_a_queue_that_takes_no_job_stops_the_work(folder, queue, tmp_path):  # noqa: F811
    config = RunnerConfig.of(queue("slurm", "echo 'error: invalid partition' >&2; exit 1"))
    with using_runner(config, tmp_path), pytest.raises(InputError, match="invalid partition"):
        list(spread(str, range(2)))


def test_a_job_that_dies_with_a_finished_result_is_replaced(folder, queue, tmp_path):  # noqa: F811
    config = RunnerConfig.of(queue("slurm", SUBMIT, "echo RUNNING None", "kill $1"))
    (flag := tmp_path / "die").touch()

    class Fatal:
        def __reduce__(self):  # which the worker calls when the result is fetched
            if flag.exists():
                flag.unlink()
                os._exit(1)
            return str, ("fetched",)

    with using_runner(config, tmp_path / "logs"):
        assert list(spread(lambda _: Fatal(), [0])) == ["fetched"]
    assert len((tmp_path / "jobs").read_text().split()) == 2


def test_an_outcome_that_no_worker_can_give_counts_as_lost(tmp_path):
    with connected(RunnerConfig.of("local"), tmp_path, threads=1) as (client, _):
        assert _outcome(client.submit(int, workers="gone"), timeout=0.1) is None
