"""A 2D local-inertial shallow-water solver with a sub-grid river channel.

Flow per unit width q across each cell face follows `dq/dt = -g h dlevel/dx - g n^2 q |q| / h^(7/3)`
(Bates, Horritt and Fewtrell 2010), with the friction taken implicitly. The river is a rectangular
channel cut into a chain of cells, which share their water level with it (Neal, Schumann and Bates
2012). Water enters at the head of the river and leaves over the last column at normal depth.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit

GRAVITY = 9.81
_COURANT = 0.6
# Slopes are taken from levels carried this share of a step ahead. That damps cell-sized waves and,
# unlike smoothing the flows, leaves steady flow as it is.
_DAMPING = 0.15
_THINNEST = 1e-6
_STEPS_PER_CHECK = 8

_compiled = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")


@dataclass(frozen=True, eq=False)
class Channel:
    """A river through `cells (river cells,)`: flat indices from its head down, each sharing a face
    with the next. `bed` is its elevation in each, and `length` how far it runs in one cell.
    """

    cells: np.ndarray
    bed: np.ndarray
    length: float
    width: float
    roughness: float


@dataclass(frozen=True, eq=False)
class Flood:
    """Water `levels (times, rows, columns)`, their `peak (rows, columns)` over every step, and the
    volumes that were there at first, `entered`, `left` and `remained`. Dry cells are at the ground.
    """

    levels: np.ndarray
    peak: np.ndarray
    initial: float
    entered: float
    left: float
    remained: float


def solve(
    ground: np.ndarray,
    cell_size: float,
    roughness: float,
    channel: Channel,
    *,
    inflow: np.ndarray,
    times: np.ndarray,
    outlet_slope: float,
) -> Flood:
    """Route `inflow (points, 2)`, seconds and m3/s, over `ground (rows, columns)` until `times`.

    The river starts at the normal depth of the first inflow, at most bank-full. An `outlet_slope`
    of zero closes the outlet and starts the river dry.
    """
    # One ring of high ground makes every row's faces a single loop without edge cases.
    padded = np.pad(np.asarray(ground, dtype=float), 1, constant_values=np.max(ground) + 1e4)
    stride, flat = padded.shape[1], padded.ravel()
    row, column = np.divmod(np.asarray(channel.cells, dtype=np.int64), ground.shape[1])
    cells = (row + 1) * stride + column + 1
    bed = np.minimum(channel.bed, flat[cells])
    clock, discharge = np.array(np.transpose(inflow), dtype=float, order="C")
    depth = 0.0
    if outlet_slope > 0:
        depth = (discharge[0] * channel.roughness / channel.width / outlet_slope**0.5) ** 0.6
    stored = np.minimum(depth, flat[cells] - bed) * channel.width * channel.length
    initial = float(stored.sum())
    sizes = (cell_size, roughness, channel.length, channel.width, channel.roughness, outlet_slope)
    levels, peak, volumes = _route(
        flat,
        stride,
        cells,
        bed,
        stored,
        np.array(sizes, dtype=float),
        clock,
        discharge,
        np.asarray(times, dtype=float),
    )
    return Flood(
        levels.reshape(-1, *padded.shape)[:, 1:-1, 1:-1],
        peak.reshape(padded.shape)[1:-1, 1:-1],
        initial,
        *volumes,
    )


@_compiled
def _flow(flow: float, depth: float, push: float, drag: float, fastest: float) -> float:
    """The next flow per unit width. `push` is g dt slope, and `drag` is 4 g dt n^2."""
    thick = max(depth, _THINNEST)
    # depth^(-1/3) to ten digits, by Newton's method from a guess made of the float's exponent:
    # unlike a call to pow, this lets the compiler work on several faces at once.
    bits = np.float32(thick).view(np.int32)
    root = np.float64(np.int32(1419967116.0 - bits / 3.0).view(np.float32))
    for _ in range(3):
        root *= (4.0 - thick * root * root * root) / 3.0
    free = flow + push * thick
    slowed = 2.0 * free / (1.0 + np.sqrt(1.0 + drag * abs(free) * root**7))
    most = fastest * max(depth, 0.0)
    return min(max(slowed, -most), most)


@_compiled
def _cross_faces(
    flows: np.ndarray,
    level: np.ndarray,
    ahead: np.ndarray,
    sill: np.ndarray,
    offset: int,
    rates: tuple[float, float, float],
) -> None:
    """Update the flow from every cell to the one `offset` further on."""
    push, drag, fastest = rates
    next_level, next_ahead = level[offset:], ahead[offset:]
    for cell in range(len(sill)):
        depth = max(level[cell], next_level[cell]) - sill[cell]
        fall = ahead[cell] - next_ahead[cell]
        flows[cell] = _flow(flows[cell], depth, push * fall, drag, fastest)


@_compiled
def _route(
    ground: np.ndarray,
    stride: int,
    cells: np.ndarray,
    bed: np.ndarray,
    stored: np.ndarray,
    sizes: np.ndarray,
    clock: np.ndarray,
    discharge: np.ndarray,
    times: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, tuple[float, float, float]]:
    """The time loop, on flat arrays. `stored` is the volume in each river cell."""
    size, roughness, length, width, river_roughness, slope = sizes
    count, reach = len(ground), len(cells)
    river_area = width * length
    full_area = max(river_area, size * size)
    covered = min(width, size)  # the part of a face that is river, not floodplain
    level, rise = ground.copy(), np.zeros(count)
    east, south = np.zeros(count), np.zeros(count)
    river = (stored / river_area) ** (5 / 3) * np.sqrt(slope) / river_roughness
    east_sill, south_sill = np.empty(count - 1), np.empty(count - stride)
    for cell in range(count - 1):
        east_sill[cell] = max(ground[cell], ground[cell + 1])
    for cell in range(count - stride):
        south_sill[cell] = max(ground[cell], ground[cell + stride])
    for link in range(reach):
        level[cells[link]] = bed[link] + stored[link] / river_area
    ahead, peak = level.copy(), level.copy()
    levels = np.empty((len(times), count))
    now = entered = left = longest = 0.0
    steps = knot = 0

    for shot in range(len(times)):
        while now < times[shot]:
            while knot < len(clock) - 2 and clock[knot + 1] < now:
                knot += 1
            if steps % _STEPS_PER_CHECK == 0:
                deepest = 0.5
                for cell in range(count):
                    deepest = max(deepest, level[cell] - ground[cell])
                for link in range(reach):
                    deepest = max(deepest, level[cells[link]] - bed[link])
                longest = _COURANT * min(size, length / 0.75) / np.sqrt(GRAVITY * deepest)
            steps += 1
            step = min(longest, times[shot] - now)
            pull = GRAVITY * step

            rates = (pull / size, 4 * pull * roughness**2, 0.5 * size / longest)
            _cross_faces(east, level, ahead, east_sill, 1, rates)
            _cross_faces(south, level, ahead, south_sill, stride, rates)
            for cell in range(2 * stride - 2, count - stride, stride):
                depth = max(level[cell] - ground[cell], 0.0)
                east[cell] = min(depth ** (5 / 3) * np.sqrt(slope) / roughness, rates[2] * depth)
                left += east[cell] * size * step
            inner, west, north = rise[stride:], east[stride - 1 :], south
            east_of, south_of = east[stride:], south[stride:]
            for cell in range(count - 2 * stride):
                net = west[cell] - east_of[cell] + north[cell] - south_of[cell]
                inner[cell] = net * step / size
            for cell in range(stride - 1, count, stride):
                rise[cell] = 0.0

            share = (now + step / 2 - clock[knot]) / (clock[knot + 1] - clock[knot])
            share = min(max(share, 0.0), 1.0)
            arriving = discharge[knot] + share * (discharge[knot + 1] - discharge[knot])
            entered += arriving * step
            drag, fastest = 4 * pull * river_roughness**2, length / longest
            for link in range(reach):
                cell = cells[link]
                if link + 1 < reach:
                    below = cells[link + 1]
                    fall = ahead[cell] - ahead[below]
                    depth = max(level[cell], level[below]) - max(bed[link], bed[link + 1])
                    river[link] = _flow(river[link], depth, pull * fall / length, drag, fastest)
                    face = (east if abs(below - cell) == 1 else south)[min(cell, below)]
                    leaving = width * river[link] - covered * (face if below > cell else -face)
                else:
                    depth = max(level[cell] - bed[link], 0.0)
                    normal = depth ** (5 / 3) * np.sqrt(slope) / river_roughness
                    leaving = width * min(normal, fastest * depth)
                    leaving -= covered * east[cell] if slope > 0 else 0.0
                    left += leaving * step
                stored[link] += rise[cell] * size * size + (arriving - leaving) * step
                above = stored[link] - (ground[cell] - bed[link]) * river_area
                new = ground[cell] + above / (full_area if above > 0 else river_area)
                rise[cell] = new - level[cell]
                arriving = leaving

            for cell in range(count):
                level[cell] += rise[cell]
                ahead[cell] = level[cell] + _DAMPING * rise[cell]
                peak[cell] = max(peak[cell], level[cell])
            now += step
        for cell in range(count):
            levels[shot, cell] = level[cell]

    remained = 0.0
    for cell in range(count):
        remained += (level[cell] - ground[cell]) * size * size
    for link in range(reach):
        remained += stored[link] - (level[cells[link]] - ground[cells[link]]) * size * size
    return levels, peak, (entered, left, remained)
