"""A tiny river beside a pond, which fills once the river tops its bank and never drains."""

import numpy as np
import pandas as pd
import xarray as xr

from torchcal.core.fields import Field
from torchcal.core.study import Level, Output, Study
from torchcal.core.supports import Grid, Mesh, TimeAxis
from torchcal.formats.presets import preset
from torchcal.formats.rasters.ascii_grid import write_ascii_grid
from torchcal.formats.rasters.netcdf import write_netcdf

GRIDS = {
    "coarse": Grid.north_up(2, 4, west=5e5, north=4e6, cell=30, crs="EPSG:32618"),
    "fine": Grid.north_up(6, 12, west=5e5, north=4e6, cell=10, crs="EPSG:32618"),
}
STEPS = 21
PEAKS = [1.0, 2.0, 3.0, 1.3, 2.3, 2.8, 1.6, 2.6, 3.1]
CRESTS = [0.3] * 3 + [0.45] * 3 + [0.55] * 3
DESIGN = pd.DataFrame({"event": [g + n for g in "ABC" for n in "123"], "group": sorted("ABC" * 3)})


def config(name="lsg", **changes):
    return preset("model", {"name": name, "components": 12, "inducing": 40, "steps": 8} | changes)


def ground(level):
    x, y = (GRIDS[level].points - (5e5, 4e6)).T
    return np.where(x < 90, x / 25 - y / 300, 0.5 - y / 100)


def in_pond(level):
    return GRIDS[level].points[:, 0] > 5e5 + 90


def event(level, peak, crest=0.4, steps=STEPS, support=None):
    """The coarse model runs too high and has no pond."""
    river = 0.4 + peak * np.exp(-(((np.linspace(0, 1, steps) - crest) / 0.15) ** 2))[:, None]
    if level == "coarse":
        surface = np.where(in_pond(level), 0, 1.2 * river)
    else:
        surface = np.where(in_pond(level), np.maximum.accumulate(river) - 1, river)
    depth, times = np.maximum(surface - ground(level), 0), TimeAxis(np.linspace(0, 20, steps))
    return Field(depth, support or GRIDS[level], times, terrain=ground(level), source=level)


def mesh(level):
    """The same cells, with unequal areas."""
    grid = GRIDS[level]
    return Mesh(grid.points, grid.areas * np.linspace(0.6, 1.8, grid.size), crs=grid.crs)


def study(change=lambda level, row, field: field, meshes=False, output=None):
    levels = []
    for level in GRIDS:
        support = mesh(level) if meshes else None
        runs = [event(level, *each, support=support) for each in zip(PEAKS, CRESTS, strict=True)]
        levels.append(Level(level, DESIGN, [change(level, *each) for each in enumerate(runs)]))
    return Study({}, levels, output=output or Output("depth", "m"))


def write_study(folder):
    """Coarse events as a file per snapshot, and fine ones as NetCDF."""
    for name, *shape in zip(DESIGN.event, PEAKS, CRESTS, strict=True):
        for step, depth in enumerate(event("coarse", *shape).values):
            write_ascii_grid(folder / f"coarse/{name}/{name}-{step:04}.wd", depth, GRIDS["coarse"])
        fine = event("fine", *shape)
        coords = fine.times.coords() | fine.support.coords()
        dataset = xr.Dataset({"depth": (("time", "y", "x"), fine.values)}, coords)
        write_netcdf(folder / f"fine/{name}.nc", dataset, fine.support)
    DESIGN.to_csv(folder / "events.csv", index=False)
    (folder / "study.yaml").write_text(
        "output: {name: depth, units: m, lower: 0}\n"
        "levels:\n"
        "  - {name: coarse, design: events.csv, outputs: 'coarse/{event}/{event}-*.wd'}\n"
        "  - {name: fine, design: events.csv, outputs: 'fine/{event}.nc'}\n"
    )
    return folder / "study.yaml"
