import numpy as np

from torchcal.examples.flood import NOISE, flood_field, flood_study, write_flood_study
from torchcal.formats.outputs import read
from torchcal.formats.study.levels import read_study
from torchcal.simulation.ensemble import simulate


def test_the_folder_is_an_ordinary_study_with_the_same_runs_as_in_memory(tmp_path):
    example = write_flood_study(tmp_path / "made", 4, fine=1, coarse=3)
    seen, true = read(example.observation).values, flood_field(example.truth).values
    assert abs((seen - true)[true > 0.2].std() / NOISE - 1) < 0.05
    assert not seen[true == 0].any()

    file = (tmp_path / "made").rename(tmp_path / "copied") / "study.yaml"
    assert set(simulate(file)["status"]) == {"kept"}
    on_disk, in_memory = read_study(file), flood_study(4, fine=1, coarse=3)
    for level, expected in zip(on_disk.levels, in_memory.levels, strict=True):
        assert level.support.crs is not None
        assert level.support.matches(expected.support)
        np.testing.assert_allclose(level.matrix(), expected.matrix(), atol=1e-6)
        np.testing.assert_allclose(level.terrain, expected.terrain, atol=1e-5)
