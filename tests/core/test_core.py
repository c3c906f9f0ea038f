from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from torchcal import (
    Extent,
    Field,
    Grid,
    InputError,
    Level,
    Marks,
    Mesh,
    Output,
    Parameter,
    Prior,
    Study,
    TimeAxis,
)
from torchcal.core import progress
from torchcal.core.parameters import ParameterSpace
from torchcal.core.resampling import Resampler, locate
from torchcal.core.supports import Support

COARSE = Grid.north_up(4, 5, west=100, north=280, cell=20)


@given(st.floats(-15, 15), st.floats(-15, 15), st.floats(2, 9))
def test_bilinear_resampling_follows_coordinates(east, north, cell):
    fine = Grid.north_up(5, 5, west=130 + east, north=255 + north, cell=cell)
    values = np.random.default_rng(0).random(COARSE.shape)
    axes = COARSE.coords()
    x, y = fine.points.T
    inner = np.column_stack([y.clip(210, 270), x.clip(110, 190)])
    expected = RegularGridInterpolator((axes["y"], axes["x"]), values)(inner)
    resample = Resampler(COARSE, fine)
    covered = resample.covered
    assert resample(values.ravel())[covered] == pytest.approx(expected[covered], abs=1e-5)
    assert resample(values.ravel(), np.array([3, 7])) == pytest.approx(
        resample(values.ravel())[[3, 7]]
    )


def test_nearest_resampling_repeats_cells_and_leaves_the_outside_empty():
    fine = Grid.north_up(8, 12, west=100, north=280, cell=10)
    values = np.arange(20.0).reshape(4, 5)
    result = Resampler(COARSE, fine, "nearest")(values.ravel()).reshape(fine.shape)
    assert (result[:, :10] == np.kron(values, np.ones((2, 2)))).all()
    assert np.isnan(result[:, 10:]).all()


def test_a_level_lake_stays_level_when_resampled_by_its_surface():
    fine = Grid.north_up(16, 20, west=100, north=280, cell=5)
    coarse_ground, fine_ground = ((grid.points[:, 0] - 100) / 50 for grid in (COARSE, fine))
    resample = Resampler(COARSE, fine, "surface", terrains=(coarse_ground, fine_ground))
    assert resample(np.maximum(1.1 - coarse_ground, 0)) == pytest.approx(
        np.maximum(1.1 - fine_ground, 0)
    )


@given(st.floats(0, 6.2))
def test_a_rotated_grid_finds_its_own_cells(angle):
    cos, sin = 10 * np.cos(angle), 10 * np.sin(angle)
    grid = Grid(3, 4, (cos, -sin, 500, sin, cos, 900))
    assert locate(grid, np.vstack([grid.points, [0, 0]])).tolist() == [*range(12), -1]
    assert grid.areas == pytest.approx(100)


@pytest.mark.parametrize(
    "support", [COARSE, Mesh([[0, 0], [1, 2]], [1, 3]), TimeAxis(["2011-09-07", "2011-09-09"])]
)
def test_supports_survive_their_state(support):
    assert Support.from_state(support.state()).matches(support)


@given(st.lists(st.floats(0, 1), min_size=2, max_size=2))
def test_the_unit_cube_maps_back_and_forth(unit):
    space = ParameterSpace.of([Parameter("a", 1e-6, 10, log=True), Parameter("b", -3, 0)])
    assert space.to_unit(space.from_unit(unit)) == pytest.approx(unit, abs=1e-12)


def test_shares_are_mended_within_rounding_and_refused_beyond():
    space = ParameterSpace.of(dict.fromkeys("abc", (0, 1)), mixture=list("abc"))
    assert space.matrix([0.33, 0.33, 0.33]) == pytest.approx(1 / 3)
    with pytest.raises(InputError, match=r"row 2: the shares a, b, c sum to 0\.9"):
        space.matrix([[1, 0, 0], [0.3, 0.3, 0.3]])


def test_fill_stands_for_nodata_and_taking_runs_keeps_them_aligned():
    design = pd.DataFrame({"x": [0.1, 0.2, 0.3]})
    outputs = np.array([[1, np.nan], [2, 5], [np.nan, 6]])
    study = Study({"x": (0, 1)}, [Level("only", design, outputs)], output=Output(fill=0))
    some = study.fine.take([2, 0])
    assert study.inputs(some).ravel().tolist() == [0.3, 0.1]
    assert some.matrix().tolist() == [[0, 6], [1, 0]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Parameter("a", 1, 1), "low below high"),
        (lambda: Parameter("a", 0, 1, log=True), "above zero"),
        (lambda: Parameter("draw", 0, 1), "cannot name"),
        (lambda: Parameter("m3/s", 0, 1), "cannot name"),
        (lambda: Prior("normal", mean=0), "needs 'sd'"),
        (lambda: Level("only", [[1], [2]], [1.0]), "2 design rows but 1 outputs"),
        (lambda: Study({"a": (0, 1)}, [Level("only", {"b": [1]}, [1.0])]), "column named 'a'"),
        (lambda: Study({"a": (0, 1)}, [Level("only", {"a": ["x"]}, [1.0])]), "not a number"),
        (lambda: Field(np.zeros((5, 4)), COARSE), r"\(4, 5\) is needed"),
        (lambda: Marks([[0, 0]], [np.nan]), "mark 1 lacks"),
        (lambda: Extent(Field(np.full((4, 5), 2), COARSE)), "not a wet/dry image"),
        (lambda: TimeAxis([2, 1]), "must increase"),
    ],
)
def test_nonsense_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_tracked_loop_counts_finished_steps_and_ends_its_task_on_an_error():
    seen = []

    @contextmanager
    def display(description, total):
        try:
            yield seen.append
        finally:
            seen.append((description, total))

    with progress.displayed_by(display), pytest.raises(ZeroDivisionError):
        for number in progress.tracked("Dividing", [2, 1, 0, 3]):
            1 / number
    assert seen == [1, 1, ("Dividing", 4)]
