"""What a Python user would try on the names that `import torchcal` offers."""

import copy
import inspect
import logging
import pickle
import random
import re
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from rasterio import CRS

import torchcal as tc

DESIGN = np.linspace(0, 1, 10)[:, None]
LEVEL = tc.Level("only", DESIGN, np.exp(DESIGN * np.arange(3)))
STUDY = tc.Study({"a": (0, 1)}, [LEVEL])
FIELD = tc.Field([[0, 1]], tc.Grid(1, 2))


def study_file(folder, outputs="{run}.npy"):
    folder.mkdir(exist_ok=True)
    level = f"{{name: only, design: design.csv, outputs: '{outputs}'}}"
    (folder / "study.yaml").write_text(f"parameters: {{a: [0, 1], b: [0, 1]}}\nlevels: [{level}]")
    return folder


def test_every_offered_name_loads():
    assert [getattr(tc, name).__name__ for name in tc.__all__] == tc.__all__


def test_type_checkers_see_every_offered_name():
    assert sorted(re.findall(r"import (\w+) as \1\b", inspect.getsource(tc))) == tc.__all__


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tc.read(None), "Give a path"),
        (lambda: tc.read_study(STUDY), "Give a path"),
        (lambda: tc.design(STUDY), "Give a path"),
        (lambda: tc.design("study.yaml", method="grid"), "Unknown method"),
        (lambda: tc.simulate(3), "Give a path"),
        (lambda: tc.sensitivity("emulator"), "Give an Emulator"),
        (lambda: tc.validate(LEVEL), "Give a Study"),
        (lambda: tc.validate(STUDY, seed=1.5), "whole number"),
        (lambda: tc.validate(STUDY, model=None), "Give a preset"),
        (lambda: tc.validate(STUDY, levels=0.5), "no level"),
        (lambda: tc.report(STUDY, "report.html"), "no report of a Study"),
        (lambda: tc.report(STUDY, None), "Give a path"),
        (lambda: tc.Study({"a": (0, 1)}, [DESIGN]), "list of Level"),
        (lambda: tc.Study({"a": (0, 1)}, [LEVEL], output="depth"), "Give an Output"),
        (lambda: tc.Output(lower="0"), "Give a number"),
        (lambda: tc.Level("x", "design.csv", [1]), "no array of real numbers"),
        (lambda: tc.Level("x", {"a": [1, 2], "b": [1]}, [1]), "one length"),
        (lambda: tc.Level("x", [1], iter([1])), "list of runs"),
        (lambda: tc.Level("x", [1], [1], support=(2, 3)), "Give a Grid"),
        (lambda: tc.Level("x", [1], [1], terrain="dem.tif"), r"read\('dem.tif'\)"),
        (lambda: tc.Field([1, 2], None), "Give a Grid"),
        (lambda: tc.Field([[1, 2], [3]], tc.Grid(2, 2)), "rows of one length"),
        (lambda: tc.Field(1j, tc.Scalar()), "real numbers"),
        (lambda: tc.Grid(2.5, 2), "whole numbers"),
        (lambda: tc.Grid(2, 2, (1, 0, 0)), "six numbers"),
        (lambda: tc.Mesh("centres", [1]), "no array"),
        (lambda: tc.TimeAxis(["soon"]), "dates like"),
        (lambda: tc.Measured(np.ones(3)), r"Field\(values"),
        (lambda: tc.Extent(np.ones((2, 2))), r"Field\(values"),
        (lambda: tc.Extent(FIELD, threshold=None), "Give a number"),
        (lambda: tc.Marks([[0, 0]], [1], sd=[1, 2]), "for each of its marks"),
    ],
)
def test_wrong_arguments_are_refused_at_the_door(call, message):
    with pytest.raises(tc.InputError, match=message):
        call()


def test_a_level_may_be_picked_by_a_number():
    levels = [tc.Level(name, DESIGN, LEVEL.matrix()) for name in ("50", "10")]
    assert tc.train(tc.Study({"a": (0, 1)}, levels), levels=50).levels == ("50",)


@pytest.mark.parametrize("crs", [32618, CRS.from_epsg(32618)])
def test_a_crs_need_not_be_text(crs):
    made = (tc.Grid(1, 1, crs=crs), tc.Mesh([[0, 0]], [1], crs=crs), tc.Marks([[0, 0]], 1, crs=crs))
    assert {each.crs for each in made} == {"EPSG:32618"}


@pytest.mark.parametrize("method", ["lhs", "sobol"])
def test_design_takes_numpy_numbers_and_no_seed(tmp_path, method):
    def design(name, runs, seed):
        return tc.design(study_file(tmp_path / name), runs=runs, seed=seed, method=method)

    pd.testing.assert_frame_equal(design("a", np.array([20]), np.int64(3)), design("b", 20, 3))
    assert not design("c", np.int32(20), None).equals(design("d", 20, None))


def test_sensitivity_takes_numpy_numbers_and_no_seed(emulator):
    usual = tc.sensitivity(emulator, samples=128, seed=3)
    xr.testing.assert_equal(
        tc.sensitivity(emulator, samples=np.int64(128), seed=np.uint8(3)), usual
    )
    assert not tc.sensitivity(emulator, samples=128, seed=None).equals(usual)


def test_validation_takes_numpy_numbers_and_leaves_global_state_alone(tmp_path):
    def state():
        loggers = [logging.getLogger(name).level for name in ("", "torchcal", "lightning.pytorch")]
        generators = (random.getstate(), np.random.get_state()[1].tolist())
        drawing = dict(dict.items(matplotlib.rcParams))
        return list(warnings.filters), loggers, generators, torch.get_rng_state().tolist(), drawing

    usual = tc.validate(STUDY, folds=2, truths=1, seed=3)
    tc.report(usual, tmp_path / "first.html")  # libraries add filters as they load
    before = state()
    result = tc.validate(STUDY, folds=np.int64(2), truths=np.int64(1), seed=np.int64(3))
    tc.report(result, str(tmp_path / "second.html"))
    assert state() == before
    assert isinstance(result, tc.Validation)
    assert result.metrics == usual.metrics
    with pytest.raises(tc.InputError, match="is a folder"):
        tc.report(result, tmp_path)


def test_a_validation_can_be_pickled():
    result = tc.validate(STUDY, folds=2, truths=1)
    copies = [pickle.loads(pickle.dumps(result)), copy.deepcopy(result)]  # before it has metrics
    for other in copies:
        assert other.metrics == result.metrics
        assert other.emulator.predict([0.3]).equals(result.emulator.predict([0.3]))


@pytest.mark.parametrize("outputs", ["{run}.npy", "all.npy", "all.nc"])
def test_a_study_of_files_can_be_pickled(tmp_path, outputs):
    tc.design(study_file(tmp_path, outputs), runs=3)
    runs = np.arange(12.0).reshape(3, 4)
    np.save(tmp_path / "all.npy", runs)
    xr.Dataset({"flow": (("time", "run"), runs.T)}).to_netcdf(tmp_path / "all.nc")
    for number, run in enumerate(runs, 1):
        np.save(tmp_path / f"{number}.npy", run)
    study = tc.read_study(tmp_path)
    for other in (pickle.loads(pickle.dumps(study)), copy.deepcopy(study)):
        np.testing.assert_array_equal(other.fine.matrix(), runs)
