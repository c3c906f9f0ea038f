import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from torchcal.core.errors import InputError, TorchcalWarning
from torchcal.core.supports import Grid
from torchcal.formats.outputs import read
from torchcal.formats.rasters.ascii_grid import write_ascii_grid
from torchcal.formats.study.levels import read_study
from torchcal.formats.study.schema import read_study_file
from torchcal.simulation.ensemble import run_settings, simulate
from torchcal.simulation.recipes import Values
from torchcal.simulation.simulators.kinds import declared_simulator

STAND_IN = [sys.executable, str(Path(__file__).with_name("lisflood_stand_in.py"))]
PAR = "DEMfile dem.asc\nriverfile a.river\nfpfric 0.045\nsim_time 1000\ndirroot x/y\ndepthoff\n"
RIVER = "3\n5 95 40 0.03 8 QFIX 200\n50 50\n95 5 60 0.04 7\n"
ONE = {"workers": 1, "retries": 0}
real = pytest.mark.skipif(not shutil.which("lisflood"), reason="needs lisflood on the PATH")


@pytest.fixture
def model(folder):
    def declare(files=None, outputs="runs/{run}.max", **keys):
        grid = Grid.north_up(10, 10, west=0, north=100, cell=10)
        write_ascii_grid(folder.path / "dem.asc", np.full(grid.shape, 10.0), grid)
        for name, text in ({"a.par": PAR, "a.river": RIVER} | (files or {})).items():
            (folder.path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        options = {"width_factor": "a", "channel_roughness": "b"}
        simulator = {"lisflood": "a.par", "executable": STAND_IN, "options": options}
        folder.declare(simulator | keys, outputs)
        return folder.study

    return declare


def texts(study, **options):
    file = read_study_file(study)
    return declared_simulator(file, file.levels[0]).recipe(Values({}), options, "1.max").texts


def test_every_option_reaches_the_model(model, folder):
    options = {
        "width_factor": "a",
        "channel_roughness": "{b}",
        "bed_offset": -0.5,
        "floodplain_roughness": 0.07,
    }
    study = model(options=options, outputs="runs/{run}-*.wd.gz")
    simulate(study, runner=ONE)
    level = read_study(study).fine
    np.testing.assert_allclose(
        level.matrix(), [[n / 10, 40 * n, 7.5, 200, 0.07] for n in (1, 2, 3)]
    )
    assert level.field(0).times.size == 3
    other = run_settings(study, [[2, 0.5]], folder.path / "ivan", discharge=150)
    np.testing.assert_allclose(other.matrix(), [[0.5, 80, 7.5, 150, 0.07]])
    assert (folder.path / "a.river").read_text() == RIVER


def test_failures_that_exit_with_zero_are_caught(model, folder):
    reasons = {
        "abort": "before its first step",
        "killed": "no .mxe file, and stopped at 500 s",
        "early": "short of its sim_time",
        "diverged": "diverged",
        "nan": "not a finite number",
        "none": "",
    }
    study = model({"a.par": PAR + "fault {fault}\n"})
    rows = [f"{run},1,0.1,{fault}\n" for run, fault in enumerate(reasons)]
    (folder.path / "design.csv").write_text("run,a,b,fault\n" + "".join(rows))
    runs = simulate(study, runner=ONE)
    assert runs["status"].tolist() == ["failed"] * 5 + ["made"]
    assert all(part in got for part, got in zip(reasons.values(), runs["reason"], strict=True))
    assert [file.name for file in folder.path.glob("runs/*.max")] == ["5.max"]


def test_sound_runs_of_version_8_are_accepted(model, folder):
    study = model({"a.par": PAR + "{option}\nfault {fault}\n"})
    rows = "1,1,.1,fv1,none\n2,1,.1,steady,early\n3,1,.1,fv1,killed\n4,1,.1,steady,killed\n"
    (folder.path / "design.csv").write_text("run,a,b,option,fault\n" + rows)
    assert simulate(study, runner=ONE)["status"].tolist() == ["made"] * 2 + ["failed"] * 2


def test_the_inputs_of_version_8(model):
    files = {
        "a.par": PAR + "bdyfile a.bdy\ndg2\nDir elsewhere\nnfp 0.2\n",
        "a.river": RIVER.replace("QFIX 200", "QVAR up"),
        "a.bdy": "# remark\n# 2 hours\nup\n#count\n2 hours\n50 0 # base\n# 70 .5\n100 1\n",
        "dem.asc1x": "slopes",
    }
    file = read_study_file(model(files))
    simulator = declared_simulator(file, file.levels[0])
    recipe = simulator.recipe(Values({}), {"discharge": 50, "floodplain_roughness": 1}, "1.max")
    assert recipe.texts["input.bdy"] == "# remark\nup\n2 hours\n25 0\n50 1\n"
    assert set(recipe.copies) == {"DEMfile.asc", "DEMfile.asc1x"}
    assert not {"Dir", "nfp"} & set(recipe.texts["run.par"].split())
    with pytest.raises(InputError, match="sets dg2, with which"):
        simulator.recipe(Values({}), {}, "1.mxe")


def test_files_from_windows_give_the_same_run(model):
    clean = texts(model(), width_factor=2)
    par = PAR.replace("dem.asc", ".\\DEM.ASC  # Gelände").replace("\n", "\r\n")
    river = RIVER.replace("QFIX", "Qfix").replace(" ", "\t").rstrip()
    messy = model({"a.par": par.encode("utf-16"), "a.river": river.encode("utf-8-sig")})
    assert texts(messy, width_factor=2) == clean
    assert clean["input.river"] == "3\n5 95 80 0.03 8 QFIX 200\n50 50\n95 5 120 0.04 7\n"


def test_lines_that_versions_read_differently_are_named(model):
    with pytest.warns(TorchcalWarning) as caught:
        par = texts(model({"a.par": PAR + "# fpfric 0.1\nSIM_TIME 50\n"}))["run.par"]
    assert ["line 7" in str(caught[0].message), "line 8" in str(caught[1].message)] == [True] * 2
    assert "fpfric 0.045\nsim_time 50\n" in par


def test_discharge_scales_all_inflows_alike_and_no_level(model):
    files = {
        "a.par": PAR + "bcifile a.bci\nbdyfile a.bdy\n",
        "a.river": "Tribs 2\n2\n5 95 40 .03 8 QVAR up\n95 5 60 .04 7 HVAR sea\n"
        "2\n5 5 9 .03 9 QFIX 20\n50 50 9 .03 8 QOUT 0\n",
        "a.bci": "W -50 30 QFIX 2\nP 55 55 QFIX 2\nE 0 100 HFIX 7\n",
        "a.bdy": "remark\nup\n2 hours\n50 0\n100 1\nsea\n2 hours\n7 0 8 1\n",
    }
    changed = texts(model(files), discharge=100)  # from 100 + 20 + 2 * 30 + 2 * 10
    assert changed["input.bdy"] == "remark\nup\n2 hours\n25 0\n50 1\nsea\n2 hours\n7 0 8 1\n"
    assert changed["input.bci"] == "W -50 30 QFIX 1\nP 55 55 QFIX 1\nE 0 100 HFIX 7\n"
    assert "QFIX 10\n50 50 9 0.03 8 QOUT 0" in changed["input.river"]


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        ({"a.par": PAR.replace("a.river", "b.river")}, {}, "needs b.river"),
        ({"a.par": PAR.replace("DEMfile dem.asc", "")}, {}, "no DEMfile"),
        ({"a.par": PAR.replace("0.045", "0,045")}, {}, "'0,045' is not a number"),
        ({"a.par": PAR + "saveint\n"}, {}, "'saveint' has no value"),
        ({"a.par": PAR + "manningfile dem.asc"}, {"floodplain_roughness": 1}, "no effect"),
        ({"a.par": "DEMfile dem.asc"}, {"width_factor": 1}, "nothing to change"),
        ({"a.par": "DEMfile dem.asc"}, {"discharge": 1}, "nothing to scale"),
        ({"a.river": RIVER.replace("3\n", "4\n", 1)}, {}, "ends before all the points"),
        ({"a.river": RIVER.replace("0.04", "0,04")}, {}, "a.river, line 4"),
        ({"a.river": RIVER.replace("QFIX 200", "QVAR up")}, {}, "QVAR up is in no bdyfile"),
        ({}, {"roughness": 1}, "not an option"),
        ({}, {"channel_roughness": "n_ch"}, "neither a number nor a parameter"),
        ({}, {"width_factor": 0}, "above zero"),
    ],
)
def test_models_that_would_silently_go_wrong_are_refused(model, files, options, message):
    with pytest.raises(InputError, match=message):
        texts(model(files), **options)


