"""A study of daily river flow that needs no data: land-use shares and two soil parameters."""

from pathlib import Path

import numpy as np
import pandas as pd

from torchcal.formats.atomic import write_text
from torchcal.formats.tables.sheets import write_table
from torchcal.formats.text import FilePath

TRUTH = {
    "woodland": 0.15,
    "arable": 0.3,
    "pasture": 0.43,
    "urban": 0.12,
    "bypass": 0.22,
    "near_surface": 0.35,
}
NOISE = 0.05  # of the gauge, as a share of the flow
OBSERVED = "observed.csv"
_STUDY = """\
# An imaginary catchment. Copy this folder and put in your own parameters and runs.
parameters:
  woodland: {low: 0, high: 1}
  arable: {low: 0, high: 1}
  pasture: {low: 0, high: 1}
  urban: {low: 0, high: 0.4}
  bypass: {low: 0.05, high: 0.4}  # share of infiltration that goes straight to the aquifer
  near_surface: {low: 0, high: 0.7}  # share of a day's surplus that is kept for the next
mixture: [woodland, arable, pasture, urban]  # shares that sum to one
output: {name: flow, units: m3/s, transform: log}
levels:
  - name: daily
    design: design.csv
    outputs: runs/run_{run}.csv
    runs: 60  # for 'torchcal design'
    simulator: {builtin: catchment}  # for 'torchcal simulate'
"""


def write_catchment_example(folder: FilePath, seed: int = 0) -> Path:
    """Design and simulate the study, write `OBSERVED` from `TRUTH`, and return the study file."""
    from torchcal.simulation.catchment import catchment
    from torchcal.simulation.designs.tables import design
    from torchcal.simulation.ensemble import simulate

    study = Path(folder) / "study.yaml"
    write_text(study, _STUDY)
    design(study, seed=seed)
    simulate(study)
    flow = catchment(**TRUTH)  # type: ignore[arg-type]
    gauged = flow.values * np.random.default_rng(seed).lognormal(0, NOISE, flow.values.shape)
    dates = np.datetime_as_string(flow.support.coords()["time"], unit="D")
    write_table(pd.DataFrame({"date": dates, "flow": gauged.round(3)}), study.parent / OBSERVED)
    return study
