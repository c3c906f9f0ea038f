import json

import pytest

from torchcal.formats.study.schema import read_study_file
from torchcal.simulation.ensemble import _Ensemble


@pytest.mark.parametrize(
    ("builtin", "name", "value", "released"),
    [("flood", "bed_offset", 0.1, "52c1d1eb5ea7"), ("catchment", "woodland", 1, "a92e3c96faf7")],
)
def test_a_built_in_run_keeps_the_key_of_version_0_1(tmp_path, builtin, name, value, released):
    level = {"name": "only", "design": "design.csv", "outputs": "runs/{run}.npy"}
    study = {"parameters": {name: [0, 1]}, "levels": [level | {"simulator": {"builtin": builtin}}]}
    (tmp_path / "study.yaml").write_text(json.dumps(study))
    (tmp_path / "design.csv").write_text(f"run,{name}\n1,{value}\n")
    file = read_study_file(tmp_path)
    assert _Ensemble(file, file.levels[0]).job(0).key == released
