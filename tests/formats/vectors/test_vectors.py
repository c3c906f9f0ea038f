import json
import sqlite3
import zipfile
from contextlib import closing
from dataclasses import replace

import numpy as np
import pyogrio
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from tests.formats.observations.samples import (
    FLOOD,
    GRID,
    UTM,
    WET,
    cells,
    degrees,
    image,
    in_time,
    on_map,
    write_vectors,
)
from torchcal import Extent, Grid, InputError, Mesh, read
from torchcal.core.crs import same_crs
from torchcal.formats.vectors.contours import write_outlines

SUFFIXES = [".shp", ".zip", ".gpkg", ".geojson", ".kml", ".kmz"]
TOP = np.where(np.arange(4)[:, None] < 2, WET, np.nan)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_polygons_are_an_extent(tmp_path, suffix):
    path = write_vectors(tmp_path / f"crue é{suffix}", FLOOD, layer="crue")
    area = write_vectors(tmp_path / f"seen{suffix}", [cells((0, 1), (0, 4))])
    seen = on_map(path, error_rate=0.1)
    assert (type(seen), seen.error_rate) == (Extent, 0.1)
    np.testing.assert_array_equal(seen.field.values, WET)
    np.testing.assert_array_equal(on_map(path, area=area).field.values, TOP)
    mesh = Mesh(GRID.points, GRID.areas, crs=UTM)
    np.testing.assert_array_equal(on_map(path, mesh).field.values, WET.ravel())


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_points_are_marks(tmp_path, suffix):
    columns = {"name": ["Mühle", "B"], "depth_ft": [5.0, 0.0], "sd": [0.1, np.nan]}
    marks = on_map(write_vectors(tmp_path / f"a{suffix}", shapely.points(GRID.points[:2]), columns))
    np.testing.assert_allclose(marks.points, degrees(GRID.points[:2]), atol=1e-7, rtol=0)
    np.testing.assert_allclose([marks.values, marks.sd], [[1.524, 0], [0.03048, np.nan]])
    assert (marks.labels[0], marks.is_dry.tolist()) == ("Mühle (feature 1)", [False, True])


def kml(body):
    return f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>'


def placemark(inner="", position="{},{},0"):
    where = position.format(*degrees(GRID.points[:1])[0])
    return f"<Placemark>{inner}<Point><coordinates>{where}</coordinates></Point></Placemark>"


@pytest.mark.parametrize(
    "inner",
    [
        '<ExtendedData><Data name="Depth (cm)"><value>150</value></Data></ExtendedData>',
        "<description><![CDATA[<tr>\n<td>depth</td> <td>1,5</td></tr>]]></description>",
    ],
)
def test_attributes_of_placemarks(saved, inner):
    assert on_map(saved(kml(placemark(inner)).encode("utf-16"))).values.tolist() == [1.5]


def test_a_shapefile_in_capitals_without_a_crs_or_attributes(tmp_path):
    write_vectors(tmp_path / "a.shp", FLOOD, crs=UTM)
    for suffix in (".shp", ".shx"):
        (tmp_path / f"a{suffix}").rename(tmp_path / f"B{suffix.upper()}")
    np.testing.assert_array_equal(on_map(tmp_path / "B.SHP").field.values, WET)
    (tmp_path / "B.SHX").unlink()
    with pytest.raises(InputError, match=r"lacks its \.shx"):
        on_map(tmp_path / "B.SHP")


def test_overlapping_and_twisted_polygons(tmp_path):
    (w, s, e, n) = cells((0, 0), (3, 4)).bounds
    bow_tie = shapely.Polygon([(w, s), (e, n), (e, s), (w, n)])
    seen = on_map(write_vectors(tmp_path / "a.gpkg", [*FLOOD, *FLOOD, bow_tie], crs=UTM))
    np.testing.assert_array_equal(seen.field.values, [[1] * 5, *WET[1:]])


@pytest.mark.parametrize("suffix", [".zip", ".gpkg"])
def test_a_package_gives_its_own_area(tmp_path, suffix):
    path, kinds = tmp_path / f"a{suffix}", {"event_type": ["5-Flood", "6-Mass Movement"]}
    write_vectors(path, [FLOOD[0], cells((0, 0), (3, 3))], kinds, layer="E_observedEventA_v1")
    write_vectors(path, [cells((0, 1), (0, 4))], layer="E_areaOfInterestA_v1")
    write_vectors(path, [cells((1, 1), (4, 4))], layer="E_notAnalysedA_v1")
    write_vectors(path, [cells((0, 0), (4, 4))], layer="E_builtUpA_v1")
    expected = TOP.copy()
    expected[1, 4] = np.nan
    np.testing.assert_array_equal(on_map(path).field.values, expected)
    assert np.nansum(on_map(path, layer="e_builtupa_v1").field.values) == 1


def test_layers_and_classes_must_be_chosen(tmp_path):
    path = write_vectors(tmp_path / "a.gpkg", FLOOD[:1], layer="north")
    write_vectors(path, FLOOD[1:], layer="south")
    with pytest.raises(InputError, match="several layers: north, south"):
        on_map(path)
    np.testing.assert_array_equal(on_map(path, layer=["north", "south"]).field.values, WET)
    path = write_vectors(tmp_path / "b.shp", [*FLOOD, cells((0, 3), (3, 3))], {"DN": [1, 1, 0]})
    with pytest.raises(InputError, match=r"where=\{DN:\[1\]\}"):
        on_map(path)
    np.testing.assert_array_equal(on_map(path, where={"dn": 1}).field.values, WET)


