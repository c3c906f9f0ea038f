"""The test function of Bhatnagar, Chang, Kim and Wang: a series with one smooth peak."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from numpy.typing import ArrayLike

from torchcal.core.parameters import ParameterSpace
from torchcal.core.study import Level, Study
from torchcal.core.supports import TimeAxis
from torchcal.formats.atomic import result_folder
from torchcal.formats.tables.sheets import write_table
from torchcal.inversion.noise import correlation_root
from torchcal.simulation.designs.filling import nested_designs

POSITIONS = np.linspace(-2, 2, 480)
TIMES = TimeAxis(np.arange(1, len(POSITIONS) + 1))
SPACE = ParameterSpace.of({"height": (0, 1), "centre": (0, 1), "width": (0, 1)})
TRUTH = {"height": 0.6, "centre": 0.35, "width": 0.3}
# The paper's `model.noise`.
NOISE = {"nugget_sd": [0.0001, 0.0015], "sill_sd": [0.001, 0.05], "range": [10, 300]}


def bump(settings: ArrayLike) -> np.ndarray:
    """Series `(..., 480)` at `(..., 3)` settings: height, centre and width."""
    height, centre, width = np.moveaxis(np.asarray(settings, dtype=float)[..., None], -2, 0)
    peak = (height + 0.3) / np.sqrt(2 * np.pi * (width + 0.1))
    return 0.3 + peak * np.exp(-((POSITIONS - centre + 0.5) ** 2) / (width + 0.1))


def bump_study(runs: int = 200, *, seed: int = 0) -> Study:
    """The study in memory, on a maximin Latin hypercube."""
    (design,) = nested_designs(SPACE, [runs], seed=seed)
    level = Level("runs", design, bump(design), support=TIMES)
    return Study(SPACE, [level], source="the bump example")


def observed(settings: np.ndarray, *, sill_sd: float = 0.045, seed: int = 0) -> np.ndarray:
    """Series `(cases, 480)` with the error of the paper's test cases, up to this `sill_sd`."""
    random, series = np.random.default_rng(seed), bump(settings)
    for row in series:
        nugget, sill = np.sqrt(random.uniform([0.0005**2, 0.005**2], [0.001**2, sill_sd**2]))
        root = correlation_root(TIMES.points, random.uniform(50, 250))
        row += sill * root @ random.standard_normal(root.shape[1])
        row += random.normal(0, nugget, len(row))
    return series


def write_bump_example(folder: str | os.PathLike[str], seed: int = 0) -> Path:
    """Write a study of 200 runs, and `observed.csv` from `TRUTH`; return the study file."""
    study = bump_study(seed=seed)
    description = {
        "parameters": {p.name: {"low": p.low, "high": p.high} for p in SPACE},
        "output": {"name": "response", "start": 1, "step": 1},
        "levels": [{"name": "runs", "design": "design.csv", "outputs": "runs.csv"}],
    }
    (series,) = observed(np.array([list(TRUTH.values())]), seed=seed)
    times = TIMES.times.astype(int)
    with result_folder(folder) as staging:
        text = yaml.safe_dump(description, sort_keys=False, default_flow_style=None)
        (staging / "study.yaml").write_text(text, encoding="utf-8")
        write_table(study.fine.design, staging / "design.csv")
        np.savetxt(staging / "runs.csv", study.fine.matrix(), "%.10g", ",")
        write_table(pd.DataFrame({"time": times, "response": series}), staging / "observed.csv")
    return Path(folder) / "study.yaml"