def reference_study(data, folder, levels):
    for level in levels:
        options = {"channel_roughness": "n_ch", "width_factor": "RWE"}
        keywords = {"DEMfile": str(data / "selinsgrove/dem50.asc")} | level.pop("keywords", {})
        par = str(data / "selinsgrove/lisflood/selinsgrove.par")
        level |= {"simulator": {"lisflood": par, "options": options, "keywords": keywords}}
    parameters = {"n_ch": [0.02, 0.1], "RWE": [0.95, 1.05]}
    study = {"parameters": parameters, "levels": [{"design": "d.csv"} | each for each in levels]}
    (folder / "study.yaml").write_text(json.dumps(study))
    return folder / "study.yaml"


@real
def test_the_real_program_reproduces_the_reference_runs(data, tmp_path):
    lines = (data / "selinsgrove/design_400c.csv").read_text().splitlines()
    (tmp_path / "d.csv").write_text("\n".join(lines[row] for row in (0, 1, 200, 400)))
    simulate(reference_study(data, tmp_path, [{"name": "50m", "outputs": "Run_{run}.max.gz"}]))
    for name in ("Run_1.max.gz", "Run_200.max.gz", "Run_400.max.gz"):
        expected = read(data / "selinsgrove/50m" / name).values
        np.testing.assert_allclose(read(tmp_path / name).values, expected, atol=0.002)


