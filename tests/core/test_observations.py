import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchcal
from torchcal import Field, Grid, InputError, Marks, Measured, Output, TimeAxis
from torchcal.core.observing import place
from torchcal.formats.observations.kinds import read_observations

GRID = Grid.north_up(2, 3, west=0, north=20, cell=10)
MAP = Field(np.arange(6) + 0.5, GRID, units="m")
SD = np.arange(1, 7) / 10
DEPTH = Output("depth", "m")


@pytest.mark.parametrize(
    ("sd", "expected"),
    [
        (None, [np.nan] * 6),
        (np.float32(0.5), [0.5] * 6),
        (SD, SD),
        (SD.reshape(2, 3).tolist(), SD),
        ([[0.1], [np.nan]], [0.1] * 3 + [np.nan] * 3),
        (Field(100 * SD, GRID, units="cm"), SD),
    ],
)
def test_an_error_for_each_reading(sd, expected):
    np.testing.assert_allclose(Measured(MAP, sd).sds, expected)
    (through_keys,) = read_observations(MAP, GRID, DEPTH, sd=sd)
    np.testing.assert_allclose(through_keys.sds, expected)


def test_a_peak_has_the_error_of_its_own_time():
    field = Field([[1, 5], [2, np.nan]], TimeAxis([0, 1]), times=[0, 1])
    assert Measured(field, [[0.1, 0.2], [0.3, 0]]).sds.tolist() == [0.3, 0.2]


@pytest.mark.parametrize(
    ("sd", "message"),
    [
        (SD[:4], r"its sd has \(4,\)"),
        (SD - 0.1, "above zero"),
        ("small", "no array of real numbers"),
        (Field(SD, Grid.north_up(2, 3, west=50, north=20, cell=10)), "same cells"),
    ],
)
def test_unusable_errors_are_refused(sd, message):
    with pytest.raises(InputError, match=message):
        Measured(MAP, sd)


def test_errors_follow_their_values_when_these_are_reordered_or_converted():
    south_up = xr.DataArray(MAP.values, GRID.coords(), ("y", "x"))[::-1]
    for sd in (south_up / 10, south_up.values / 10, south_up.values.ravel() / 10):
        (seen,) = read_observations(south_up, GRID, DEPTH, sd=sd)
        np.testing.assert_allclose(seen.sds, MAP.flat / 10)
    (seen,) = read_observations(south_up, GRID, DEPTH, sd=[[0.1], [0.2]])
    assert seen.sds.tolist() == [0.2] * 3 + [0.1] * 3
    table = pd.DataFrame({"time": [2, 0, 1], "depth_cm": [300.0, 100, 200]})
    (seen,) = read_observations(table, TimeAxis([0, 1, 2]), DEPTH, sd=[0.3, 0.1, 0.2])
    np.testing.assert_allclose([seen.field.values, seen.sds], [[1, 2, 3], [0.1, 0.2, 0.3]])


@pytest.mark.parametrize(("offset", "added"), [(0.25, 0.25), ("Infer", 0), (None, 0)])
def test_a_datum_offset_is_added_to_wet_readings(offset, added):
    ground = np.full(6, 100.0)
    marks = Marks(GRID.points[:2], [101, np.nan], "elevation", dry=[False, True])
    levels = {"file": [[101, 102, np.nan], [103, 104, 105]], "quantity": "elevation"}
    for given, support, expected in [
        (marks, GRID, [1 + added, 0]),
        ([[0, 1.5, 1.5], [0, 0, 0]], GRID, [0, 1.5 + added, 1.5 + added, 0, 0, 0]),
        (levels, GRID, np.arange(1, 6) + added),
        ([-1.0, 0, 1], TimeAxis([0, 1, 2]), np.arange(-1, 2) + added),
    ]:
        (seen,) = read_observations(given, support, DEPTH, terrain=ground, datum_offset=offset)
        np.testing.assert_allclose(place(seen, support, "depth", ground).values, expected)
        assert (seen.datum_offset == "infer") == (offset == "Infer")


@pytest.mark.parametrize("offset", ["guess", np.nan, True, [1, 2]])
def test_unusable_datum_offsets_are_refused(offset):
    with pytest.raises(InputError, match="number or infer"):
        Measured(MAP, datum_offset=offset)
    with pytest.raises(InputError, match="number or infer"):
        read_observations(MAP, GRID, DEPTH, datum_offset=offset)


@pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
def test_calibration_weighs_each_reading_by_its_error():
    slopes, design = np.linspace(1, 2, 40), np.linspace(0, 1, 15)[:, None]
    level = torchcal.Level("line", design, design * slopes)
    emulator = torchcal.train(torchcal.Study({"a": (0, 1)}, [level]))
    sd = np.tile([0.02, 0.5], 20)
    seen = 0.4 * slopes + np.random.default_rng(0).normal(0, sd)
    draws = torchcal.calibrate(emulator, seen, sd=sd, discrepancy="none").draws["a"]
    precision = np.sum((slopes / sd) ** 2)  # weighted least squares
    best, spread = np.sum(slopes * seen / sd**2) / precision, precision**-0.5
    assert float(draws.mean()) == pytest.approx(best, abs=0.3 * spread)
    assert float(draws.std()) == pytest.approx(spread, rel=0.25)
