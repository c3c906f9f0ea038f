import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

from torchcal.core.crs import crs_name
from torchcal.core.errors import InputError, TorchcalWarning
from torchcal.core.parameters import Parameter
from torchcal.core.priors import Prior
from torchcal.core.supports import Grid, Scalar
from torchcal.formats.rasters.ascii_grid import write_ascii_grid
from torchcal.formats.rasters.geotiff import write_geotiff
from torchcal.formats.study.levels import read_study
from torchcal.formats.study.schema import read_study_file

GRID = Grid.north_up(2, 3, west=100, north=220, cell=10)
UTM = Grid(2, 3, GRID.transform, "EPSG:32618")
STUDY = """\
parameters:
  n: {low: 0, high: 0.5}
output: {name: depth, units: m, lower: 0}
levels:
  - name: fine
    design: design.csv
    outputs: runs/{run}.asc
"""
ROWS = STUDY.replace("runs/{run}.asc", "all")


@pytest.fixture
def study(tmp_path):
    """Write a study of four runs, each as deep as ten times its `n`."""
    (tmp_path / "design.csv").write_text("Run,N,note\n007,0.1,a\n2,0.2,b\n3,0.3,c\n4,0.4,d\n")
    for depth, run in enumerate(("007", "2", "3", "4"), 1):
        write_ascii_grid(tmp_path / f"runs/{run}.asc", np.full(6, depth), GRID)

    def write(text=STUDY, encoding="utf-8"):
        (tmp_path / "study.yaml").write_bytes(text.encode(encoding))
        return tmp_path / "study.yaml"

    return write


def check_aligned(loaded, depths=(1, 2, 3, 4)):
    np.testing.assert_allclose(loaded.fine.matrix()[:, 0], depths)
    np.testing.assert_allclose(loaded.inputs(loaded.fine)[:, 0] * 10, depths)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (STUDY, "utf-8"),
        (STUDY.replace("\n", "\r\n"), "utf-16"),
        ("# Süd\n" + STUDY, "cp1252"),
        (STUDY.replace("0.5", "0,5"), "utf-8-sig"),
        (STUDY.replace("0.5", "5e-1"), "utf-8"),
        (STUDY.replace("{low: 0, high: 0.5}", "[0, 0.5]"), "utf-8"),
        (STUDY.replace("  ", "\t").replace("runs/", "runs\\"), "utf-8"),
        (STUDY.replace("levels", "Levels").replace("low:", "LOW:"), "utf-8"),
    ],
)
def test_study_as_people_save_it(study, text, encoding):
    loaded = read_study(study(text, encoding))
    check_aligned(loaded)
    assert (loaded.space.low[0], loaded.space.high[0], loaded.output.lower) == (0, 0.5, 0)
    assert list(loaded.fine.design["note"]) == list("abcd")


