"""Design tables as spreadsheets and scripts write them, with integers and categories."""

import numpy as np
import pandas as pd
import pytest

from torchcal.core.errors import InputError, TorchcalWarning
from torchcal.formats.study.designs import read_design
from torchcal.formats.study.levels import read_study
from torchcal.formats.study.schema import read_study_file


def study_of(folder, design, files=(), outputs="{run}.npy", parameters="n_channel: [0, 9]"):
    (folder / "design.csv").write_text(design)
    for number, name in enumerate(files, 1):
        np.save(folder / f"{name}.npy", number)
    (folder / "study.yaml").write_text(
        f"parameters: {{{parameters}}}\n"
        f"levels: [{{name: a, design: design.csv, outputs: '{outputs}'}}]"
    )
    return folder / "study.yaml"


@pytest.mark.parametrize(
    ("cells", "files"),
    [
        (("7.0", "8.0"), ("7", "8")),
        (("7,00", "8"), ("7", "8")),
        (("7.000000e+00", "8.000000e+00"), ("7", "8")),
        (("7", "12"), ("007", "012")),
        (("7.0", "12.0"), ("07", "12")),
        (("007", "008"), ("7", "8")),
        (("7", "8"), ("7.0", "8.0")),
        (("7.0", "8.0"), ("7.0", "8.0")),
        (("0.1", "0.25"), ("0.10", "0.25")),
        (("R7", "R8"), ("r7", "r8")),
    ],
)
def test_a_run_is_found_however_its_number_is_written(tmp_path, cells, files):
    design = "run;n_channel\n{};1\n{};2\n".format(*cells)
    assert read_study(study_of(tmp_path, design, files)).fine.matrix().ravel().tolist() == [1, 2]


def test_a_missing_run_does_not_borrow_from_another_series(tmp_path):
    path = study_of(tmp_path, "run,n_channel\n1,1\n2,2\n", ["1", "01", "02"])
    with pytest.raises(InputError, match=r"row 2: .*\b2.npy does not exist"):
        read_study(path)


def test_runs_still_to_make_get_plain_names(tmp_path):
    study = read_study_file(study_of(tmp_path, "run,n_channel\n7.0,1\n8.0,2\n"))
    assert [path.name for path in read_design(study, study.levels[0]).paths] == ["7.npy", "8.npy"]


@pytest.mark.parametrize(
    "name", ["N Channel", "n-channel", "NChannel", "n.channel", " n  channel ", "n_channel (s/m)"]
)
def test_a_column_is_found_however_its_words_are_joined(tmp_path, name):
    design = f"Made on 3 May,\nRun ID,{name}\n1,3\n2,4\n"
    study = read_study(study_of(tmp_path, design, ["1_3", "2_4"], "{run_id}_{n_channel}.npy"))
    assert study.inputs(study.fine).ravel().tolist() == [3, 4]


def test_columns_that_could_be_the_same_are_not_guessed(tmp_path):
    with pytest.raises(InputError, match="exactly one column named 'n_channel'"):
        read_study(study_of(tmp_path, "run,N Channel,n-channel\n1,3,4\n", ["1"]))
    path = study_of(
        tmp_path, "run,k11,k1_1\n1,3,4\n", ["1"], parameters="k1_1: [0, 9], k11: [0, 9]"
    )
    study = read_study(path)
    assert study.inputs(study.fine).tolist() == [[4, 3]]


def test_a_file_of_all_runs_may_spell_the_columns_otherwise(tmp_path):
    (tmp_path / "all.csv").write_text("Run Number,N Channel,peak\n2.0,4,20\n1.0,3,10\n")
    path = study_of(tmp_path, "run_number,n_channel\n1,3\n2,4\n", outputs="all.csv")
    assert read_study(path).fine.matrix().tolist() == [[10], [20]]


KINDS = """\
parameters:
  layers: {low: 1, high: 4, integer: true, prior: [1, 1, 1, 5]}
  dem: {choices: [010, 2.50], prior: {2.5: 3, 10: 1}}
  weir: {choices: [None, on, off]}
  scheme: [roe, Full SWE]
levels:
  - {name: coarse, design: coarse.csv, outputs: all.npy, absent: [layers, dem, weir]}
  - {name: fine, design: design.xlsx, outputs: all.npy}
"""


@pytest.fixture
def kinds(tmp_path):
    fine = {"Layers": [4.0, 1], "DEM": [2.5, 10], "weir": ["OFF", "none"]}
    pd.DataFrame(fine | {"scheme": ["full_swe", "Roe "]}).to_excel(tmp_path / "design.xlsx")
    (tmp_path / "coarse.csv").write_text("scheme\nfull swe\nROE\n")
    np.save(tmp_path / "all.npy", [1.0, 2.0])
    (tmp_path / "study.yaml").write_text(KINDS)
    return tmp_path / "study.yaml"


def test_integers_and_categories_in_files(kinds):
    study = read_study(kinds)
    layers, dem, weir, _ = study.space
    assert (dem.choices, weir.choices) == (("010", "2.50"), ("None", "on", "off"))
    assert (dem.probabilities.tolist(), layers.probabilities[-1]) == ([0.25, 0.75], 0.625)
    assert study.inputs(study.fine).tolist() == [[4, 1, 2, 1], [1, 0, 0, 0]]
    assert study.inputs(study.levels[0]).tolist() == [[3, 1, 1, 1], [3, 1, 1, 0]]
    assert study.absent(study.levels[0]).tolist() == [True, True, True, False]
    kinds.write_text(KINDS.replace("[layers, dem, weir]", "[layers, dem]"))
    with pytest.warns(TorchcalWarning, match="coarse.csv has no column for weir"):
        assert read_study(kinds).levels[0].absent == ("layers", "dem", "weir")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[layers, dem, weir]", "[layer]", "lacks 'layer'.*Did you mean 'layers'"),
        ("[layers, dem, weir]", "[layers, dem, weir, scheme]", "needs some parameter"),
        ("all.npy}", "all.npy, absent: dem}", "nothing is 'absent'"),
        ("{choices: [None, on, off]}", "[off, on]", "choices: .on, off."),
        ("10: 1", "20: 1", "one weight for each of: 010, 2.50"),
        ("[roe, Full SWE]", "[row, Full SWE]", "coarse.csv, row 2: scheme = ROE is not a choice"),
    ],
)
def test_mistakes_about_them_are_named(kinds, old, new, message):
    kinds.write_text(KINDS.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_study(kinds)
