"""A flood study that needs no data: the built-in valley at two cell sizes."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchcal.core.errors import InputError
from torchcal.core.fields import Field
from torchcal.core.parameters import ParameterSpace
from torchcal.core.progress import task, tracked
from torchcal.core.study import Level, Output, Study
from torchcal.core.workers import cores
from torchcal.formats.atomic import write_text
from torchcal.formats.text import FilePath
from torchcal.simulation.designs.filling import nested_designs
from torchcal.simulation.valley import flood, valley

CELL_SIZES = {"coarse": 75.0, "fine": 25.0}
RANGES = {
    "channel_roughness": (0.025, 0.06),
    "floodplain_roughness": (0.03, 0.12),
    "width_factor": (0.85, 1.15),
    "bed_offset": (-0.4, 0.4),
}
TRUTH = {
    "channel_roughness": 0.037,
    "floodplain_roughness": 0.068,
    "width_factor": 1.04,
    "bed_offset": 0.1,
}
NOISE = 0.03
_OUTPUT = Output("depth", "m", lower=0.0)
_STUDY = """\
# An imaginary valley. Copy this folder and put in your own parameters, runs and terrain.
parameters:
{ranges}output: {{name: depth, units: m, lower: 0}}
levels:  # cheapest first; the last one is emulated
"""
_LEVEL = """\
  - name: {name}
    design: design_{name}.csv
    outputs: {name}/run_{{run}}.tif
    terrain: terrain_{name}.tif
    runs: {runs}  # for 'torchcal design'
    cost: {cost:g}  # of one run, in any unit
    simulator: {{builtin: flood, options: {{cell_size: {size:g}}}}}  # for 'torchcal simulate'
"""


def flood_space(parameters: int = 2) -> ParameterSpace:
    """The two roughnesses; with four parameters also the errors of river width and bed."""
    if parameters not in (2, 4):
        raise InputError(f"The flood example has 2 or 4 parameters, not {parameters}.")
    return ParameterSpace.of(dict(list(RANGES.items())[:parameters]))


def flood_field(
    settings: Mapping[str, float], *, level: str = "fine", discharge: float | None = None
) -> Field:
    """The peak depth of one run, for the example's event or one that peaks at `discharge`."""
    arguments: dict[str, Any] = dict(settings)
    return flood(cell_size=CELL_SIZES[level], discharge=discharge, **arguments)


def flood_level(level: str, design: pd.DataFrame) -> Level:
    """The level `coarse` or `fine`, run in memory at each row of `design`."""
    with ThreadPoolExecutor(cores()) as pool:
        runs = pool.map(partial(flood_field, level=level), design.to_dict("records"))
        fields = list(tracked(f"Simulating {len(design)} {level} runs", runs, len(design)))
    return Level(level, design, fields)


def flood_study(parameters: int = 2, *, fine: int = 30, coarse: int = 120, seed: int = 0) -> Study:
    """The study in memory, on nested Latin hypercubes. With `coarse=0` it has one level."""
    space = flood_space(parameters)
    designs = nested_designs(space, [coarse, fine], seed=seed)
    levels = [
        flood_level(name, space.table(design))
        for name, design in zip(CELL_SIZES, designs, strict=True)
        if len(design)
    ]
    return Study(space, levels, output=_OUTPUT, source="the flood example")


def observed(field: Field, *, noise: float = NOISE, seed: int = 0) -> Field:
    """A depth map as if measured: normal errors of sd `noise` on wet cells, cut at zero."""
    errors = np.random.default_rng(seed).normal(0, noise, field.values.shape)
    values = np.where(field.values > 0, np.maximum(field.values + errors, 0), 0.0)
    return replace(field, values=values, source="the example's observation")


@dataclass(frozen=True)
class FloodExample:
    """The example on disk: its `study` file, an `observation`, and the `truth` behind that."""

    study: Path
    observation: Path
    truth: dict[str, float]


def write_flood_study(
    folder: FilePath, parameters: int = 2, *, fine: int = 30, coarse: int = 120, seed: int = 0
) -> FloodExample:
    """Design and simulate the study in an ordinary folder, with a noisy map to calibrate on."""
    from torchcal.formats.rasters.geotiff import write_geotiff
    from torchcal.simulation.designs.tables import design
    from torchcal.simulation.ensemble import failures, simulate

    folder, space = Path(folder), flood_space(parameters)
    truth = {name: TRUTH[name] for name in space.names}
    ranges = "".join(f"  {p.name}: {{low: {p.low}, high: {p.high}}}\n" for p in space)
    text = _STUDY.format(ranges=ranges)
    for (name, size), runs in zip(CELL_SIZES.items(), (coarse, fine), strict=True):
        if runs:
            cost = (CELL_SIZES["coarse"] / size) ** 3
            text += _LEVEL.format(name=name, size=size, runs=runs, cost=cost)
            place = valley(size)
            write_geotiff(folder / f"terrain_{name}.tif", place.terrain, place.grid, units="m")
    example = FloodExample(folder / "study.yaml", folder / "observation.tif", truth)
    write_text(example.study, text)
    with task("Simulating the observed flood"):  # which also compiles the solver, once for all
        seen = observed(flood_field(truth), seed=seed + 1)
    grid = valley(CELL_SIZES["fine"]).grid
    write_geotiff(example.observation, seen.values, grid, name="depth", units="m")
    design(example.study, seed=seed)
    table = simulate(example.study)
    if (table["status"] == "failed").any():
        raise InputError(failures(table))
    return example
