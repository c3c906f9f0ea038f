from dataclasses import replace

import numpy as np
import pytest

from tests.formats.observations.samples import GRID, UTM, degrees, image, on_map
from torchcal import Extent, Grid, InputError, Measured, Mesh, TorchcalWarning, read
from torchcal.core.observing import place
from torchcal.formats import text

GAP = np.nan


def rows(codes):
    return np.tile(codes, (4, 1))


@pytest.mark.parametrize(
    ("codes", "file", "keys", "expected"),
    [
        ([0, 1, -1, 1, 0], {}, {}, [0, 1, GAP, 1, 0]),
        ([0, 1, 255, 1, -9999], {}, {}, [0, 1, GAP, 1, GAP]),
        ([0, 1, 250, 251, 255], {"nodata": 255}, {}, [0, 1, GAP, GAP, GAP]),
        ([0, 1, 2, 252, 253], {}, {}, [0, 1, 1, GAP, GAP]),
        ([0, 1, 3, 0, 0], {"name": "Water classification (WTR)"}, {}, [0, 1, 1, 0, 0]),
        ([0, 1, 2, 3, 255], {"name": "MCDWD"}, {}, [0, 1, 1, 1, GAP]),
        ([0, 1, 2, 2, 1], {}, {"wet": 2, "dry": [1]}, [GAP, 0, 1, 1, 0]),
        ([0, 1, 2, 2, 255], {}, {"wet": [1, 2]}, [0, 1, 1, 1, GAP]),
        ([0, 1, 1, 1, 0], {}, {"wet": [0]}, [1, 0, 0, 0, 1]),
        ([0, 255, 0, 0, 0], {}, {"dry": [0]}, [0, 1, 0, 0, 0]),
        ([0, 1, 1, 0, 0], {"nodata": 0}, {"dry": [0]}, [0, 1, 1, 0, 0]),
        ([9, 1, 1, 9, 9], {"nodata": 9}, {"dry": "nodata"}, [0, 1, 1, 0, 0]),
        ([-9999, 1, 1, 1, 1], {}, {"dry": -9999}, [0, 1, 1, 1, 1]),
    ],
)
def test_classes(saved, codes, file, keys, expected):
    seen = on_map(saved(image(rows(codes), **file)), **keys)
    assert isinstance(seen, Extent)
    np.testing.assert_array_equal(seen.field.values, rows(expected))


@pytest.mark.parametrize(
    ("codes", "file", "keys", "message"),
    [
        ([0, 1, 2, 2, 1], {}, {}, r"wet=\[1,2\] dry=\[0\]"),
        ([0, 1, 2, 2, 1], {}, {"kind": "extent"}, "it holds 0, 1, 2"),
        ([0, 1, 2, 9, 1], {}, {"wet": [1]}, "also has the classes 0, 2, 9"),
        ([0, 1, 2, 9, 1], {}, {"wet": [1], "dry": [0, 1]}, "1 is listed as both"),
        ([0, 1, 2, 9, 1], {}, {"wet": "blue"}, "list of pixel values"),
        ([0, 1, 11, 12, 13], {"name": "DSWx confidence"}, {}, "no water layer"),
    ],
)
def test_unclear_classes_are_refused(saved, codes, file, keys, message):
    with pytest.raises(InputError, match=message):
        on_map(saved(image(rows(codes), **file)), **keys)


def test_maps_of_whole_numbers_stay_maps(saved):
    assert isinstance(on_map(saved(image(rows([0, 1, -1, 1, 0]))), kind="map"), Measured)
    assert isinstance(on_map(saved(image(rows([0, 12, 250, 251, 40]))), units="cm"), Measured)


WIDE = Grid.north_up(300, 300, west=496_000, north=4_505_000, cell=30, crs=UTM)
WEST, NORTH = degrees([[496_000, 4_505_000]])[0]


@pytest.mark.parametrize(
    "support",
    [GRID, replace(GRID, transform=(80, 60, 5e5, 60, -80, 45e5)), Mesh(GRID.points, GRID.areas)],
)
@pytest.mark.parametrize(
    "grid", [WIDE, Grid.north_up(300, 300, west=WEST, north=NORTH, cell=3e-4, crs="EPSG:4326")]
)
def test_only_the_window_is_read_and_it_gives_the_same_readings(saved, monkeypatch, support, grid):
    support = replace(support, crs=UTM)
    values = np.random.default_rng(0).integers(0, 2, grid.shape)
    path = saved(image(values, grid, tiled=True, blockxsize=16, blockysize=16))
    whole = place(Extent(read(path)), support)
    monkeypatch.setattr(text, "MAX_VALUES", 2000)
    part = place(on_map(path, support), support)
    np.testing.assert_array_equal(part.values, whole.values)
    np.testing.assert_allclose(part.matrix.toarray(), whole.matrix.toarray())


def test_a_window_is_coded_as_its_whole_image_is(saved):
    values = np.zeros(WIDE.shape)
    values[:9], values[:, 140] = 1, 255
    with pytest.warns(TorchcalWarning, match="no wet pixel"):
        seen = on_map(saved(image(values, WIDE)), kind="extent")
    assert np.isnan(seen.field.values).any()
    with pytest.raises(InputError, match="does not overlap"):
        on_map(saved(image(values, WIDE)), replace(GRID, transform=(1, 0, 4e5, 0, -1, 45e5)))


def test_reference_images(data):
    support = read(data / "selinsgrove/dem10.asc").support
    names = ("agencies/extent_undeclared_gap.tif", "selinsgrove/observations/extent_1.tif")
    np.testing.assert_array_equal(*(on_map(data / name, support).field.values for name in names))
    (opera,) = (data / "agencies").glob("OPERA*")
    tile = Grid.north_up(3660, 3660, west=699_960, north=1_900_020, cell=30, crs="EPSG:32648")
    assert "1093557 wet, 6746660 without data" in on_map(opera, tile).describe()
