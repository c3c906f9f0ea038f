"""A damaged study file, design table or gauge file is read or refused, and nothing else."""

import io
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from tests.formats.mangled.mangling import generators, mangled, mangled_inside, replaced
from tests.formats.study.test_several_outputs import stage_text
from torchcal.core.errors import InputError, held_warnings
from torchcal.formats.outputs import read
from torchcal.formats.study.levels import read_study
from torchcal.formats.study.schema import read_study_file
from torchcal.simulation.recipes import Values
from torchcal.simulation.simulators.kinds import declared_simulator

STUDY = """\
version: 2
parameters:
  n: {low: 0.01, high: 0.5, log: true, prior: {kind: log-normal, mean: -3, sd: 1}}
  k: {low: 1, high: 4, integer: true, prior: {kind: beta, alpha: 2, beta: 2}}
  scheme: {choices: [a, b], prior: {a: 1, b: 2}}
mixture: []
outputs:
  depth: {units: m, lower: 0, point: [5, 5], start: 2011-09-01, step: 1 day}
  stage: {gauge: 1, file: stages, start: 2011-09-01 12:00:00}
crs: EPSG:27700
levels:
  - {name: coarse, design: design.csv, outputs: "{run:d}-*.asc", absent: [k], cost: 1}
  - name: fine
    design: design.csv
    time_step: 60
    outputs:
      depth: "{run}-*.asc"
      stages: "{run}.stage"
"""
DESIGN = "run,n,k,scheme\n1,0.1,2,a\n2,0.25,3,b\n"


def workbook():
    file = io.BytesIO()
    pd.read_csv(io.StringIO(DESIGN)).to_excel(file, index=False)
    return file.getvalue()


def write_study(folder):
    (folder / "study.yaml").write_text(STUDY)
    (folder / "design.csv").write_text(DESIGN)
    for run in (1, 2):
        (folder / f"{run}.stage").write_text(stage_text([60.2, 120.1, 180.4]))
        for step in (0, 1):
            grid = f"ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 10\n{step}\n"
            (folder / f"{run}-{step}.asc").write_text(grid)


def read_all(folder):
    with held_warnings():
        names = read_study_file(folder).outputs or [None]
        return [read_study(folder, output=name).fine.matrix() for name in reversed(names)]


CASES = {
    "study": ("study.yaml", STUDY.encode, mangled),
    "csv": ("design.csv", DESIGN.encode, mangled),
    "xlsx": ("design.csv", workbook, mangled),
    "xlsx member": ("design.csv", workbook, mangled_inside),
    "stage": ("1.stage", stage_text([60.2, 120.1, 180.4]).encode, mangled),
}


@pytest.mark.parametrize("case", CASES)
def test_a_mangled_file_is_read_or_refused(tmp_path, case):
    name, whole, mangle = CASES[case]
    write_study(tmp_path)
    data, trials, taken = whole(), generators(case, 40), 0
    (tmp_path / name).write_bytes(data)
    assert [each.shape for each in read_all(tmp_path)] == [(2, 3), (2, 2)]
    for random in trials:
        (tmp_path / name).write_bytes(mangle(data, random))
        with suppress(InputError):
            assert all(np.isfinite(each).all() for each in read_all(tmp_path))
            taken += 1
    assert taken < 0.75 * len(trials)


MODEL = {
    "a.par": "DEMfile 1-0.asc\nbcifile a.bci\nbdyfile a.bdy\nriverfile a.river\nsim_time 900\n",
    "a.bci": "W 0 10 QVAR up\nP 5 5 QFIX 2\nE 0 10 FREE 0.001\n",
    "a.bdy": "remark\nup\n2 hours\n5 0\n10 1\n",
    "a.river": "2\n5 95 40 .03 8 QFIX 20\n95 5 60 .04 7\n",
}


@pytest.mark.parametrize("name", MODEL)
def test_a_mangled_lisflood_model_is_prepared_or_refused(tmp_path, name):
    write_study(tmp_path)
    for each, text in MODEL.items():
        (tmp_path / each).write_text(text)
    (tmp_path / "study.yaml").write_text(STUDY + "    simulator: {lisflood: a.par}\n")
    study = read_study_file(tmp_path)
    level = study.levels[1].with_files({"depth": "{run}.max"})

    def prepare():
        options = {"discharge": 30, "width_factor": 1.1}
        return declared_simulator(study, level).recipe(Values({}), options, "1.max")

    assert "input.bci" in prepare().texts
    for random in generators(name, 25):
        with replaced(tmp_path / name, mangled(MODEL[name].encode(), random)), suppress(InputError):
            prepare()


def test_a_mangled_table_of_runs_is_read_or_refused(tmp_path):
    write_study(tmp_path)
    level = "{name: a, design: design.csv, outputs: flows.csv}"
    (tmp_path / "study.yaml").write_text(f"parameters: {{n: [0, 1]}}\nlevels: [{level}]")
    whole = b"run,2011-09-01,2011-09-02\n2,1.5,3\n1,2.5,4\n"
    (tmp_path / "flows.csv").write_bytes(whole)
    assert read_all(tmp_path)[0].tolist() == [[2.5, 4], [1.5, 3]]
    for random in generators("flows.csv", 25):
        with replaced(tmp_path / "flows.csv", mangled(whole, random)), suppress(InputError):
            read_all(tmp_path)


def test_a_cut_gauge_file_never_gives_a_wrong_value(tmp_path):
    text, path = stage_text([60.2, 120.1, 180.4]), tmp_path / "run.stage"
    path.write_text(text)
    whole = read(path, variable="3").values
    for length in range(len(text)):
        path.write_text(text[:length])
        with suppress(InputError):
            values = read(path, variable="3").values
            assert values.tolist() == whole[: len(values)].tolist()


@pytest.mark.parametrize("cell", ["9" * 400, "~nobody"])
def test_a_cell_that_names_no_file(tmp_path, cell):
    write_study(tmp_path)
    (tmp_path / "design.csv").write_text(DESIGN.replace("\n1,", f"\n{cell},"))
    with pytest.raises(InputError, match=r"no file can be called|does not exist"):
        read_study(tmp_path, levels="fine")
