import gzip
import struct

import numpy as np
import pytest
import rasterio
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from torchcal.core.crs import crs_name
from torchcal.core.errors import InputError
from torchcal.core.supports import Grid, Mesh, Scalar, TimeAxis
from torchcal.formats.outputs import read
from torchcal.formats.rasters.ascii_grid import write_ascii_grid
from torchcal.formats.rasters.geotiff import write_geotiff
from torchcal.formats.rasters.netcdf import write_netcdf
from torchcal.formats.tables.series import read_rows
from torchcal.formats.tables.sheets import read_sheet

HEADER = "ncols 3\nnrows 2\nxllcorner 100\nyllcorner 200\ncellsize 10\nNODATA_value -9999\n"
ASCII = HEADER + "0 1.25 -9999\n2.5 0 4\n"
VALUES = np.array([[0, 1.25, np.nan], [2.5, 0, 4]])
GRID = Grid.north_up(2, 3, west=100, north=220, cell=10)
UTM = Grid(2, 3, GRID.transform, "EPSG:32618")
ROTATED = Grid(2, 3, (8, 6, 100, 6, -8, 220), "EPSG:32618")
BINARY = struct.pack("<iidddd6d", 3, 2, 100, 200, 10, -9999, 0, 1.25, -9999, 2.5, 0, 4)


def check(field, support=GRID, values=VALUES):
    assert field.support.matches(support)
    assert crs_name(field.support.crs) == crs_name(support.crs)
    np.testing.assert_allclose(field.values, values, rtol=1e-6)


GRIDS = {
    "plain": ASCII,
    "gzip": gzip.compress(ASCII.encode(), mtime=0),
    "crlf": ASCII.replace("\n", "\r\n"),
    "capitals and tabs": ASCII.upper().replace(" ", "\t"),
    "byte-order mark": ASCII.encode("utf-8-sig"),
    "utf-16": ASCII.encode("utf-16"),
    "centre": ASCII.replace("corner 100", "center 105").replace("corner 200", "center 205"),
    "nan nodata": ASCII.replace("-9999", "nan"),
    "float32 nodata": ASCII.replace("e -9999", "e -3.40282e+38").replace("-9999", "-3.4028235e38"),
    "default nodata": ASCII.replace("NODATA_value -9999\n", ""),
    "decimal commas": ASCII.replace(".", ","),
    "wrapped": HEADER + "0 1.25\n-9999 2.5 0\n4",
    "dx and dy": ASCII.replace("cellsize 10", "dx 10\ndy 10"),
    "binary": BINARY,
}


@pytest.mark.parametrize("form", GRIDS)
def test_grids_in_every_form(saved, form):
    check(read(saved(GRIDS[form])))


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (ASCII.replace("2.5", "-nan"), "row 2, column 1.*not a finite"),
        (ASCII.replace("1.25", "inf"), "row 1, column 2.*not a finite"),
        (ASCII.replace("1.25", "-1.#IND"), "row 1, column 2.*not a finite"),
        (ASCII[:-5], "truncated.*row 2 of 2"),
        (HEADER, "truncated"),
        (ASCII + "1 2 3\n", "9 values"),
        (ASCII.replace("ncols 3\nnrows 2", "ncols 2\nnrows 3"), "wrong way round"),
        (ASCII.replace("cellsize 10\n", ""), "lacks cellsize"),
        (ASCII.replace("nrows 2", "nrows 2000000000"), "limit"),
        (gzip.compress(ASCII.encode(), mtime=0)[:-12], "truncated"),
        (BINARY[:-8], "truncated"),
        (b"II*\0" + bytes(30), "damaged"),
        (b"\x89HDF\r\n\x1a\n" + bytes(30), "damaged"),
        (b"", "empty"),
    ],
)
def test_broken_files_are_named(saved, contents, message):
    with pytest.raises(InputError, match=rf"run\.dat.*{message}"):
        read(saved(contents))


def test_arcinfo_projection_file(saved):
    saved("Projection UTM\nZone 18\nDatum WGS84\nSpheroid WGS84\nUnits METERS\n", "run.prj")
    check(read(saved(ASCII)), UTM)
    saved("nonsense", "run.prj")
    with pytest.raises(InputError, match=r"run\.prj holds no coordinate system"):
        read(saved(ASCII))


