import numpy as np
import pytest

from torchcal.core.crs import reproject
from torchcal.core.errors import InputError, TorchcalWarning
from torchcal.core.fields import Field
from torchcal.core.observations import Extent, Marks, Measured
from torchcal.core.supports import Grid, Scalar, TimeAxis
from torchcal.projection.scores import compare

GRID = Grid.north_up(2, 4, west=500_000, north=1020, cell=10, crs="EPSG:32618")
COARSE = Grid.north_up(1, 2, west=500_000, north=1020, cell=20, crs="EPSG:32618")
DEPTH = Field(np.array([[0, 0.01, 2, 4], [0, 1, 2, 4]]), GRID, terrain=np.full((2, 4), 100.0))


def test_map_with_a_gap():
    seen = Measured(Field(np.array([[1, 0.01, 2, np.nan], [0, 0, 2, 2]]), GRID))
    scores = compare(DEPTH, seen, 0.03).scores
    assert (scores["kind"], scores["count"]) == ("map", 7)
    assert scores["rmse"] == pytest.approx((6 / 7) ** 0.5)
    assert scores["percent_bias"] == pytest.approx(100 * 2 / 7.01)
    assert (scores["fit"], scores["correctness"]) == (3 / 5, 3 / 4)


def test_coarser_map_and_extent_see_cell_averages():
    values = np.array([[0.0, 1]])
    np.testing.assert_allclose(
        compare(DEPTH, Measured(Field(values, COARSE)), 0).predicted, [0.2525, 0.2525, 3, 3] * 2
    )
    assert compare(DEPTH, Extent(Field(values, COARSE)), 0.03).scores["fit"] == 1
    assert compare(DEPTH, Extent(Field(values, COARSE), threshold=5), 0.03).scores["fit"] == 0


def test_marks_as_elevations_in_degrees_with_one_dry_and_one_outside():
    points = reproject(np.r_[GRID.points[[2, 5]], [[400_000, 0]]], GRID.crs, "EPSG:4326")
    marks = Marks(points, [102.5, np.nan, 101], "elevation", dry=[0, 1, 0], crs="EPSG:4326")
    with pytest.warns(TorchcalWarning, match="outside.*mark 3"):
        result = compare(DEPTH, marks, 0.03)
    np.testing.assert_allclose(result.predicted - result.observed, [-0.5, 1, np.nan])
    assert result.scores["fit"] == 0.5


def test_series_by_day_and_by_month():
    days = TimeAxis(np.arange("2011-01", "2011-04", dtype="datetime64[D]"))
    flow = np.repeat([1.0, 2, 6], [31, 28, 31])
    every_other = Field(flow[::2] + 1, TimeAxis(days.times[::2]))
    scores = compare(Field(flow, days), Measured(every_other), 0).scores
    assert scores["nash_sutcliffe"] == pytest.approx(1 - 1 / flow[::2].var())
    assert scores["nash_sutcliffe_monthly"] == pytest.approx(1 - 3 / 14)


def test_number():
    scores = compare(Field(3.0, Scalar()), Measured(Field(2.0, Scalar())), 0).scores
    assert (scores["rmse"], scores["percent_bias"]) == (1, 50)


def test_no_overlap():
    elsewhere = Grid.north_up(1, 2, west=0, north=0, cell=20)
    with pytest.raises(InputError, match=r"far\.tif.*does not overlap"):
        compare(DEPTH, Measured(Field(np.ones(2), elsewhere, source="far.tif")), 0)
