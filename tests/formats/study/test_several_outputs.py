"""Several outputs from the same runs, and runs that end early."""

import gzip

import numpy as np
import pytest

from torchcal.core.errors import InputError, TorchcalWarning, held_warnings
from torchcal.core.fields import Field
from torchcal.core.study import Level, Study
from torchcal.core.supports import Grid, TimeAxis
from torchcal.formats.outputs import read
from torchcal.formats.rasters.ascii_grid import write_ascii_grid
from torchcal.formats.study.levels import read_study

GRID = Grid.north_up(2, 3, west=100, north=220, cell=10)
STUDY = """\
parameters: {n: [0, 9]}
outputs:
  depth: {units: m, lower: 0}
  bridge_depth: {units: cm, file: stages, gauge: 3}
  bridge_stage: {units: m, file: Stages, gauge: 1, start: 2007-06-08}
  flow: {units: m3/s}
  mill_depth: {point: [125, 215]}
  mill_level: {point: {x: 125, y: 215}, start: 2007-06-08}
levels:
  - {name: coarse, design: design.csv, outputs: "{run}-*.wd"}
  - name: fine
    design: design.csv
    terrain: dem.asc
    time_step: 600
    outputs:
      depth: "{run}-*.wd"
      stages: "{run}.stage"
      flow: "{run}.discharge"
"""


def stage_text(times, scale=1):
    """Gauge 1 is t / 1000 deep, gauge 2 lies outside the model, and gauge 3 is t / 100 deep."""
    return (
        "Stage output, depth (m). Stage locations from: river.stage\n\n"
        "Stage information (stage,x,y,elev):\n"
        "1\t105.0000\t215.0000\t12.5000\n2\t0.0000\t0.0000\tn/a\n3\t125.0000\t205.0000\t11.0000\n"
        "\nOutput, depths:\nTime; stages 1 to 3\n"
    ) + "".join(f"{t:12.3f}{scale * t / 1e3:10.4f}-\t{scale * t / 100:10.4f}\n" for t in times)


@pytest.fixture
def study(tmp_path):
    """Three runs whose gauges are read a little after each 100 s, as the simulator's steps fall."""
    (tmp_path / "design.csv").write_text("run,n\n1,1\n2,2\n3,3\n")
    write_ascii_grid(tmp_path / "dem.asc", 50 + np.arange(6.0), GRID)
    for run in (1, 2, 3):
        times = np.arange(100, 601, 100) + np.random.default_rng(run).uniform(0, 3, 6)
        (tmp_path / f"{run}.stage").write_text(stage_text([0, *times], run))
        (tmp_path / f"{run}.discharge").write_text(
            "Discharge output, discharge (m3s-1). Discharge locations from: g\n\n"
            "Time; discharge 1 to 1\n" + "".join(f"{t:12.2f} {-run:10.3f}\n" for t in times)
        )
        for step in range(4):
            write_ascii_grid(tmp_path / f"{run}-{step:04d}.wd", run * step + np.arange(6.0), GRID)
    (tmp_path / "study.yaml").write_text(STUDY)
    return tmp_path / "study.yaml"


def test_each_output_comes_from_the_same_runs(study):
    runs, times = np.array([[1], [2], [3]]), np.arange(0, 601, 100)
    for name, expected in {
        None: 3 * runs + np.arange(6),
        "Bridge_Depth": runs * times,
        "bridge_stage": 12.5 + runs * times / 1000,
        "flow": -runs * np.ones(6),
        "mill_depth": runs * np.arange(4) + 2,
    }.items():
        loaded = read_study(study, output=name)
        assert loaded.output.name == (name or "depth").lower()
        np.testing.assert_allclose(loaded.fine.matrix(), expected, rtol=1e-4)
        assert len(loaded.levels) == (2 if name in (None, "mill_depth") else 1)
    level = read_study(study, output="mill_level", levels="fine").fine
    np.testing.assert_allclose(level.matrix(), runs * np.arange(4) + 2 + 52)
    assert str(level.support.times[-1]) == "2007-06-08T00:30:00.000"
    assert level.terrain is None


def test_gauges_share_the_times_that_were_asked_for(study):
    assert read_study(study, output="flow").fine.support.times.tolist() == [*range(100, 601, 100)]
    dates = read_study(study, output="bridge_stage").fine.support.times
    assert str(dates[-1]) == "2007-06-08T00:10:00.000"


