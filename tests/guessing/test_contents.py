import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests.formats.hydraulic import maps
from tests.formats.hydraulic.plans import write_plan
from tests.guessing.test_pairing import checks
from torchcal.core.errors import InputError
from torchcal.core.supports import Grid
from torchcal.formats.rasters.geotiff import write_geotiff
from torchcal.formats.study.levels import read_study
from torchcal.guessing.draft import Draft
from torchcal.guessing.names import Quantity, quantity
from torchcal.guessing.parameters import roundest

GRID = Grid.north_up(4, 4, west=0, north=40, cell=10, crs="EPSG:27700")


def test_columns_are_sorted_into_parameters_and_others_and_all_are_named(site):
    share = np.linspace(0.03, 0.97, 24)
    columns = {
        "Q in (m3/s)": np.tile([100, 150, 200], 8),
        "layers": np.tile([1, 2, 3, 4], 6),
        "scheme": np.tile(["off", "Full: 2"], 12),
        "K": np.geomspace(1.1e-7, 0.9e-3, 24),
        "wood": share,
        "grass": 1 - share,
        "peak depth": share**3,
        "RMSE": share**2,
        "run time (s)": 50 * share,
        "status": np.tile(["ok", "slow"], 12),
        "gravity": 9.81,
        "row": range(24),
        "scenario": np.tile(["breach", "intact"], 12),
    }
    site.runs("{run}.asc", site.design(count=24, **columns))
    draft = site.paired()
    assert list(draft.parameters) == [
        "rough",
        "flow",
        "Q in",
        "layers",
        "scheme",
        "K",
        "wood",
        "grass",
    ]
    assert draft.parameters["Q in"] == {"low": 100, "high": 200}
    assert draft.parameters["layers"] == {"low": 1, "high": 4, "integer": True}
    assert draft.parameters["scheme"] == {"choices": ["Full: 2", "off"]}
    assert draft.parameters["K"] == {"low": 1e-7, "high": 1e-3, "log": True}
    assert draft.mixture == ["wood", "grass"]
    assert all(name in checks(draft) for name in list(columns)[-7:])
    assert list(site.paired(name="b.yaml", parameters="Rough").parameters) == ["rough"]


def test_a_column_that_follows_from_another_and_an_unreadable_design_are_named(site):
    double = 2 * site.design(None)["flow"]
    site.runs("{run}.asc", site.design(total=double))
    site.path("design_b.csv").write_text("run,a\n1,2\n2,3,4,5\n3,4\n")
    draft = site.paired()
    assert "total" in draft.checks["parameters"][-1]
    assert "taken as parameters" not in draft.checks["parameters"][-1]
    assert "design_b.csv, line 3" in checks(draft)


def test_a_gap_in_a_parameter_is_refused_with_its_line(site):
    site.runs("{run}.asc", site.design(count=4, flow=[1.5, 2.5, None, 4.5]))
    with pytest.raises(InputError, match=r"line 4: flow.*'parameters'"):
        site.init()


def test_a_coarse_design_may_lack_a_parameter_but_not_rename_it(site):
    site.runs("fine/{run}.asc", site.design("fine.csv"))
    site.runs("coarse/{run}.asc", site.design("coarse.csv", 20, flow=None), cell=20)
    assert site.paired().levels[0]["absent"] == ["flow"]
    site.design("coarse.csv", 20, flow=None, inflow=np.linspace(1, 2, 20))
    with pytest.raises(InputError, match=r"no column for flow.*but has inflow"):
        site.init(name="b.yaml")


@pytest.mark.parametrize("form", ["xlsx", "semicolons"])
def test_tables_are_read_however_they_were_saved(site, form):
    design = site.design(None)
    site.runs("{run:02d}.asc", design)
    design = design.rename(columns={"run": "Run No."})
    if form == "xlsx":
        design.to_excel(site.path("Plan.XLSX"), index=False)
    else:
        design.to_csv(site.path("plan.csv"), sep=";", decimal=",", encoding="utf-16", index=False)
    assert list(site.paired().parameters) == ["rough", "flow"]


def test_terrain_crs_and_observations_are_found(site):
    site.runs("runs/{run}.asc", site.design())
    site.grid("dem_fine.asc", rest=3.0)
    site.grid("dem_coarse.asc", cell=20, rest=3.0)
    site.grid("manning.asc", rest=0.03)
    write_geotiff(site.path("buildings.tif"), np.eye(4), GRID)
    write_geotiff(site.path("flood.tif"), np.eye(4), GRID)
    site.path("points.csv").write_text("id,x,y,depth\n1,5,35,1\n2,15,35,0.5\n3,5,5,0.2\n")
    draft = site.paired()
    assert (draft.levels[0]["terrain"], draft.crs) == ("dem_fine.asc", "EPSG:27700")
    assert draft.observations == ["points.csv", "flood.tif"]
    assert draft.output == {"name": "depth", "units": "m", "lower": 0}


def test_of_two_terrains_neither_is_taken_until_named(site):
    site.runs("{run}.max", site.design())
    site.grid("dem_a.asc", rest=3.0)
    site.grid("dem_b.asc", rest=4.0)
    draft = site.paired()
    assert "terrain" not in draft.levels[0]
    assert "any of dem_a.asc, dem_b.asc" in checks(draft)
    assert site.paired(name="b.yaml", terrain="dem_b.asc").levels[0]["terrain"] == "dem_b.asc"