@given(arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-900, 900)))
def test_ascii_round_trip(tmp_path_factory, values):
    grid = Grid.north_up(*values.shape, west=0.1, north=7.7, cell=2.5, crs="EPSG:32618")
    path = tmp_path_factory.mktemp("grids") / "a.asc"
    write_ascii_grid(path, values, grid)
    assert read(path).support.matches(grid)
    np.testing.assert_allclose(read(path).values, values, atol=5.1e-7)


@pytest.mark.parametrize("name", ["a.asc", "a.tif", "a.nc"])
def test_gdal_places_what_is_written(tmp_path, name):
    path = tmp_path / name
    if name == "a.nc":
        write_netcdf(path, xr.Dataset({"depth": (UTM.dims, VALUES)}, UTM.coords()), UTM)
    else:
        (write_geotiff if name == "a.tif" else write_ascii_grid)(path, VALUES, UTM)
    if name == "a.asc":
        path.with_suffix(".prj").write_text(rasterio.CRS.from_epsg(32618).to_wkt())
    with rasterio.open(path) as raster:
        assert raster.crs.to_epsg() == 32618
        assert tuple(raster.bounds) == (100, 200, 130, 220)
        np.testing.assert_array_equal(raster.read(1, masked=True).filled(np.nan), VALUES)
    check(read(path), UTM)


@pytest.mark.parametrize(
    "support",
    [
        ROTATED,
        Mesh(np.arange(12.0).reshape(6, 2) ** 2, np.arange(1.0, 7), crs="EPSG:32618"),
        TimeAxis(np.datetime64("2011-09-01") + np.arange(6)),
    ],
)
def test_netcdf_round_trip(tmp_path, support):
    values = VALUES.reshape(support.shape)
    dataset = xr.Dataset({"depth": (support.dims, values)}, support.coords())
    write_netcdf(tmp_path / "a.nc", dataset, support)
    check(read(tmp_path / "a.nc"), support, values)
    np.testing.assert_allclose(read(tmp_path / "a.nc").support.areas, support.areas)


def test_geotiff_scale_offset_feet_and_rotation(tmp_path):
    profile = {"width": 3, "height": 2, "count": 1, "dtype": "int16", "nodata": -1}
    place = {"crs": ROTATED.crs, "transform": rasterio.Affine(*ROTATED.transform)}
    with rasterio.open(tmp_path / "a.dat", "w", driver="GTiff", **profile, **place) as raster:
        raster.write(np.nan_to_num(VALUES * 100, nan=-1).astype("int16"), 1)
        raster.scales, raster.offsets, raster.units = (0.01,), (1,), ("feet",)
    check(read(tmp_path / "a.dat"), ROTATED, (VALUES + 1) * 0.3048)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf_is_put_north_up_time_first_and_in_metres(tmp_path, form):
    dates = np.array(["2011-09-01", "2011-09-02"], dtype="datetime64[ns]")
    depth = xr.DataArray(
        [VALUES, 2 * VALUES], {"time": dates, **GRID.coords()}, attrs={"units": "ft"}
    )
    depth = depth.sortby("y").transpose("x", "time", "y")
    path = tmp_path / "a.nc"
    xr.Dataset({"depth": depth, "speed": depth * 3}).to_netcdf(path, format=form)
    field = read(path, variable="Depth")
    check(field, values=np.array([VALUES, 2 * VALUES]) * 0.3048)
    np.testing.assert_array_equal(field.times.times, dates)
    with pytest.raises(InputError, match=r"depth, speed.*'variable'"):
        read(path)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="truncated"):
        read(path, variable="speed")


def test_numpy_files(tmp_path):
    np.save(tmp_path / "a.npy", VALUES)
    check(read(tmp_path / "a.npy"), Grid(2, 3))
    np.savez(tmp_path / "a.npz", peak=3.0, flow=[1, 2, 4])
    check(read(tmp_path / "a.npz", variable="flow"), TimeAxis(np.arange(3)), [1, 2, 4])
    check(read(tmp_path / "a.npz", variable="peak"), Scalar(), 3)
    np.save(tmp_path / "b.npy", np.array([{}], dtype=object))
    with pytest.raises(InputError, match="pickled"):
        read(tmp_path / "b.npy")


