"""Picking one of a study's outputs."""

import json
from pathlib import Path

import numpy as np

import torchcal
from tests.formats.study.test_several_outputs import stage_text

STUDY = """\
parameters: {n: [1, 8]}
outputs:
  upstream: {gauge: 1}
  downstream: {gauge: 3}
levels: [{name: only, design: design.csv, outputs: '{n}.stage'}]
"""


def test_train_and_validate_take_the_named_output(cli):
    Path("study.yaml").write_text(STUDY)
    Path("design.csv").write_text("n\n" + "".join(f"{n}.0\n" for n in range(1, 9)))
    for n in range(1, 9):
        Path(f"{n}.stage").write_text(stage_text([100, 200], n))
    keys = ["study=study.yaml", "model.input_map.warp=false"]
    for chosen, depths in (([], [0.25, 0.5]), (["output=Downstream"], [2.5, 5])):
        cli("train", *keys, *chosen, "out=emu")
        np.testing.assert_allclose(torchcal.load("emu").predict([[2.5]])["mean"][0], depths, 1e-3)
    printed = cli("validate", *keys, "output=downstream", "folds=2", "truths=0", "out=val")
    assert "downstream, 8 runs held out" in printed
    assert json.loads(Path("val/metrics.json").read_text())["held_out"] == 8
    assert "Did you mean 'upstream'" in cli("train", *keys, "output=upstrem", status=2)
