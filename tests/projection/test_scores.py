import numpy as np
import pytest
from scipy import stats

import torchcal
from tests import toys
from torchcal.core.crs import reproject
from torchcal.core.errors import InputError, TorchcalWarning
from torchcal.core.fields import Field
from torchcal.core.observations import Extent, Marks, Measured
from torchcal.core.study import Output
from torchcal.core.supports import Grid, Scalar, TimeAxis
from torchcal.projection import ensemble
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


RUNS = (np.random.default_rng(0).gamma(1, size=(60, 8)) - 0.3).clip(0) * [0, 1, 1, 1, 0, 1, 1, 1]


def scored(observation, runs=RUNS, support=GRID, name="depth", terrain=None):
    places = np.arange(len(runs))
    draws = ensemble.Ensemble(ensemble.Simulated(runs), places, support, Output(name), terrain, 0)
    mean = Field(runs.mean(axis=0), support, name=name, terrain=terrain)
    return compare(mean, observation, 0.2, draws).scores


def crps(draws, observed):
    """Half the squared energy distance is the integral that defines the score."""
    pairs = zip(draws.T, observed, strict=True)
    return np.mean([stats.energy_distance(own, [seen]) ** 2 / 2 for own, seen in pairs])


@pytest.fixture(params=[1, 3, 8])
def blocks(request, monkeypatch):
    monkeypatch.setattr(ensemble, "_BLOCK_VALUES", len(RUNS) * request.param)


def test_draws_against_a_map(blocks):
    seen = np.array([0, 0.1, 0.5, 9, 0.4, 0, 1, np.nan])
    scores, runs, seen = scored(Measured(Field(seen, GRID))), RUNS[:, :7], seen[:7]
    chance, (lower, upper) = (runs > 0.2).mean(axis=0), np.quantile(runs, [0.05, 0.95], axis=0)
    assert scores["crps"] == pytest.approx(crps(runs, seen))
    assert scores["brier"] == pytest.approx(np.mean((chance - (seen > 0.2)) ** 2))
    assert (scores["band_count"], scores["coverage90"]) == (6, 4 / 6)
    assert scores["width90"] == pytest.approx((upper - lower)[1:].mean())
    never = {"lower": 0, "upper": 0.01, "count": 2, "predicted": 0, "observed": 0.5}
    assert scores["reliability"][0] == never
    for row in scores["reliability"]:
        within = (chance >= row["lower"]) & (chance < row["upper"])
        expected = (within.sum(), chance[within].mean(), (seen[within] > 0.2).mean())
        assert (row["count"], row["predicted"], row["observed"]) == pytest.approx(expected)
    assert sum(row["count"] for row in scores["reliability"]) == 7


def test_draws_against_pixels_that_span_blocks(blocks):
    pixels, seen = RUNS[:, [[0, 1, 4, 5], [2, 3, 6, 7]]], np.array([0.0, 1])
    scores = scored(Measured(Field(seen, COARSE)))
    assert scores["crps"] == pytest.approx(crps(pixels.mean(axis=2), seen))
    chance = ((pixels > 0.6).sum(axis=2) >= 2).mean(axis=0)
    scores = scored(Extent(Field(seen, COARSE), threshold=0.6))
    assert scores["brier"] == pytest.approx(np.mean((chance - seen) ** 2))
    assert "crps" not in scores


def test_elevations_score_as_their_depths_do():
    ground = 100.0 + np.arange(8)
    marks = Marks(GRID.points[[1, 2, 2, 4]], [0.5, 2, 0.1, -0.1])
    for seen in (marks, Extent(Field(np.arange(8) % 2, GRID))):
        depths, levels = scored(seen), scored(seen, RUNS + ground, name="stage", terrain=ground)
        assert levels["brier"] == pytest.approx(depths["brier"])
    assert levels["fit"] == depths["fit"] == 4 / 6
    assert scored(marks)["crps"] == pytest.approx(crps(RUNS[:, [1, 2, 2, 4]], [0.5, 2, 0.1, 0]))
    with pytest.raises(InputError, match="terrain"):
        scored(seen, RUNS + ground, name="stage")


def test_a_number_against_the_score_of_a_normal():
    draws, normal = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None], stats.norm
    scores = scored(Measured(Field(1.0, Scalar())), draws, Scalar())
    exact = 2 * normal.cdf(1) - 1 + 2 * normal.pdf(1) - np.pi**-0.5
    assert (scores["crps"], scores["width90"]) == pytest.approx((exact, 3.29), rel=2e-3)
    assert scores["coverage90"] == 1
    assert "brier" not in scores


def test_scores_see_the_very_draws_of_the_maps(emulator, wrong, monkeypatch):
    monkeypatch.setattr(ensemble, "_BLOCK_VALUES", 100_000)
    projection = torchcal.project(emulator, wrong, draws=200, exceed=0.37)
    chance = projection.maps["probability"].values.ravel()
    scores = projection.score(toys.REAL, wet_depth=0.37)[0].scores
    assert scores["brier"] == pytest.approx(np.mean((chance - (toys.REAL > 0.37)) ** 2))


def test_model_error_does_not_average_out_within_a_coarse_pixel(emulator, wrong):
    projection = torchcal.project(emulator, wrong, draws=200)
    widths = (projection.maps["q95"] - projection.maps["q05"]).values
    scores = projection.score(Measured(Field(np.ones(toys.COARSE.size), toys.COARSE)))[0].scores
    assert scores["width90"] == pytest.approx(widths.mean())
