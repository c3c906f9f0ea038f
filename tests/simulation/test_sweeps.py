"""Hydra's launchers, each with its jobs in processes of their own."""

import subprocess
import sys

import numpy as np
import pytest

from torchcal.core.parameters import ParameterSpace
from torchcal.formats.tables.sheets import read_table
from torchcal.simulation.designs.filling import nested_designs

# Each study's run ends only once the other's has begun.
MODEL = """\
import pathlib, time
HOME = pathlib.Path(__file__).parent

def run(n, name):
    (HOME / f"{name}.begun").touch()
    while len(list(HOME.glob("*.begun"))) < 2:
        time.sleep(0.05)
    return n
"""
STUDY = """\
parameters: {n: [0, 1]}
levels:
  - name: only
    design: NAME.csv
    outputs: NAME/{run}.npy
    simulator: {python: 'model.py:run', options: {name: NAME}}
"""


def sweep(folder, launcher, *arguments):
    pytest.importorskip(f"hydra_plugins.hydra_{launcher}_launcher")
    (folder / "model.py").write_text(MODEL)
    for name in "ab":
        (folder / f"{name}.yaml").write_text(STUDY.replace("NAME", name))
    command = [sys.executable, "-m", "torchcal", *arguments, "--multirun", "out=sweep"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_joblib_runs_jobs_at_once_and_names_the_bad_one(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text("run,n\n1,0.5\n")
    keys = ["study=lost.yaml,a.yaml,b.yaml", "runner.timeout=180", "runner.retries=0"]
    launcher = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    done = sweep(tmp_path, "joblib", "simulate", *keys, *launcher)
    assert done.returncode == 2
    assert "lost.yaml does not exist" in done.stderr
    assert "Traceback" not in done.stderr
    for job in ("1-study-a", "2-study-b"):
        assert read_table(tmp_path / "sweep" / job / "runs.csv")["status"].tolist() == ["made"]


def test_submitit_jobs_write_their_own_folders(tmp_path):
    keys = ["study=a.yaml,b.yaml", "runs=4", "hydra/launcher=submitit_local"]
    done = sweep(tmp_path, "submitit", "design", *keys)
    assert done.returncode == 0, done.stderr
    (expected,) = nested_designs(ParameterSpace.of({"n": (0, 1)}), [4])
    for job in ("0-study-a", "1-study-b"):
        added = read_table(tmp_path / "sweep" / job / "added.csv")
        np.testing.assert_array_equal(added[["n"]], expected)
