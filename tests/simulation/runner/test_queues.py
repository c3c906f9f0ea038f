"""Stand-ins for Slurm's and PBS's commands. Their jobs are real workers on the loopback address."""

import math
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from tests.simulation.runner.test_runner import LOOPBACK, gone, hanging, until
from torchcal.core.errors import InputError, TorchcalWarning
from torchcal.formats.study.levels import read_study
from torchcal.simulation.ensemble import simulate
from torchcal.simulation.runner import allocations
from torchcal.simulation.runner.cluster import RunnerConfig, queue_cluster
from torchcal.simulation.runner.queues import Queue, walltime_seconds

pytest.importorskip("dask_jobqueue")
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs sh and POSIX signals")

JOB = {"scheduler_options": {"host": "127.0.0.1"}, "worker_extra_args": LOOPBACK}
COMMANDS = {"slurm": ("sbatch", "squeue", "scancel"), "pbs": ("qsub", "qstat", "qdel")}


@pytest.fixture
def queue(folder, tmp_path, monkeypatch):
    """Install the three commands, and no others, and give the runner that uses them."""
    (tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.setenv("LOGS", str(folder.path / "runs/records/jobs"))
    monkeypatch.setenv("HERE", str(tmp_path))
    monkeypatch.setattr(allocations, "_FIRST_PAUSE", 0.01)

    def install(kind, submit=None, ask=None, cancel=":", workers=1):
        for name, text in zip(COMMANDS[kind], (submit, ask, cancel), strict=True):
            if text is not None:
                (tmp_path / "bin" / name).write_text(f"#!/bin/sh\nPATH={os.defpath}\n{text}\n")
                (tmp_path / "bin" / name).chmod(0o755)
        return {"name": kind, "workers": workers, "retries": 0, "job": JOB}

    return install


DIES = 'echo x >> $HERE/jobs; echo "python: not found" > "$LOGS/{}"; echo 7.head'
QSTAT = "Job id  Name      User  Time Use S Queue\n---\n7.head  torchcal  me    00:00:01 C short"


@pytest.mark.parametrize(
    ("kind", "submit", "ask", "message"),
    [
        ("slurm", None, None, "sbatch is not on the PATH"),
        ("pbs", None, None, "qsub is not on the PATH"),
        ("slurm", "echo 'error: invalid partition 2' >&2; exit 1", None, "invalid partition 2"),
        ("pbs", "echo Hello", None, "did not take the job: Hello"),
        ("slurm", DIES.format("torchcal-7.err"), ":", "connected: python: not found"),
        ("slurm", DIES.format("torchcal-17.err"), "echo FAILED Launch", r"FAILED Launch\. See"),
        ("slurm", "echo 7", "echo Invalid job id specified >&2; exit 1", "it left no log"),
        ("slurm", "echo 7", "echo PENDING PartitionTimeLimit", "never start job 7: PENDING Part"),
        ("pbs", DIES.format("7.head.ER"), f"echo '{QSTAT}'", "python: not found"),
        ("pbs", DIES.format("7.head.ER"), "echo qstat: Unknown Job Id >&2; exit 153", "not found"),
    ],
)
def test_a_queue_that_makes_no_worker_stops_the_command(folder, queue, kind, submit, ask, message):
    with pytest.raises(InputError, match=message):
        simulate(folder.study, runner=queue(kind, submit, ask, workers=2))


def test_without_an_answer_from_the_queue_a_silent_log_tells(folder, queue, tmp_path, monkeypatch):
    monkeypatch.setattr(allocations, "_SECONDS_OF_SILENCE", 0.5)
    with pytest.warns(TorchcalWarning, match="squeue"), pytest.raises(InputError, match="python"):
        simulate(folder.study, runner=queue("slurm", DIES.format("torchcal-7.err")))
    assert (tmp_path / "jobs").read_text() == "x\n"


def test_a_run_that_outlasts_the_walltime_fails_alone(folder, queue, tmp_path):
    submit = """eval "exec $(tail -n 1 "$1")" > /dev/null 2>&1 &
        echo $! >> $HERE/jobs; echo Submitted batch job $!"""
    runner = queue("slurm", submit, "echo RUNNING None", "kill $1")

    def jobs():
        return [int(number) for number in (tmp_path / "jobs").read_text().split()]

    folder.fault(1, "hang once")
    folder.fault(2, "hang once")
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(simulate, folder.study, runner=runner)
        for row, words in ((1, "JOB CANCELLED DUE TO TIME LIMIT"), (2, "node failure")):
            run = hanging(folder, row)
            (folder.path / f"runs/records/jobs/torchcal-{jobs()[-1]}.err").write_text(words)
            for pid in (run, jobs()[-1]):
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGTERM)
        runs = future.result(180)
    assert list(runs["status"]) == ["failed", "made", "made"]
    assert folder.called() == [1, 2, 2, 3] and len(jobs()) == 3
    with pytest.raises(InputError, match="longer than the walltime of 01:00:00"):
        read_study(folder.study)
    until(lambda: all(map(gone, jobs())))


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("slurm", ["#SBATCH -p long", "#SBATCH -t 04:00:00", "#SBATCH --cpus-per-task=2"]),
        ("pbs", ["#PBS -q long", "#PBS -l walltime=04:00:00", "ncpus=2"]),
    ],
)
def test_job_scripts(queue, tmp_path, kind, lines):
    queue(kind, 'cp "$1" $HERE/script; echo 12')
    job = JOB | {"queue": "long", "walltime": "04:00:00", "cores": 2}
    with queue_cluster(RunnerConfig.of({"name": kind, "job": job}), tmp_path / "a b") as cluster:
        assert Queue(kind, cluster).submit("job1") == "12"
    script = (tmp_path / "script").read_text()
    assert all(line in script for line in [*lines, "--nthreads 2", f'-e "{tmp_path}/a b/'])


def test_walltimes():
    slurm = {"30": 1800, "30:05": 1805, "2:00:01": 7201, "1-2": 93_600, "1-0:30": 88_200}
    for text, seconds in (slurm | {"UNLIMITED": math.inf, "0": math.inf}).items():
        assert walltime_seconds(text, "slurm") == seconds
    assert walltime_seconds("30", "pbs") == 30
