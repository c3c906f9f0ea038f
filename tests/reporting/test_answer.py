from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest

import torchcal
from tests import toys
from tests.reporting.scenes import maps_in, projection_of, words_in
from torchcal import Field, Grid, Marks, Output, Posterior
from torchcal.calibration.posterior import CalibratedFlood
from torchcal.core.observations import Measured
from torchcal.core.supports import Scalar, TimeAxis
from torchcal.reporting.answer import opening, rounded
from torchcal.reporting.run import write_run_report
from torchcal.reporting.scene import projected_scene
from torchcal.reporting.verdicts import Trial, cards


def said(projection):
    return " ".join(opening(projected_scene(projection), projection))


@given(st.floats(1e-12, 1e15), st.floats(1e-6, 1), st.sampled_from([-1, 1]))
def test_rounding_keeps_the_ends_of_a_range_apart(size, share, sign):
    ends = sign * size, sign * size * (1 + share)
    read = [float(text.replace(",", "")) for text in rounded(*ends)]
    assert read == pytest.approx(ends, abs=size * min(share / 5, 0.011))


@pytest.mark.parametrize(
    ("areas", "units", "words"),
    [
        (
            (2.612e6, 2.58e6, 2.66e6),
            "m2",
            "2.61 km². It is between 2.58 and 2.66 km²",
        ),
        ((52e3, 41e3, 70e3), "m2", "5.20 hectares"),
        ((1234, 1000, 1500), "map units", "1,230 square map units"),
        ((0, 0, 0), "m2", "about 0 m²"),
    ],
)
def test_the_area_is_given_in_a_unit_that_suits_it(areas, units, words):
    attrs = dict(zip(("area_median", "area_q05", "area_q95"), areas, strict=True), area_units=units)
    assert words in said(projection_of(toys.FINE, toys.REAL, **attrs))


def test_without_draws_of_the_area_no_range_is_claimed():
    feet = Grid.north_up(10, 10, west=1e6, north=2e5, cell=100, crs="EPSG:2263")
    levels = np.where(np.arange(100) < 50, 12.0, 10.0)
    text = said(projection_of(feet, levels, terrain=np.full(100, 10.0), output=Output("wse", "ft")))
    assert "floods about 4.65 hectares. That is one map, without a range." in text


@pytest.mark.parametrize(
    ("support", "values", "words"),
    [
        (
            Scalar(),
            4.0,
            "The flow is about 4.00 m3/s. There is a 90% chance that it lies between 3",
        ),
        (
            TimeAxis(np.datetime64("2011-09-07") + np.arange(3)),
            [1, 8, np.nan],
            "peaks at about 8.0 m3/s, on 2011-09-08. There is a 90% chance that it lies between "
            "6.0 and 10.0 m3/s at that time.",
        ),
        (Grid(1, 2), [1, 8], "and 10.0 m3/s at that place."),
    ],
)
def test_what_is_no_flood_is_answered_by_its_peak(support, values, words, tmp_path):
    projection = projection_of(support, values, output=Output("flow", "m3/s"))
    seen = Measured(Field(np.full(support.shape, 5.0), support))
    write_run_report(tmp_path / "r.html", toys.posterior_of(), projection, observations=[seen])
    html = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert words in words_in(html)
    assert len(maps_in(html)) == ("Bokeh" in html) == isinstance(support, Grid)


@given(st.integers(1, 200), st.floats(0, 1))
def test_a_check_fails_only_beyond_luck_and_passes_only_on_enough(count, share):
    held = round(share * count)
    verdict = Trial(held / count, count, "").verdict
    unlucky = binomtest(held, count, 0.9, alternative="less").pvalue < 0.05
    assert (verdict == "Failed") == (unlucky and held / count < 0.85)
    assert verdict != "Passed" or (count >= 10 and held / count >= 0.8)


@pytest.mark.parametrize(
    ("shares", "verdict", "step"),
    [
        ([], "Not checked", "Test the range"),
        ([0.92], "Passed", "Quote the best"),
        ([0.76], "Inconclusive", "Test the range"),
        ([0.92, 0.4], "Failed", "Do not rely"),
    ],
)
def test_the_next_step_follows_from_the_worst_check(shares, verdict, step):
    row = {"source": "a/b.csv", "readings": 900, "blocks": 16, "rmse": 0.1, "prior_rmse": 1}
    posterior = replace(toys.posterior_of(), checks=[row | {"coverage90": s} for s in shares])
    _, check, steps = cards(posterior, projection_of(toys.FINE, toys.REAL, model_error="corrected"))
    assert check.verdict == verdict
    assert steps.sentences[0].startswith(step)


def test_the_opening_regroups_what_calibration_found(wrong):
    determined = " ".join(cards(wrong, None)[0].sentences)
    assert determined.startswith("The observations pin down rough (")
    assert "tilt" in determined and "prior" not in determined


