"""Flood events in the built-in valley at two cell sizes, written as a study that needs no data."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from torchcal.core.progress import tracked
from torchcal.core.workers import cores
from torchcal.formats.atomic import result_folder
from torchcal.formats.rasters.geotiff import write_geotiff
from torchcal.formats.rasters.netcdf import write_netcdf
from torchcal.formats.tables.sheets import write_table
from torchcal.simulation.valley import flood, valley

UNSEEN_COARSE, UNSEEN_FINE = "coarse/unseen.nc", "fine/unseen.nc"
_CELL_SIZES = {"coarse": 100.0, "fine": 25.0}
_SECONDS, _SNAPSHOTS, _BASE_FLOW = 21_600, 37, 50.0
_PEAKS = (220.0, 400.0, 650.0)
# Each shape's waves: the time of the crest and the width, as shares of the event, and the height.
_SHAPES = {
    "early": [(0.25, 0.1, 1.0)],
    "late": [(0.55, 0.13, 1.0)],
    "long": [(0.3, 0.12, 1.0), (0.5, 0.12, 1.0)],
    "double": [(0.22, 0.07, 1.0), (0.6, 0.1, 0.7)],
    "building": [(0.25, 0.08, 0.55), (0.58, 0.08, 1.0)],
}
_UNSEEN = ([(0.38, 0.11, 1.0), (0.68, 0.07, 0.4)], 500.0)
_STUDY = """\
output: {name: depth, units: m, lower: 0}
levels:
  - name: coarse
    design: events.csv
    outputs: coarse/{event}.nc
    terrain: coarse/terrain.tif
  - name: fine
    design: events.csv
    outputs: fine/{event}.nc
    terrain: fine/terrain.tif
"""


def write_events_example(folder: str | os.PathLike[str], seed: int = 0) -> Path:
    """Simulate 15 events, three sizes of five shapes, and return their `study.yaml`.

    One more event, which the study does not list, is at `UNSEEN_COARSE` and `UNSEEN_FINE`.
    """
    rng = np.random.default_rng(seed)
    events = {
        f"{shape}{number}": (waves, peak * rng.uniform(0.85, 1.15))
        for shape, waves in _SHAPES.items()
        for number, peak in enumerate(_PEAKS, start=1)
    }
    design = pd.DataFrame({"event": list(events), "group": [name[:-1] for name in events]})
    events["unseen"] = _UNSEEN
    jobs = [(level, name) for level in _CELL_SIZES for name in events]

    def simulate(job: tuple[str, str]) -> xr.Dataset:
        inflow = _inflow(*events[job[1]])
        field = flood(cell_size=_CELL_SIZES[job[0]], hydrograph=inflow, snapshots=_SNAPSHOTS)
        depth = (("time", *field.support.dims), field.values.astype("f4"), {"units": "m"})
        times = ("time", np.linspace(0, _SECONDS, _SNAPSHOTS), {"units": "s"})
        return xr.Dataset({"depth": depth}, {"time": times} | field.support.coords())

    with result_folder(folder) as staging:
        for level, size in _CELL_SIZES.items():
            place = valley(size)
            write_geotiff(staging / level / "terrain.tif", place.terrain, place.grid, units="m")
        pool = ThreadPoolExecutor(cores())
        try:
            datasets = pool.map(simulate, jobs)
            for level, name in tracked(f"Simulating {len(events)} events", jobs):
                grid = valley(_CELL_SIZES[level]).grid
                write_netcdf(staging / level / f"{name}.nc", next(datasets), grid)
        finally:
            pool.shutdown(cancel_futures=True)
        write_table(design, staging / "events.csv")
        (staging / "study.yaml").write_text(_STUDY, encoding="utf-8")
    return Path(folder) / "study.yaml"


def _inflow(waves: list[tuple[float, float, float]], peak: float) -> np.ndarray:
    """`(points, 2)`: seconds and m3/s."""
    share = np.linspace(0, 1, 181)
    wave = np.sum([top * np.exp(-(((share - at) / width) ** 2) / 2) for at, width, top in waves], 0)
    return np.column_stack([share * _SECONDS, _BASE_FLOW + (peak - _BASE_FLOW) * wave / wave.max()])
