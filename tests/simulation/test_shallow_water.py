import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchcal.core.errors import InputError
from torchcal.simulation.shallow_water import Channel, solve
from torchcal.simulation.valley import RIVER_DEPTH, flood, valley


def straight_valley(discharge, width, rows=5):
    """A plane of slope 0.001 in 50 m cells, with a river 2 m deep, run until it is steady."""
    ground = np.tile(10 - 0.05 * np.arange(60), (rows, 1))
    cells = rows // 2 * 60 + np.arange(60)
    channel = Channel(cells, ground.flat[cells] - 2, 50, width, 0.03)
    inflow = np.array([[0, 1], [3000, discharge]])
    result = solve(ground, 50, 0.06, channel, inflow=inflow, times=[60_000], outlet_slope=0.001)
    return result.levels[0, rows // 2, 40] - channel.bed[40]


@pytest.mark.parametrize("width", [10, 50, 80])
def test_river_reaches_mannings_normal_depth(width):
    discharge = width * 1.5 ** (5 / 3) * 0.001**0.5 / 0.03
    assert straight_valley(discharge, width) == pytest.approx(1.5, abs=1e-4)


def test_river_and_floodplain_share_the_flow_as_a_compound_channel():
    discharge = (20 * 2.8 ** (5 / 3) / 0.03 + 230 * 0.8 ** (5 / 3) / 0.06) * 0.001**0.5
    assert straight_valley(discharge, 20) == pytest.approx(2.8, abs=1e-3)


@pytest.mark.parametrize("transposed", [False, True])
def test_wave_over_a_level_plane_converges_to_the_analytic_front(transposed):
    """At constant velocity u the depth is (7/3 n^2 u^2 (u t - x))^(3/7) (Hunter et al. 2005)."""

    def depth(behind):
        return (7 / 3 * 0.05**2 * 0.4**2 * np.maximum(behind, 0)) ** (3 / 7)

    errors = []
    for size in (40, 10):
        seconds, x = np.linspace(0, 4000, 2000), np.arange(size / 2, 2400, size)
        inflow = np.column_stack([seconds, 0.4 * depth(0.4 * seconds) * size])
        ground = np.zeros((len(x), 1) if transposed else (1, len(x)))
        inlet = Channel(np.array([0]), np.zeros(1), size, size, 0.05)
        result = solve(ground, size, 0.05, inlet, inflow=inflow, times=[4000], outlet_slope=0)
        errors.append(np.sqrt(np.mean((result.levels.ravel() - depth(1600 - x)) ** 2)))
    assert errors[1] < errors[0] < 0.05
    assert errors[1] < 0.02


@given(st.floats(0.02, 0.1), st.floats(10, 200), st.floats(20, 2000), st.sampled_from([0, 0.001]))
def test_water_is_neither_made_nor_lost(roughness, width, peak, slope):
    place = valley(150.0)
    bed = place.terrain.flat[place.river]
    channel = Channel(place.river, bed, place.river_step, width, roughness)
    inflow = np.array([[0, 10], [2000, peak], [6000, 10]])
    result = solve(
        place.ground, 150, 0.05, channel, inflow=inflow, times=[6000], outlet_slope=slope
    )
    level = result.levels[0]
    volume = (level - place.ground) * 150**2
    over = level.flat[place.river] - place.ground.flat[place.river]
    area = width * place.river_step
    volume.flat[place.river] = RIVER_DEPTH * area + over * np.where(
        over > 0, max(area, 150**2), area
    )
    assert result.entered == pytest.approx(3000 * (peak + 10), rel=1e-4)
    assert volume.sum() == pytest.approx(result.initial + result.entered - result.left, rel=1e-9)
    assert (result.left == 0) == (slope == 0)
    assert (level - place.terrain).min() > -0.01


@pytest.mark.parametrize(
    ("name", "start", "sign"),
    [
        ("channel_roughness", 0.025, 1),
        ("floodplain_roughness", 0.03, 1),
        ("width_factor", 0.85, -1),
        ("bed_offset", 0.3, 1),
        ("discharge", 600, 1),
    ],
)
def test_depth_changes_smoothly_and_the_right_way(name, start, sign):
    values = start * (1 + 0.003 * np.arange(4))
    maps = np.array([flood(cell_size=75, **{name: value}).values for value in values])
    steps = np.diff(maps[:, maps.min(axis=0) > 0.2], axis=0)
    assert sign * steps.mean() > 0
    assert np.median(abs(np.diff(steps, axis=0))) < 0.02 * abs(steps.mean())


def test_cell_sizes_agree_on_the_water_surface():
    coarse, fine = flood(cell_size=100), flood(cell_size=50)
    surfaces = [np.where(f.values > 0.2, f.values + f.terrain, np.nan) for f in (coarse, fine)]
    difference = surfaces[0] - surfaces[1].reshape(15, 2, 30, 2).mean(axis=(1, 3))
    assert np.isfinite(difference).sum() > 100
    assert np.nanmean(abs(difference)) < 0.05


def test_ponds_stay_wet_after_the_river_falls():
    event = [[0, 40], [4000, 700], [9000, 40], [30_000, 40]]
    series = flood(cell_size=75, hydrograph=event, snapshots=61)
    land = valley(75).terrain == valley(75).ground
    assert series.times.times[-1] == 30_000
    assert series.values[0][land].max() == 0
    assert series.values[-1][land].max() > 0.5
    assert (series.values[-1] > 0.05).sum() < 0.6 * (series.peak().values > 0.05).sum()
    peak = flood(cell_size=75, hydrograph=event).values
    np.testing.assert_allclose(series.peak().values, peak, atol=0.08)


@pytest.mark.parametrize(
    "options",
    [
        {"cell_size": 0},
        {"channel_roughness": float("nan")},
        {"bed_offset": 5},
        {"discharge": -1},
        {"snapshots": 1},
        {"hydrograph": [[10, 5], [0, 5]]},
        {"hydrograph": "wave"},
    ],
)
def test_impossible_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        flood(**options)
