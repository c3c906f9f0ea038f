import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torchcal
from torchcal import Field, Grid, InputError, Level, Output, Study, TorchcalWarning

DESIGN = np.linspace(0, 1, 12)[:, None]
RUNS = 1 + DESIGN * np.arange(12.0)  # square, so that taking columns for runs would pass unseen
GRID = Grid.north_up(3, 4, west=0, north=30, cell=10)


def study(outputs=RUNS, design=DESIGN, output=None, **keys):
    return Study({"a": (0, 1)}, [Level("only", design, outputs, **keys)], output=output)


@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        np.ma.asarray,
        xr.DataArray,
        lambda values: torch.tensor(values, requires_grad=True),
        lambda values: pd.Series(list(values), index=range(12, 0, -1)),
        lambda values: dict(enumerate(values)),
        pd.DataFrame,
    ],
)
def test_runs_in_any_container(form):
    np.testing.assert_array_equal(study(form(RUNS)).fine.matrix(), RUNS)


@pytest.mark.parametrize(
    "design",
    [
        DESIGN.tolist(),
        torch.tensor(DESIGN, requires_grad=True),
        pd.Series(DESIGN[:, 0]),
        xr.DataArray(DESIGN),
        xr.Dataset({"a": ("run", DESIGN[:, 0])}),
    ],
)
def test_designs_in_any_container(design):
    made = study(design=design)
    np.testing.assert_array_equal(made.inputs(made.fine), DESIGN)


def test_masked_values_are_gaps():
    field = Field(np.ma.masked_equal(np.arange(12), 5), GRID)
    assert np.flatnonzero(np.isnan(field.flat)).tolist() == [5]


def test_a_part_of_a_study_survives_pickling_and_copying():
    whole = study()
    part = whole.with_levels([whole.fine.take([3, 1]).cached().take([1])])
    for other in (pickle.loads(pickle.dumps(part)), copy.deepcopy(part)):
        np.testing.assert_array_equal(other.fine.matrix(), RUNS[[1]])


@pytest.mark.parametrize("cell", [10, 5, 2])
def test_terrain_is_taken_from_a_field_on_any_grid_and_in_any_units(cell):
    other = Grid.north_up(30 // cell, 40 // cell, west=0, north=30, cell=cell)
    terrain = Field(other.points @ [1, 2], other, units="cm")
    level = study(support=GRID, terrain=terrain, output=Output("depth", "m")).fine
    np.testing.assert_allclose(level.terrain, GRID.points @ [0.01, 0.02])


def test_a_terrain_field_places_bare_runs():
    level = study(RUNS.reshape(12, 3, 4), terrain=Field(np.ones(12), GRID)).fine
    assert level.support.matches(GRID)


def test_terrain_must_cover_the_runs():
    half = Field(np.ones((3, 2)), Grid.north_up(3, 2, west=0, north=30, cell=10))
    with pytest.raises(InputError, match="misses 6 cells"):
        _ = study(support=GRID, terrain=half).fine.terrain


@pytest.mark.parametrize("fault", [None, np.nan, RUNS[0] * np.inf, RUNS[0, :5], OSError("crashed")])
def test_failed_runs_in_memory_are_named_and_left_out(fault):
    def run(row):
        if row in (0, 7) and isinstance(fault, Exception):
            raise fault
        return fault if row in (0, 7) else RUNS[row]

    broken = study(run)
    with pytest.raises((InputError, OSError)):
        broken.fine.matrix()
    with pytest.warns(TorchcalWarning, match=r"(?s)2 of the 12 runs.*row 1: .*row 8: "):
        kept = broken.fine.without_failed({})
    np.testing.assert_array_equal(kept.matrix(), np.delete(RUNS, [0, 7], axis=0))
    np.testing.assert_array_equal(broken.inputs(kept), np.delete(DESIGN, [0, 7], axis=0))


def test_training_skips_failed_runs_only_when_asked():
    broken = study([None, *RUNS[1:]])
    with pytest.raises(InputError, match=r"Run 1 .*skip_failed"):
        torchcal.train(broken)
    with pytest.warns(TorchcalWarning, match="row 1"):
        emulator = torchcal.train(broken, skip_failed=True)
    np.testing.assert_allclose(emulator.predict(DESIGN[[5]])["mean"], RUNS[[5]], rtol=1e-2)
    with pytest.raises(InputError, match="12 of the 12 runs"):
        torchcal.train(study([None] * 12), skip_failed=True)


def test_a_parameter_may_be_spelt_as_in_a_study_file():
    level = Level("fine", [1.0, 2.0, 3.0], np.zeros((3, 2)))
    (parameter,) = Study({"n": {"low": 1, "high": 4, "log": True}}, [level]).space
    assert (parameter.low, parameter.high, parameter.log, parameter.choices) == (1, 4, True, ())
    with pytest.raises(InputError, match=r"unknown key 'priro'\. Did you mean 'prior'"):
        Study({"n": {"low": 1, "high": 4, "priro": "normal"}}, [level])