def test_schema_needs_no_other_file(study):
    text = """\
version: 1
crs: 32618
parameters:
  on: {low: 1, high: 9, log: true, prior: {kind: LogNormal, mean: 1, sd: 2}}
output: {start: 2011-09-01, step: 6 h}
levels:
  - name: 010
    design: none.csv
    outputs: {run}/out.asc  # starts with a brace
    runs: 5
    simulator: {command: [a, 1], name: 3}
"""
    file = read_study_file(study(text))
    assert file.space.parameters == (Parameter("on", 1, 9, Prior("log-normal", 1, 2), log=True),)
    assert file.crs == "EPSG:32618"
    assert file.output.times(3).times[2] == np.datetime64("2011-09-01T12")
    level = file.levels[0]
    assert (level.name, level.outputs, level.runs) == ("010", "{run}/out.asc", 5)
    assert level.simulator["command"] == ["a", 1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("design:", "desing:", "Did you mean 'design'"),
        ("high: 0.5", "high: -1", "low below high"),
        ("high: 0.5", "high: 0.35", r"design\.csv, row 4: n = 0.4 is outside"),
        ("high: 0.5", "high: lots", r"parameters\.n\.high"),
        ("output:", "version: 99\noutput:", "newer than this torchcal"),
        ("output:", "parameters: {}\noutput:", "line 3.*'parameters' repeats"),
        ("output:", "crs: runs/2.asc\noutput:", "not a coordinate system"),
        ("lower: 0", "start: 2011-09-01, step: 1", "needs a step with its unit"),
        ("units: m", "units: !!python/name:os.getcwd", "not valid YAML"),
        ("{run}", "{run.__class__}", "needs one column named"),
        ("{run}", "{run", "not valid"),
        ("{run}", "{note:03d}", "row 1: note = 'a' does not fit"),
        ("{run}", "{n:.0f}", "rows 1 and 2 have different settings but the same output"),
        ("{run}", "2", "has 1 rows, but.*has 4"),
        ("design.csv", "nowhere.csv", r"nowhere\.csv.*does not exist"),
    ],
)
def test_mistakes_are_named(study, old, new, message):
    with pytest.raises(InputError, match=message):
        read_study(study(STUDY.replace(old, new)))


def test_aliases_cannot_multiply_without_bound(study):
    lines = [f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]" for i in range(1, 12)]
    with pytest.raises(InputError, match="more than 100,000 entries"):
        read_study_file(study("\n".join(["a0: &a0 [1]", *lines])))


def test_format_spec(study, tmp_path):
    for run in "234":
        (tmp_path / f"runs/{run}.asc").rename(tmp_path / f"runs/00{run}.asc")
    check_aligned(read_study(study(STUDY.replace("{run}", "{run:03d}"))))


def test_all_missing_runs_are_named_at_once(study, tmp_path):
    for run in "24":
        (tmp_path / f"runs/{run}.asc").unlink()
    with pytest.raises(InputError, match=r"(?s)2 of the 4.*2\.asc.*4\.asc.*skip_failed"):
        read_study(study())


@pytest.mark.parametrize("fault", ["missing", "cut", "nan", "gap", "moved"])
@pytest.mark.parametrize(("run", "left"), [("007", (2, 3, 4)), ("3", (1, 2, 4))])
def test_skipping_a_failed_run_keeps_the_rest_aligned(study, tmp_path, fault, run, left):
    path = tmp_path / f"runs/{run}.asc"
    text = path.read_text()
    faults = {
        "cut": text[:-20],
        "nan": text[:-7] + "-nan",
        "gap": text[:-7] + "-9999",
        "moved": text.replace("100.0", "500.0"),
    }
    path.write_text(faults[fault]) if fault in faults else path.unlink()
    with pytest.raises(InputError, match=rf"{run}\.asc"):
        read_study(study()).fine.matrix()
    with pytest.warns(TorchcalWarning, match=rf"{run}\.asc"):
        check_aligned(read_study(study(), skip_failed=True), left)


def test_other_levels_are_not_touched(study):
    text = STUDY + "  - {name: finer, design: none.csv, outputs: none}\n"
    check_aligned(read_study(study(text), levels=["fine"]))
    with pytest.raises(InputError, match="no level 'fin'"):
        read_study(study(text), levels=["fin"])


def test_terrain_places_numpy_runs(study, tmp_path):
    write_ascii_grid(tmp_path / "dem.asc", np.arange(6), UTM)
    (tmp_path / "dem.prj").write_text("EPSG:32618")
    with (tmp_path / "all").open("wb") as file:
        np.save(file, np.arange(1, 5)[:, None, None] * np.ones((2, 3)))
    loaded = read_study(study(ROWS + "    terrain: dem.asc\n"))
    check_aligned(loaded)
    assert loaded.fine.support.matches(UTM)
    assert crs_name(loaded.fine.support.crs) == "EPSG:32618"
    np.testing.assert_array_equal(loaded.fine.terrain, np.arange(6))


