"""A damaged study file, design table or gauge file is read or refused, and nothing else."""

import io
import re
import zipfile
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from tests.formats.study.test_several_outputs import stage_text
from torchcal.core.errors import InputError, held_warnings
from torchcal.formats.outputs import read
from torchcal.formats.study.levels import read_study
from torchcal.formats.study.schema import read_study_file

TRIALS = 40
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
WORDS = (
    *(b"", b"0", b"-1", b"1e400", b"9" * 400, b".nan", b"inf", b"~", b"true", b"[]", b"{}", b"x"),
    *(
        b"[[1]]",
        b"{a: 1}",
        b"*a",
        b"!!set",
        b"!!int",
        b"!!timestamp",
        b"!!bool",
        b"!!binary",
        b"<<",
    ),
    *(
        b'"',
        b'"\\0"',
        b"~nobody/x",
        b"0001-01-01",
        b"\xc2\xb2",
        b"\x00",
        b"\xff",
        b"\n",
        b",",
        b"-",
    ),
)


def mangled(data, seed):
    """The bytes cut short, or with a word, a stretch or a byte changed."""
    random = np.random.default_rng(seed)
    start, stop = sorted(random.integers(len(data), size=2))
    word = WORDS[random.integers(len(WORDS))]
    found = list(re.finditer(rb"[\w.-]+|\{[^{}]*\}|\[[^][]*\]", data))
    chosen = found[random.integers(len(found))]
    return (
        data[:stop],
        data[:start] + data[stop:],
        data[:stop] + data[start:],
        data[:start] + random.bytes(1) + data[start + 1 :],
        data[:start] + word + data[start:],
        data[: chosen.start()] + word + b" " + data[chosen.start() :],
        *[data[: chosen.start()] + word + data[chosen.end() :]] * 4,
    )[seed % 10]


def mangled_inside(workbook, seed):
    """A whole zip archive, one of whose members is mangled."""
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(workbook)) as old, zipfile.ZipFile(result, "w") as new:
        names = [name for name in old.namelist() if "theme" not in name and "docProps" not in name]
        for name in old.namelist():
            chosen = name == names[seed // 10 % len(names)]
            new.writestr(name, mangled(old.read(name), seed) if chosen else old.read(name))
    return result.getvalue()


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
    data, refused = whole(), TRIALS
    (tmp_path / name).write_bytes(data)
    assert [each.shape for each in read_all(tmp_path)] == [(2, 3), (2, 2)]
    for seed in range(TRIALS):
        (tmp_path / name).write_bytes(mangle(data, seed))
        with suppress(InputError):
            assert all(np.isfinite(each).all() for each in read_all(tmp_path))
            refused -= 1
    assert refused > TRIALS / 4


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