@pytest.mark.parametrize(
    ("old", "new", "output", "message"),
    [
        ("", "", "flwo", "no output 'flwo'. Did you mean 'flow'"),
        ("gauge: 3", "gauge: 4", "bridge_depth", "gauges 1 to 3, and no '4'"),
        ("gauge: 3", "gauge: 2", "bridge_depth", "gauge 2 lies outside the model"),
        (", gauge: 3", "", "bridge_depth", "Pick one by its number"),
        ("file: stages, ", "", "bridge_depth", "has no gauges"),
        ("file: stages", "file: stage", None, "no level has the file 'stage'"),
        ('flow: "', 'flo: "', None, "no output is in the file 'flo'"),
        ("[125, 215]", "[215, 125]", "mill_depth", "does not hold the point 215, 125"),
        ("[125, 215]", "[[125, 215]]", None, "give one point"),
        ("", "", "mill_level", "Give it a 'time_step'"),
        (", start: 2007-06-08}\nlev", "}\nlev", "mill_level", "the ground there is unknown"),
        ("\noutputs:", "\noutput: {name: x}\noutputs:", None, "not both"),
    ],
)
def test_mistakes_are_named(study, old, new, output, message):
    study.write_text(STUDY.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_study(study, output=output)


def test_a_gauge_file_as_it_is_saved(tmp_path):
    text, path = stage_text([10.5, 20.5, 30.5]), tmp_path / "any name"
    again = stage_text([20.5, 30.5, 40.5], 2).split("1 to 3\n")[1]
    for data in (text.replace("\n", "\r\n").encode("utf-16"), gzip.compress(text.encode())):
        path.write_bytes(data)
        field = read(path, variable="3")
        assert (field.values.tolist(), field.units) == ([0.105, 0.205, 0.305], "m")
    path.write_text(f"{text}#### Checkpoint restart ####\n{again}")
    assert read(path, variable="3").values.tolist() == [0.105, 0.41, 0.61, 0.81]
    for broken, message in (
        (text + again, "backwards"),
        (text.replace("0.2050", "-nan"), "diverged"),
    ):
        path.write_text(broken)
        with pytest.raises(InputError, match=message):
            read(path, variable="3")


@pytest.mark.parametrize(
    "name", ["hecras/Muncie2DOnly_SI.p01.hdf", "sfincs/sfincs_map.nc", "hecras/temp.p01.hdf"]
)
def test_a_point_of_real_results(data, tmp_path, name):
    whole = read(data / name)
    cell = np.nanargmax(np.ptp(whole.flat, axis=0))
    point = whole.support.points[cell].tolist()
    (tmp_path / "design.csv").write_text(f"path\n{data / name}\n")
    (tmp_path / "study.yaml").write_text(
        f"output: [{{name: depth, point: {point}}}, {{name: stage, point: {point}}}]\n"
        "levels: [{name: a, design: design.csv, outputs: '{path}'}]"
    )
    for output, ground in (("depth", 0), ("stage", whole.terrain.ravel()[cell])):
        level = read_study(tmp_path, output=output).fine
        np.testing.assert_allclose(level.matrix()[0], whole.flat[:, cell] + ground, rtol=1e-6)
        assert level.support.matches(whole.times)


@pytest.mark.parametrize("run", [1, 3])
def test_a_short_run_is_named_whichever_output_is_used(study, run):
    (study.parent / f"{run}-0003.wd").unlink()
    (study.parent / f"{run}.stage").write_text(stage_text(range(0, 501, 100), run))
    fine = read_study(study).fine
    with held_warnings() as said:
        assert len(fine.matrix()) == len(fine.take([0, 1, 2]).matrix()) == 3
    assert len(said) == 1
    assert f"{run}-*.wd is shorter" in said[0]
    assert said[0].count("is shorter") == 1
    for output in ("mill_depth", "bridge_depth"):
        with pytest.raises(InputError, match=rf"1 of the 3 runs(.|\n)*row {run}: .* is shorter"):
            read_study(study, output=output).fine.matrix()
    for output in ("depth", "mill_depth", "bridge_depth"):
        with pytest.warns(TorchcalWarning, match=f"row {run}: .* is shorter"):
            kept = read_study(study, output=output, levels="fine", skip_failed=True).fine
        assert sorted({1, 2, 3} - set(kept.design["run"])) == [run]


def test_a_point_without_data_is_dry_only_if_the_study_says_so(study):
    for step in range(4):
        write_ascii_grid(study.parent / f"2-{step:04d}.wd", np.r_[1, 1, np.nan, 1, 1, 1], GRID)
    with pytest.raises(InputError, match="at the point 125, 215 has no data"):
        read_study(study, output="mill_depth").fine.matrix()
    study.write_text(STUDY.replace("[125, 215]", "[125, 215], fill: 0"))
    assert read_study(study, output="mill_depth").fine.matrix()[1].tolist() == [0] * 4


def test_a_lone_map_among_snapshots_is_short():
    maps = Field(np.ones((3, 2, 3)), GRID, TimeAxis(np.arange(3)))
    level = Level("a", np.ones(3), [maps, np.ones((2, 3)), maps], support=GRID)
    with pytest.warns(TorchcalWarning, match=r"Run 2 .* is shorter .*: a single time"):
        Study({"n": (0, 2)}, [level]).fine.matrix()


def lasting(lengths, parameters):
    maps = [Field(np.ones((n, 6)), GRID, TimeAxis(np.arange(n)), source=f"{n}") for n in lengths]
    return Study(parameters, [Level("a", {"n": np.ones(len(maps))}, maps)]).fine


def test_runs_that_differ_in_length_by_design_are_kept():
    with held_warnings() as said:
        assert len(lasting([5, 5, 5, 9], {"n": (0, 2)}).matrix()) == 4
        assert len(lasting([5, 5, 5, 2], {}).without_failed({}).matrix()) == 4
        assert not said
        assert len(lasting([3, 4, 5, 6], {"n": (0, 2)}).without_failed({}).matrix()) == 4
    assert said[0].count("is shorter") == 3


def test_a_row_that_ends_in_gaps_is_short():
    rows = np.ones((3, 5))
    rows[0, 3:] = np.nan
    with pytest.raises(InputError, match=r"row 1: .* is shorter .* 3 times"):
        Study({"n": (0, 2)}, [Level("a", np.ones(3), rows)]).fine.matrix()


def test_a_peak_map_is_short_by_its_mass_balance(study):
    for run, end in ((1, 3600.4), (2, 1800.2), (3, 3602.9)):
        for suffix in ("max", "mxe"):
            write_ascii_grid(study.parent / f"{run}.{suffix}", np.full(6, run), GRID)
        (study.parent / f"{run}.mass").write_text(f"Time Tstep\n{end} 2 2 9 1 1\n")
    study.write_text(STUDY.replace("-*.wd", ".max"))
    for skip_failed, count in ((False, 3), (True, 2)):
        with pytest.warns(TorchcalWarning, match=r"2\.max is shorter .* 1800.2 s"):
            assert len(read_study(study, levels="fine", skip_failed=skip_failed).fine) == count