def test_terrain_elsewhere_or_in_another_crs(study, tmp_path):
    text = STUDY + "    terrain: dem.tif\n"
    write_geotiff(tmp_path / "dem.tif", np.ones(6), Grid.north_up(2, 3, west=0, north=9, cell=10))
    with pytest.raises(InputError, match=r"007\.asc.*terrain.*dem\.tif"):
        read_study(study(text))
    write_geotiff(tmp_path / "dem.tif", np.ones(6), UTM)
    with pytest.raises(InputError, match=r"dem\.tif is in EPSG:32618.*EPSG:27700"):
        read_study(study("crs: EPSG:27700\n" + text))


def test_elevations_are_not_taken_for_depths(study, tmp_path):
    for depth, run in enumerate(("007", "2", "3", "4"), 1):
        write_ascii_grid(tmp_path / f"{run}.mxe", np.r_[[50.0 + depth] * 5, np.nan], GRID)
    write_ascii_grid(tmp_path / "dem.asc", np.full(6, 50), GRID)
    text = STUDY.replace("runs/{run}.asc", "./{run}.mxe")
    with pytest.raises(InputError, match="holds water elevations"):
        read_study(study(text))
    text += "    terrain: dem.asc\n"
    np.testing.assert_array_equal(read_study(study(text)).fine.matrix()[1], [2] * 5 + [0])
    levels = read_study(study(text.replace("depth", "water level"))).fine.matrix()
    np.testing.assert_array_equal(levels[1], [52] * 5 + [50])


@pytest.mark.parametrize(
    "text", ["1 9\n2 9\n3 9\n4 9\n", "run,a,b\n4,4,9\n7,1,9\n9,0,0\n2,2,9\n3,3,9\n"]
)
def test_a_row_per_run_with_dates(study, tmp_path, text):
    (tmp_path / "all").write_text(text)
    loaded = read_study(study(ROWS.replace("lower: 0", "start: 2011-09-01, step: 1 day")))
    check_aligned(loaded)
    assert loaded.fine.support.times[1] == np.datetime64("2011-09-02")


def test_one_column_is_a_number_per_run(study, tmp_path):
    (tmp_path / "all").write_text("run,area,peak\n7,9,1\n2,9,2\n3,9,NA\n4,9,4\n")
    with pytest.warns(TorchcalWarning, match="row 3"):
        loaded = read_study(study(ROWS.replace("lower: 0", "variable: peak")), skip_failed=True)
    check_aligned(loaded, (1, 2, 4))
    assert isinstance(loaded.fine.support, Scalar)


def test_netcdf_runs_are_matched_by_label_and_converted(study, tmp_path):
    values = np.array([4, 3, 2, 1])[:, None, None] * np.full((2, 3), 100.0)
    coords = {"run": [4, 3, 2, 7], **GRID.coords()}
    xr.DataArray(values, coords, name="h", attrs={"units": "cm"}).to_netcdf(tmp_path / "all")
    check_aligned(read_study(study(ROWS)))


def test_a_run_does_not_load_scipy_nor_reading_torch(study):
    code = f"""if True:
        import sys, torchcal.simulation.runner.execution
        assert "scipy" not in sys.modules
        torchcal.read_study({str(study())!r})
        assert "torch" not in sys.modules"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("name", "runs", "shape"),
    [
        ("selinsgrove/study_50e200c.yaml", [200, 50], (288, 400)),
        ("selinsgrove/study_100e400c.yaml", [400, 100], (288, 400)),
        ("selinsgrove_events/study.yaml", [18, 18], (41, 96, 134)),
        ("frome/study.yaml", [40], (2922,)),
    ],
)
def test_reference_studies(data, name, runs, shape):
    loaded = read_study(data / name)
    assert [len(level) for level in loaded.levels] == runs
    assert loaded.fine.field(1).values.shape == shape
