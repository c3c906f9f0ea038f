import numpy as np
import pytest

from tests.formats.observations import samples
from torchcal import Grid
from torchcal.formats.rasters.geotiff import write_geotiff

STUDY = "parameters: {n: [1, 2]}\nlevels:\n- {name: a, design: d.csv, outputs: o.txt, runs: 5}\n"


@pytest.mark.parametrize(
    ("text", "facts"),
    [
        ("run;n\n1;0,5\n2;\n", ["2 rows x 2 columns", "column n: 0.5 to 0.5, mean 0.5, 1 missing"]),
        ("lat,lon,wse_ft\n40,-76,100\n", ["1 marks of elevation", "EPSG:4326", "30.48 to 30.48"]),
        ("x,y,height\n1,2,3\n", ["quantity=depth", "column height: 3"]),
        ("date,q\n2011-09-01,1\n2011-09-02,3\n", ["kind: series", "2011-09-02", "mean 2"]),
        ("1 2 3\n4 5 6\n", ["shape: 2 x 3", "range: 1 to 6"]),
        ("7.5", ["kind: number"]),
        (samples.RDB, ["USGS RDB", "m3/s (stored as ft3/s)", "2.8316847 to 35.396058", "00065"]),
        (STUDY, ["parameter n: 1 to 2, uniform", "5 runs, not designed yet"]),
    ],
)
def test_text_files(cli, tmp_path, text, facts):
    (tmp_path / "file").write_text(text)
    printed = " ".join(cli("inspect", "file").split())
    assert [fact for fact in facts if fact not in printed] == []


def test_raster_with_a_preview(cli, tmp_path):
    grid = Grid.north_up(1, 3, west=0, north=5, cell=5, crs="EPSG:32618")
    write_geotiff("a.tif", np.array([0, 10, np.nan]), grid, units="ft")
    printed = " ".join(cli("inspect", "a.tif", "out=seen").split())
    for fact in ("GeoTIFF", "EPSG:32618", "m (stored as ft)", "0 to 3.048", "1 of 3 cells"):
        assert fact in printed
    assert (tmp_path / "seen/preview.png").read_bytes().startswith(b"\x89PNG")
    assert "1 snapshots" in cli("inspect", "*.tif")


def test_classed_images_and_outlines(cli, tmp_path):
    (tmp_path / "a.tif").write_bytes(samples.image(np.tile([0, 1, 2, 252, 253], (4, 1))))
    assert "8 wet, 4 dry, 8 without data" in cli("inspect", "a.tif")
    assert "4 wet, 8 dry" in cli("inspect", "a.tif", "wet=1", "dry=[0,2]")
    samples.write_vectors(tmp_path / "a.gpkg", samples.FLOOD, {"class": ["deep water", "mud"]})
    printed = " ".join(cli("inspect", "a.gpkg").split())
    for fact in ("outline of 2 polygons", "0.090", "several values of class"):
        assert fact in printed
    assert "0.080" in cli("inspect", "a.gpkg", "where={class:'deep water'}", "out=seen")
    assert (tmp_path / "seen/preview.png").is_file()


def test_missing_file(cli):
    assert "nowhere.asc does not exist" in cli("inspect", "nowhere.asc", status=2)


def test_a_weak_design_is_named_with_its_repair(cli, tmp_path):
    study = STUDY.replace("{n: [1, 2]}", "{n: [1, 2], w: [0, 1]}")
    (tmp_path / "study.yaml").write_text(study)
    (tmp_path / "o.txt").write_text("1\n2\n3\n4\n5\n")
    for w, weak in (([0.5] * 5, True), ([0.3, 0.9, 0.1, 0.7, 0.5], False)):
        rows = (f"{1.1 + 0.2 * row:.1f},{value}\n" for row, value in enumerate(w))
        (tmp_path / "d.csv").write_text("n,w\n" + "".join(rows))
        printed = " ".join(cli("inspect", "study.yaml").split())
        assert ("w never varies" in printed, "extend=20" in printed) == (weak, weak)
