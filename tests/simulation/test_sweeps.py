"""Hydra's launchers, each with its jobs in processes of their own."""

import subprocess
import sys

import numpy as np
import pytest

from torchcal.core.parameters import ParameterSpace
from torchcal.formats.tables import read_table
from torchcal.simulation.designs import nested_designs

LAUNCHERS = {
    "joblib": ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"],
    "submitit": ["hydra/launcher=submitit_local"],
}


def sweep(folder, launcher, *keys):
    pytest.importorskip(f"hydra_plugins.hydra_{launcher}_launcher")
    for name in "ab":
        level = f"{{name: x, design: {name}.csv, outputs: '{name}/{{run}}.npy'}}"
        (folder / f"{name}.yaml").write_text(f"parameters: {{n: [0, 1]}}\nlevels: [{level}]\n")
    command = [sys.executable, "-m", "torchcal", "design", "--multirun", *LAUNCHERS[launcher]]
    return subprocess.run([*command, *keys], cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_each_job_writes_its_own_folder(tmp_path, launcher):
    done = sweep(tmp_path, launcher, "study=a.yaml,b.yaml", "runs=4", "out=sweep")
    assert done.returncode == 0, done.stderr
    (expected,) = nested_designs(ParameterSpace.of({"n": (0, 1)}), [4])
    for job in ("0-study-a", "1-study-b"):
        np.testing.assert_array_equal(
            read_table(tmp_path / "sweep" / job / "added.csv")[["n"]], expected
        )


def test_a_bad_job_is_named_and_does_not_stop_the_others(tmp_path):
    done = sweep(tmp_path, "joblib", "study=lost.yaml,b.yaml", "out=sweep")
    assert done.returncode == 2
    assert "lost.yaml does not exist" in done.stderr
    assert "Traceback" not in done.stderr
    assert (tmp_path / "sweep/1-study-b/added.csv").exists()