@pytest.fixture(scope="module")
def surveyed(emulator):
    """Marks on another datum, of which the fourth is wrong, and what comes of them."""
    (real,) = toys.depth([1.2, 0.2])
    cells = np.flatnonzero(real > 0.2)[::19]
    levels = toys.noisy(real[cells], 0.02, seed=0) + toys.terrain(toys.FINE)[cells] + 0.4
    levels[3] += 2
    names = [f"{'M' * (number % 2)}M, {number // 2}" for number in range(len(cells))]
    points = toys.FINE.points[cells]
    marks = Marks(points, levels, "elevation", 0.02, names=names, datum_offset="infer")
    with pytest.warns(torchcal.TorchcalWarning, match="left out"):
        posterior = torchcal.calibrate(emulator, marks)
    return marks, posterior, torchcal.project(emulator, posterior, draws=100)


def test_a_saved_posterior_gives_the_same_page_with_its_datum_and_bad_mark(surveyed, tmp_path):
    marks, posterior, projection = surveyed
    posterior.save(tmp_path)
    pages = []
    for each in (posterior, Posterior.load(tmp_path)):
        write_run_report(tmp_path / "r.html", each, projection, observations=[marks])
        pages.append((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert words_in(pages[0]) == words_in(pages[1])
    assert "left out: MM, 1 (" in words_in(pages[1]).split("What the data determine")[0]
    torchcal.report(posterior, tmp_path / "r.html")
    for html in (*pages, (tmp_path / "r.html").read_text(encoding="utf-8")):
        shown = maps_in(html)[0]["marks"]
        assert [each["label"] for each in shown if each["left_out"]] == ["MM, 1"]
        assert np.median([abs(each["modelled"] - each["observed"]) for each in shown]) < 0.05


def test_the_band_is_checked_against_a_known_reality(surveyed, tmp_path):
    _, posterior, projection = surveyed
    (reality,) = projection.score(Field(toys.depth([2, 0.2])[0], toys.FINE))
    write_run_report(tmp_path / "r.html", posterior, projection, reality=reality, closing=["End."])
    text = words_in((tmp_path / "r.html").read_text(encoding="utf-8"))
    hectares = (toys.depth([2, 0.2]) > 0.03).sum() / 100
    assert f"inside the 90% range at {reality.scores['coverage90']:.0%} of the" in text
    assert f"the real flood covers {hectares:.2f} hectares, above the range" in text
    assert "End." in text


def marks_shown(posterior, observations, folder):
    projection = projection_of(toys.FINE, toys.REAL)
    write_run_report(folder / "r.html", posterior, projection, observations=observations)
    return maps_in((folder / "r.html").read_text(encoding="utf-8"))[0]["marks"]


@pytest.mark.parametrize("other", ["a/more_marks.csv", "b/marks.csv"])
def test_a_bad_mark_leaves_its_namesake_in_another_file_alone(other, tmp_path):
    sources = ["a/marks.csv", other]
    posterior = replace(
        toys.posterior_of(),
        warnings=[f"{other}: 1 of 9 readings are left out: M1 (5 where the fit has 3)."],
        floods=(CalibratedFlood("1", sources),),
    )
    seen = [Marks(toys.FINE.points[:1], [1.0], names=["M1"], source=each) for each in sources]
    assert [each["left_out"] for each in marks_shown(posterior, seen, tmp_path)] == [False, True]


def test_a_file_that_is_listed_twice_is_shown_twice_with_each_datum(tmp_path):
    cells = np.flatnonzero(toys.REAL > 0.2)[:4]
    seen = [
        Marks(toys.FINE.points[some], [1.0, 1.0], datum_offset="infer", source="stn.csv")
        for some in (cells[:2], cells[2:])
    ]
    posterior = toys.posterior_of()
    datums = {f"datum_offset_{n}": (("chain", "draw"), np.full((2, 200), n / 4)) for n in (1, 2)}
    posterior = replace(
        posterior,
        draws=posterior.draws.assign(datums),
        floods=(CalibratedFlood("1", ["stn.csv"] * 2),),
    )
    shown = marks_shown(posterior, seen, tmp_path)
    assert [each["observed"] for each in shown] == [1.25, 1.25, 1.5, 1.5]


@pytest.mark.parametrize(("likelihood", "left_out"), [("local", True), ("reduced", False)])
def test_suspects_are_said_to_be_left_out_only_if_they_were(wrong, likelihood, left_out, tmp_path):
    (flood,), (compared,) = wrong.floods, wrong.fit.comparisons
    fit = replace(wrong.fit, comparisons=(replace(compared, suspects=("row 7",)),), checks=())
    posterior = replace(
        wrong, floods=(replace(flood, fit=fit, error=None),), method={"likelihood": likelihood}
    )
    torchcal.report(posterior, tmp_path / "r.html")
    text = words_in((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert "the worst first: row 7." in text
    assert ("Left out as suspect" in text) == left_out


def test_only_the_sharpest_combination_is_called_best():
    said = "The data determine the ratio of {} best (1 to 2): about {} times more sharply."
    findings = [said.format(*each) for each in (("a to b", 7), ("a to c", 11), ("b to c", 9))]
    first = cards(replace(toys.posterior_of(), findings=findings), None)[0]
    assert list(first.sentences) == ["The data determine the ratio of a to c best (1 to 2)."]