@real
def test_the_real_programs_formats_agree(data, tmp_path):
    (tmp_path / "d.csv").write_text("run,n_ch,RWE\n1,0.05,1\n")
    endings = (".max", ".maxb", "-*.wd", "-*.wdb", ".mxe", ".mxeb")
    levels = [{"name": e, "outputs": "{run}" + e, "keywords": {"sim_time": 2000}} for e in endings]
    simulate(reference_study(data, tmp_path, levels), runner=ONE)
    fields = [read(tmp_path / f"1{ending}").values for ending in endings]
    for text, binary in zip(fields[::2], fields[1::2], strict=True):
        np.testing.assert_allclose(binary, text, atol=1e-3)
    depth, series, level = fields[::2]
    assert len(series) == 3
    assert 0 <= (depth - series.max(axis=0)).mean() < 1e-3
    misfit = abs(level - read(data / "selinsgrove/dem50.asc").values - depth)[depth > 0.01]
    assert np.median(misfit) < 2e-3  # all but the river, whose depth counts from its bed


@real
def test_the_real_program_takes_a_sub_grid_channel_and_the_discharge(model, folder):
    par = "DEMfile dem.asc\nSGCbank dem.asc\nSGCwidth w.asc\nbcifile a.bci\nsim_time 100\n"
    study = model({"a.par": par, "a.bci": "W 12 47 QFIX 1\nN 28 200 QFIX 2\nP 5 95 QFIX 3"})
    options = {"width_factor": "a", "channel_roughness": "b", "discharge": 3}
    folder.declare({"lisflood": "a.par", "options": options}, "runs/{run}.max")
    widths = np.outer(np.arange(10) == 0, np.full(10, 2.0))
    write_ascii_grid(folder.path / "w.asc", widths, read(folder.path / "dem.asc").support)
    (folder.path / "design.csv").write_text("run,a,b\n1,1,0.3\n3,3,0.3\n")
    simulate(study, runner=ONE)
    narrow, wide = (read(folder.path / f"runs/{run}.max").values[0, 0] for run in (1, 3))
    assert narrow != wide
    (work,) = folder.path.glob("runs/records/3.max/*/work")
    assert float((work / "run.mass").read_text().split("\n")[-2].split()[6]) == pytest.approx(3)
    assert "SGCn 0.3" in (work / "run.par").read_text()


@real
def test_the_real_solvers_of_version_8_agree(model, folder):
    if b"version 8" not in subprocess.run(["lisflood", "-version"], capture_output=True).stdout:
        pytest.skip("needs version 8")
    par = "DEMfile dem.asc\nbcifile a.bci\nbdyfile a.bdy\nstagefile a.stages\n{solver}\n"
    files = {
        "a.par": par + "sim_time 3000\nmassint 100\ninitial_tstep 2\nfpfric 0.1\n",
        "a.bci": "W 0 100 QVAR up\n",
        "a.bdy": "remark\nup\n# m2/s\n3 seconds\n0.1 0\n0 1000\n0 3000\n",
        "a.stages": "1\n55 55\n",
    }
    model(files)
    for slope in ("1x", "1y"):
        grid = read(folder.path / "dem.asc").support
        write_ascii_grid(folder.path / f"dem.asc{slope}", np.zeros(grid.shape), grid)
    folder.declare({"lisflood": "a.par", "options": {"discharge": "a"}}, "runs/{run}.stage")
    rows = "run,a,b,solver\n1,20,1,acceleration\n2,20,1,fv1\n3,20,1,dg2\n"
    (folder.path / "design.csv").write_text(rows)
    with pytest.warns(TorchcalWarning, match="b"):
        simulate(folder.study, runner=ONE)
    # 20 m3/s that fall to nothing in 1,000 s fill the closed hectare to a metre.
    np.testing.assert_allclose(read_study(folder.study).fine.matrix()[:, -1], 1, rtol=0.03)
