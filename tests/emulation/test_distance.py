from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchcal
from tests import toys
from torchcal import InputError, Level, Study, TimeAxis, TorchcalWarning
from torchcal.emulation.distance import prepare
from torchcal.formats.rasters.geotiff import write_geotiff

SEEN = toys.depth([1.2, 0.3])[0]


def saved(folder, values, grid=toys.FINE):
    write_geotiff(folder / "seen.tif", values.reshape(grid.shape), grid)
    return {"distance_to": folder / "seen.tif"}


def test_each_observed_cell_meets_the_cell_of_the_run_that_holds_it(tmp_path):
    study, seen = toys.valley(), np.where(np.arange(SEEN.size) % 7, SEEN, np.nan)
    settings = saved(tmp_path, seen)
    distances = prepare(study, settings)
    coarse, fine = (level.matrix() for level in study.levels)
    coarse = np.kron(coarse.reshape(-1, 6, 10), np.ones((4, 4))).reshape(40, -1)
    for level, runs in zip(distances.levels, (coarse, fine), strict=True):
        assert level.matrix()[:, 0] == pytest.approx(np.nansum((runs - seen) ** 2, 1) ** 0.5, 1e-5)
    alone = prepare(study.select(["coarse"]), settings)
    assert alone.fine.matrix() == pytest.approx(distances.levels[0].matrix())
    fold = distances.with_levels([distances.fine.take(range(9))])
    assert prepare(fold, settings) is fold
    assert prepare(study, {"distance_to": None}) is study


def test_a_distance_emulator_is_least_near_the_truth_and_needs_the_file_no_more(tmp_path):
    model = {"name": "scalar", **saved(tmp_path, SEEN)}
    torchcal.train(toys.valley(), model=model).save(tmp_path / "emulator")
    (tmp_path / "seen.tif").unlink()
    prediction = torchcal.load(tmp_path / "emulator").predict([[1.2, 0.3], [0.6, 0.3], [1.9, 0.3]])
    assert prediction["mean"].dims == ("run",)
    assert prediction["mean"].argmin("run") == 0
    assert prediction["lower95"].min() >= 0


def test_marks_of_elevation_and_series_with_gaps(tmp_path):
    study, cells = toys.valley(), [445, 470, 500]
    x, y = toys.FINE.points[cells].T
    marks = {"x": x, "y": y, "elevation": (SEEN + toys.terrain(toys.FINE))[cells]}
    pd.DataFrame(marks).to_csv(tmp_path / "marks.csv", index=False)
    expected = np.linalg.norm(study.fine.matrix()[:, cells] - SEEN[cells], axis=1)
    found = prepare(study, {"distance_to": tmp_path / "marks.csv"})
    assert found.fine.matrix()[:, 0] == pytest.approx(expected)

    days = TimeAxis(np.datetime64("2020-01-01") + np.arange(4))
    series = Study({"x": (0, 1)}, [Level("only", [0.5], [[1.0, 2, 3, 4]], support=days)])
    (tmp_path / "flow.csv").write_text("date,flow\n2020-01-02,5\n2020-01-03,\n2020-01-04,8\n")
    assert prepare(series, {"distance_to": tmp_path / "flow.csv"}).fine.matrix().item() == 5


def test_observations_that_do_not_fit_are_named(tmp_path):
    def moved(east):
        return replace(toys.FINE, transform=(10, 0, 500_000 + east, 0, -10, 4_000_240))

    with pytest.warns(TorchcalWarning, match="Only 480 of the 960"):
        prepare(toys.valley(), saved(tmp_path, SEEN, moved(200)))
    with pytest.raises(InputError, match=r"seen\.tif has no value where"):
        prepare(toys.valley(), saved(tmp_path, SEEN, moved(900)))
    with pytest.raises(InputError, match="wet/dry image"):
        prepare(toys.valley(), saved(tmp_path, (SEEN > 0) * 1.0))
    with pytest.raises(InputError, match=r"absent\.tif"):
        prepare(toys.valley(), {"distance_to": tmp_path / "absent.tif"})