def test_dry_cells_without_data_are_filled_and_elevations_need_terrain(site):
    design = site.design()
    for ending in ("max", "mxe"):
        site.runs(f"{{run}}.{ending}", design[:6], rest=np.nan)
        site.runs(f"{{run}}.{ending}", design[6:], rest=0.01)
    assert site.paired().output["fill"] == 0
    with pytest.raises(InputError, match=r"water elevations.*'terrain'"):
        site.init(name="b.yaml", outputs="{run}.mxe")
    site.grid("ground.asc", first=0)
    assert site.paired(name="b.yaml", outputs="{run}.mxe").output["name"] == "depth"


def test_results_of_hydraulic_models_bring_their_own_terrain(site):
    site.design(count=3)
    for run in "123":
        write_plan(site.path(f"plans/River.p0{run}.hdf"))
        site.path(f"plans/River.p0{run}").write_text("Plan Title=one\n")
        maps.write(site.path(f"old/{run}/sfincs_map.nc"), *maps.regular())
    draft = site.init()
    assert draft.levels == [
        {"name": "runs", "design": "design.csv", "outputs": "plans/River.p{run:02d}.hdf"}
    ]
    other = site.init(name="b.yaml", outputs="old/{run}/sfincs_map.nc")
    assert draft.output == other.output == {"name": "depth", "units": "m", "lower": 0}
    assert not other.checks["levels"] + other.checks["output"] + other.checks["crs"]


@pytest.mark.parametrize(
    ("name", "held"),
    [
        ("grids/M01_5m_{run}_d_Max.tif", Quantity.DEPTH),
        ("grids/M01_5m_{run}_h_Max.tif", Quantity.ELEVATION),
        ("grids/M01_5m_{run}_V_Max.tif", Quantity.OTHER),
        ("grids/M01_5m_{run}_TMax_h.tif", Quantity.OTHER),
        ("h_max_{run}.tif", Quantity.DEPTH),
        ("{run}/Depth (Max).Terrain.tif", Quantity.DEPTH),
        ("{run}/WSE (Max).Terrain.tif", Quantity.ELEVATION),
        ("{run}/terrain_elevation.tif", Quantity.INPUT),
        ("wse_24h_{run}.tif", Quantity.ELEVATION),
        ("level_2/{run}.asc", Quantity.UNKNOWN),
        ("Stage 2/{run}.asc", Quantity.UNKNOWN),
        ("{run}/water_level_2.asc", Quantity.ELEVATION),
        ("stage_{run}.csv", Quantity.ELEVATION),
    ],
)
def test_a_name_tells_what_a_file_holds(name, held):
    assert quantity(name) is held


def test_of_the_variables_in_one_file_of_all_runs_depth_is_taken(site):
    design, dims = site.design(), ("run", "y", "x")
    depth = design["rough"].to_numpy()[:, None, None] * np.eye(2)
    coords = {"run": design["run"].to_numpy(), "y": [15, 5], "x": [5, 15]}
    runs = xr.Dataset({"speed": (dims, 3 * depth), "depth": (dims, depth)}, coords)
    runs.to_netcdf(site.path("all.nc"))
    assert site.paired().output["variable"] == "depth"


def test_values_below_zero_are_not_taken_as_depths(site):
    site.runs("{run}.asc", site.design(), rest=-1.0)
    assert site.paired().output == {"name": "output"}


def test_a_study_that_cannot_be_read_leaves_nothing_behind(site):
    design = site.design(None)
    design.drop(columns="run").rename(columns={"flow": "a/b"}).to_csv(
        site.path("d.csv"), index=False
    )
    site.runs("{run}.asc", design)
    before = set(site.root.iterdir())
    with pytest.raises(InputError, match=r"study.yaml: .*cannot name a parameter"):
        site.init()
    assert set(site.root.iterdir()) == before


@given(st.floats(-1e9, 1e9), st.floats(-1e9, 1e9))
def test_rounding_stays_between_its_ends(start, limit):
    assert min(start, limit) <= roundest(start, limit) <= max(start, limit)


@given(st.text(min_size=1, max_size=12) | st.sampled_from(["no", "1e3", "~", "0x1", "a #b", "'"]))
def test_any_text_stays_text(tmp_path_factory, text):
    level = {"name": "a", "design": f"<{text}>", "outputs": "b", "simulator": {"python": text}}
    draft = Draft(tmp_path_factory.getbasetemp() / "study.yaml", levels=[level])
    draft.checks["levels"].append(f"{text}\ncrs: 1")
    with draft.read_back() as study:
        (read,) = study.levels
    assert (read.design, read.simulator, study.crs) == (f"<{text}>", {"python": text}, None)


@pytest.mark.parametrize(
    "name",
    [
        "buscot/study.yaml",
        "merewether/study_32.yaml",
        "selinsgrove/study_100e400c.yaml",
        "selinsgrove_10k/study.yaml",
        "selinsgrove_events/study.yaml",
        "frome/study.yaml",
    ],
)
def test_real_folders_give_their_own_studies(site, data, name):
    for entry in (data / name).parent.iterdir():
        if entry.suffix != ".yaml":
            site.path(entry.name).symlink_to(entry)
    guessed, real = read_study(site.init().path), read_study(data / name)
    assert (guessed.space.names, guessed.space.mixture) == (real.space.names, real.space.mixture)
    assert guessed.output.lower == real.output.lower
    for ours, theirs in zip(guessed.levels, real.levels, strict=True):
        np.testing.assert_allclose(guessed.inputs(ours), real.inputs(theirs))
        np.testing.assert_array_equal(ours.field(7).values, theirs.field(7).values)
        np.testing.assert_array_equal(ours.terrain, theirs.terrain)
    if name.startswith(("buscot", "merewether", "selinsgrove/")):
        assert guessed.space == real.space