@pytest.mark.parametrize(
    ("text", "times", "values"),
    [
        ("1.5\n2\n3\n", [0, 1, 2], [1.5, 2, 3]),
        ("NA\n2\n3\n", [0, 1, 2], [np.nan, 2, 3]),
        ('q\n1.5\n""\n\n3\n', [0, 1, 2], [1.5, np.nan, 3]),
        ("1.5 2 3\n", [0, 1, 2], [1.5, 2, 3]),
        ("0 1.5\n60 2\n120 3\n", [0, 60, 120], [1.5, 2, 3]),
        ("Time,Q (cfs)\n5,2\n0,1\n", [0, 5], [0.3048**3, 2 * 0.3048**3]),
        (
            "2011-09-01,\n2011-09-02,2\n2011-09-03,3",
            ["2011-09-01", "2011-09-02", "2011-09-03"],
            [np.nan, 2, 3],
        ),
        (
            "Date;Time;q\n01.09.2011;06:00;1,5\n01.09.2011;07:00;2\n",
            ["2011-09-01T06", "2011-09-01T07"],
            [1.5, 2],
        ),
        ("year,month,day,q\n2011,9,1,1.5\n2011,9,2,2\n", ["2011-09-01", "2011-09-02"], [1.5, 2]),
        (
            "# USGS\n#\nagency_cd\tsite_no\tdatetime\t1_00060\t1_00060_cd\n5s\t15s\t20d\t14n\t10s\n"
            "USGS\t01554000\t2011-09-01\t7\tA\nUSGS\t01554000\t2011-09-02\t8\tA\n",
            ["2011-09-01", "2011-09-02"],
            [7 * 0.3048**3, 8 * 0.3048**3],
        ),
    ],
)
def test_text_series(saved, text, times, values):
    check(read(saved(text)), TimeAxis(np.array(times)), values)


def test_text_number(saved):
    check(read(saved(" 4.25\n")), Scalar(), 4.25)


def test_snapshots_stack_in_natural_order_and_a_missing_one_is_named(saved, tmp_path):
    for step in range(8, 13):
        saved(ASCII.replace("1.25", str(step)), f"[a]-{step}.wd")
    field = read(tmp_path / "[a]-*.wd")
    np.testing.assert_array_equal(field.values[:, 0, 1], [8, 9, 10, 11, 12])
    (tmp_path / "[a]-10.wd").unlink()
    with pytest.raises(InputError, match="lacks snapshot 10"):
        read(tmp_path / "[a]-*.wd")
    saved(ASCII, "[a]-9.elev")
    with pytest.raises(InputError, match="not one numbered series"):
        read(tmp_path / "[a]-*")


def test_one_snapshot(saved, tmp_path):
    saved(ASCII, "a-0.wd")
    check(read(tmp_path / "a-*.wd"), values=VALUES[None])


@pytest.mark.parametrize(
    "text",
    [
        "1.5 2 3\n4 NA 6\n",
        "run,0,1,2\n1,1.5,2,3\n2,4,,6\n",
        ",0,1,2\n0,1.5,2,3\n1,4,,6\n",
        "0,1,2\n1.5,2,3\n4,,6\n",
        "t2,t1,t0,name\n3,2,1.5,a\n6,,4,b\n",
        "day_1,day_2,day_3\n1.5,2,3\n4,,6\n",
        "id,2011-09-01,2011-09-02,2011-09-03\n7,1.5,2,3\n8,4,,6\n",
    ],
)
def test_series_by_row(saved, text):
    np.testing.assert_array_equal(
        read_rows(read_sheet(saved(text))).values, [[1.5, 2, 3], [4, np.nan, 6]]
    )


@pytest.mark.parametrize("text", ["1.5\n2\n3\n", "1.5,2,3\n", "step,q\n0,1.5\n1,2\n2,3\n"])
def test_one_series_may_lie_either_way(saved, text):
    np.testing.assert_array_equal(read(saved(text)).values, [1.5, 2, 3])


def test_real_run_agrees_with_gdal(data):
    path = data / "selinsgrove/50m/Run_1.max.gz"
    with rasterio.MemoryFile(gzip.decompress(path.read_bytes())) as file, file.open() as raster:
        check(read(path), Grid(*raster.shape, tuple(raster.transform)), raster.read(1))
