"""The built-in flood model: an imaginary river valley, 3 km by 1.5 km, at any cell size."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.special import expit

from torchcal.core.errors import InputError
from torchcal.core.fields import Field
from torchcal.core.supports import Grid, TimeAxis

LENGTH, BREADTH = 3000.0, 1500.0
RIVER_WIDTH, RIVER_DEPTH = 40.0, 2.4
PEAK_DISCHARGE = 400.0
_SLOPE = 0.0008
_WEST, _NORTH, _CRS = 500_000.0, 4_501_500.0, "EPSG:32618"
_SMALLEST_CELL, _LARGEST_CELL = 2.0, 300.0
_MOST_VALUES = 200_000_000
# Ponds and hummocks: x, y across the valley's axis, length, breadth and height, in metres.
_HOLLOWS = (
    (760, -330, 130, 60, -1.5),
    (1500, 400, 110, 60, -1.7),
    (2280, -390, 140, 55, -1.6),
    (1130, 260, 120, 70, 2.3),
    (1900, -230, 150, 70, 2.5),
    (2520, 270, 90, 60, 1.8),
)


@dataclass(frozen=True, eq=False)
class Valley:
    """The valley on a grid: `ground (rows, columns)`, the flat indices of the `river`'s cells,
    and the river's length per cell.
    """

    grid: Grid
    ground: np.ndarray
    river: np.ndarray
    river_step: float

    @property
    def terrain(self) -> np.ndarray:
        """The ground with the surveyed river bed cut in. Depths are measured from this."""
        terrain = self.ground.copy()
        terrain.flat[self.river] -= RIVER_DEPTH
        return terrain


@lru_cache(maxsize=8)
def valley(cell_size: float) -> Valley:
    """The same landscape for any cell size, each cell holding its mean elevation."""
    if not _SMALLEST_CELL <= cell_size <= _LARGEST_CELL:
        raise InputError(
            f"The flood model cannot use a cell_size of {cell_size:g}. "
            f"Give {_SMALLEST_CELL:g} to {_LARGEST_CELL:g} metres."
        )
    rows, columns = (int(np.ceil(side / cell_size - 1e-9)) for side in (BREADTH, LENGTH))
    parts = int(np.ceil(cell_size / 12.5))
    y, x = (np.mgrid[: rows * parts, : columns * parts] + 0.5) * cell_size / parts
    ground = _elevation(x, y).reshape(rows, parts, columns, parts).mean(axis=(1, 3))

    along = np.linspace(0, columns * cell_size, 40 * columns, endpoint=False)
    across = _river_line(along)
    river = _chain((across // cell_size).astype(int), (along // cell_size).astype(int), columns)
    ground.flat[river] = _valley_floor((river % columns + 0.5) * cell_size) + 0.3
    length = float(np.hypot(np.diff(along), np.diff(across)).sum())
    grid = Grid.north_up(rows, columns, west=_WEST, north=_NORTH, cell=cell_size, crs=_CRS)
    return Valley(grid, ground.round(3), river, length / len(river))


def flood(
    *,
    cell_size: float = 25.0,
    channel_roughness: float = 0.035,
    floodplain_roughness: float = 0.06,
    width_factor: float = 1.0,
    bed_offset: float = 0.0,
    discharge: float | None = None,
    hydrograph: ArrayLike | None = None,
    snapshots: int | None = None,
) -> Field:
    """Peak depth in metres, or depth at `snapshots` even times from the start to the end.

    Roughness is Manning's n. `width_factor` multiplies the river's width and `bed_offset` raises
    its bed. `hydrograph (points, 2)` is the inflow as seconds and m3/s, by default a three-hour
    flood; `discharge` scales it to that peak.
    """
    from torchcal.simulation.shallow_water import Channel, solve

    _check("channel_roughness", channel_roughness, 0.005, 1)
    _check("floodplain_roughness", floodplain_roughness, 0.005, 1)
    _check("width_factor", width_factor, 0.1, 5)
    _check("bed_offset", bed_offset, -10, RIVER_DEPTH)
    place, inflow = valley(cell_size), _inflow(hydrograph, discharge)
    times = inflow[-1:, 0]
    if snapshots is not None:
        _check("snapshots", snapshots, 2, _MOST_VALUES // place.grid.size)
        times = np.linspace(0, inflow[-1, 0], int(snapshots))
    terrain = place.terrain
    bed = terrain.flat[place.river] + bed_offset
    width = RIVER_WIDTH * width_factor
    channel = Channel(place.river, bed, place.river_step, width, channel_roughness)
    result = solve(
        place.ground,
        cell_size,
        floodplain_roughness,
        channel,
        inflow=inflow,
        times=times,
        outlet_slope=_SLOPE,
    )
    return Field(
        np.maximum((result.peak if snapshots is None else result.levels) - terrain, 0),
        place.grid,
        times=None if snapshots is None else TimeAxis(times),
        name="depth",
        units="m",
        terrain=terrain,
        source="the built-in flood model",
    )


def _check(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(
            f"The flood model cannot use {name} = {value:g}. Give {low:g} to {high:g}."
        )


def _inflow(hydrograph: ArrayLike | None, discharge: float | None) -> np.ndarray:
    if hydrograph is None:
        seconds = np.linspace(0, 10_800, 181)
        wave = (seconds / 5400 * np.exp(1 - seconds / 5400)) ** 3
        hydrograph = np.column_stack([seconds, PEAK_DISCHARGE * (0.15 + 0.85 * wave)])
    try:
        inflow = np.array(hydrograph, dtype=float)
    except (TypeError, ValueError):
        inflow = np.zeros(0)
    if not (
        inflow.shape[1:] == (2,)
        and len(inflow) > 1
        and (inflow >= 0).all()
        and (np.diff(inflow[:, 0]) > 0).all()
    ):
        raise InputError(
            "The flood model's hydrograph needs two or more pairs of [seconds, m3/s], "
            "with rising times and no negative number."
        )
    _check("the hydrograph's last second", inflow[-1, 0], 1, 1e7)
    _check("the hydrograph's peak", inflow[:, 1].max(), 1e-3, 10_000)
    if discharge is not None:
        _check("discharge", discharge, 1e-3, 10_000)
        inflow[:, 1] *= discharge / inflow[:, 1].max()
    return inflow


def _valley_floor(x: np.ndarray) -> np.ndarray:
    return 100 + _SLOPE * (LENGTH - x)


def _valley_axis(x: np.ndarray) -> np.ndarray:
    return BREADTH / 2 + 70 * np.sin(2 * np.pi * x / 3300 + 0.4)


def _opening(x: np.ndarray) -> np.ndarray:
    """From 0 in the gorges at both ends to 1 in the basin between them."""
    return expit((x - 380) / 130) * (1 - 0.65 * expit((x - 2720) / 120))


def _river_line(x: np.ndarray) -> np.ndarray:
    bends = 170 * np.sin(2 * np.pi * x / 800 + 2.2) + 45 * np.sin(2 * np.pi * x / 470)
    return _valley_axis(x) + _opening(x) * bends


def _elevation(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The ground at metres east and south of the north-west corner."""
    across = y - _valley_axis(x)
    scallops = 45 * np.sin(x / 170 + 2 * np.sign(across)) + 20 * np.sin(x / 73 - np.sign(across))
    beyond = abs(across) - (130 + _opening(x) * (230 + scallops))
    terraces = 0.8 * expit(beyond / 18) + 1.0 * expit((beyond - 130) / 18)
    hills = 2.6 * np.logaddexp(0, (beyond - 220) / 45)
    along = np.linspace(-200, LENGTH + 400, 1500)
    line = KDTree(np.column_stack([along, _river_line(along)]))
    distance = line.query(np.stack([x, y], axis=-1))[0]
    levees = 0.3 * np.exp(-((distance / 55) ** 2))
    scrolls = 0.16 * np.sin(distance / 19) * np.exp(-distance / 220)
    height = _valley_floor(x) + 0.0009 * abs(across) + terraces + hills + levees + scrolls
    for east, side, length, breadth, rise in _HOLLOWS:
        height += rise * np.exp(-(((x - east) / length) ** 2) - ((across - side) / breadth) ** 2)
    for wave in range(24):  # a texture of waves whose directions turn by the golden angle
        angle, reach = 2.39996 * wave, 110 * 0.93**wave
        phase = (x * np.cos(angle) + y * np.sin(angle)) / reach + wave**2
        height += 0.0007 * reach * (1 + 0.4 * hills) * np.sin(phase)
    return height


def _chain(rows: np.ndarray, columns: np.ndarray, stride: int) -> np.ndarray:
    """The cells along a line that runs east, each sharing a face with the next, none twice."""
    chain, row = [], int(rows[0])
    for column in range(stride):
        last = int(rows[columns == column][-1])
        way = 1 if last >= row else -1
        chain += [each * stride + column for each in range(row, last + way, way)]
        row = last
    return np.array(chain)