def test_an_area_limits_an_image_too(tmp_path, saved):
    area = write_vectors(tmp_path / "a.geojson", [cells((0, 1), (0, 4))])
    np.testing.assert_array_equal(on_map(saved(image(WET)), area=area).field.values, TOP)


def test_outlines_that_cannot_be_used(tmp_path):
    path = write_vectors(tmp_path / "a.gpkg", FLOOD)
    far = write_vectors(tmp_path / "b.gpkg", [cells((90, 91), (0, 1))])
    line = write_vectors(tmp_path / "c.gpkg", [FLOOD[1].boundary])
    for attempt, message in [
        (lambda: on_map(far), "does not overlap"),
        (lambda: on_map(path, area=far), "no polygon that overlaps"),
        (lambda: on_map(path, replace(GRID, crs=None)), "Add 'crs' to the study"),
        (lambda: on_map(path, kind="map"), "cannot be used as map"),
        (lambda: on_map(line), "feature 1 is not one point or a polygon"),
        (lambda: in_time(path), "cannot be used as a flood's outline"),
        (lambda: read(path), "read only as observed"),
    ]:
        with pytest.raises(InputError, match=message):
            attempt()


def test_no_file_leads_to_another(tmp_path, saved):
    other = write_vectors(tmp_path / "other.kml", FLOOD)
    vrt = (
        f'<OGRVRTDataSource><OGRVRTLayer name="other"><SrcDataSource>{other}</SrcDataSource>'
        "</OGRVRTLayer></OGRVRTDataSource>"
    )
    linked = {"features": [], "crs": {"properties": {"name": str(other)}}}
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("../a.gpkg", vrt)
    paths = [
        tmp_path / "a.zip",
        *(saved(vrt, f"b{suffix}") for suffix in (".vrt", ".shp", ".gpkg", ".kml")),
        saved(kml(vrt), "c.kml"),
        saved(kml(f"<NetworkLink><Link><href>{other}</href></Link></NetworkLink>"), "d.kml"),
        saved(f'<!DOCTYPE kml [<!ENTITY e SYSTEM "{other}">]>{kml("&e;")}', "e.kml"),
        saved(json.dumps(linked), "f.json"),
    ]
    for path in paths:
        with pytest.raises(InputError):
            on_map(path)
        with pytest.raises(InputError):
            on_map(other, area=path)
    assert not (tmp_path.parent / "a.gpkg").exists()


def test_views_in_a_geopackage_are_never_run(tmp_path):
    path = write_vectors(tmp_path / "a.gpkg", FLOOD, layer="a")
    with closing(sqlite3.connect(path)) as database:
        database.executescript(
            "CREATE VIEW flood AS SELECT * FROM a LIMIT 1;"
            "INSERT INTO gpkg_contents (table_name, data_type) VALUES ('flood', 'features')"
        )
    before = path.read_bytes()
    np.testing.assert_array_equal(on_map(path).field.values, WET)
    assert path.read_bytes() == before


@given(st.integers(0, 999), st.booleans(), st.booleans())
def test_written_outlines_hold_the_likely_cells(tmp_path_factory, seed, meshed, rotated):
    grid = replace(GRID, transform=(80, 60, 5e5, 60, -80, 45e5)) if rotated else GRID
    support = Mesh(GRID.points, GRID.areas, crs=UTM) if meshed else grid
    chances = np.random.default_rng(seed).choice([0, 0.05, 0.6, 1, np.nan], (2, *support.shape))
    path = tmp_path_factory.mktemp("outline") / "outline.gpkg"
    write_outlines(path, support, [1.0, 0.1], chances)
    about, _, shapes, (thresholds, levels) = pyogrio.raw.read(path)
    assert same_crs(about["crs"], UTM)
    assert list(thresholds) == sorted(thresholds)
    assert len(shapes) == sum((each >= p).any() for each in chances for p in (0.05, 0.5, 0.95))
    for shape, threshold, level in zip(shapely.from_wkb(shapes), thresholds, levels, strict=True):
        expected = chances[int(threshold < 1)].ravel() >= level
        assert shape.is_valid
        assert shape.area == pytest.approx(1e4 * expected.sum())
        np.testing.assert_array_equal(shapely.contains_xy(shape, *support.points.T), expected)


def test_no_flood_and_no_crs_give_an_empty_layer(tmp_path):
    write_outlines(tmp_path / "a.gpkg", Grid(2, 2), [0.1], np.zeros((1, 2, 2)))
    assert pyogrio.read_info(tmp_path / "a.gpkg")["features"] == 0


def test_reference_outlines_agree(data):
    grid = Grid.north_up(200, 450, west=281_000, north=5_097_000, cell=100, crs="EPSG:32633")
    shapefile, kmz = (
        on_map(next((data / "agencies").glob(f"EMSR*.{suffix}")), grid).field.values
        for suffix in ("shp", "kmz")
    )
    np.testing.assert_array_equal(shapefile, kmz)
    assert shapefile.sum() / 100 == pytest.approx(5.26, rel=0.05)  # km2, from their own degrees
