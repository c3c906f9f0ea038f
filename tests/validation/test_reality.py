import json

import numpy as np
import pytest

import torchcal
from tests import toys
from torchcal import Field, Grid, InputError, Level, Marks, Output, Study, TimeAxis
from torchcal.validation import reality
from torchcal.validation.reality import averaged
from torchcal.validation.recovery import as_marks
from torchcal.validation.splits import up_to

FINEST = Grid.north_up(48, 80, west=500_000, north=4_000_240, cell=5, crs="EPSG:32618")


def three_levels():
    """The valley, and a level whose water stands up to 10 cm higher or lower."""
    study, settings = toys.valley(), toys.design(2, 3)
    waves = 0.1 * np.sin(FINEST.points[:, 0] / 25)
    finest = Level("finest", settings, toys.depth(settings, FINEST, waves), support=FINEST)
    return study.with_levels([*study.levels, finest])


def test_a_finer_run_is_averaged_onto_the_cells(emulator):
    values = np.random.default_rng(0).random(FINEST.shape)
    values[:2, :2] = np.nan
    expected = values.reshape(24, 2, 40, 2).mean(axis=(1, 3)).ravel()
    np.testing.assert_allclose(averaged(Field(values, FINEST), emulator), expected)


def test_marks_lie_in_wet_cells_and_know_their_error(emulator):
    (run,) = toys.depth([1.2, 0.2])
    marks = as_marks(emulator, run, run > 0.5, 0.01, seed=0)
    assert isinstance(marks, Marks)
    cells, values = marks.on(emulator.support, None, elevations=False)
    assert len(set(cells)) == 25 and (run[cells] > 0.5).all() and (marks.sd == 0.01).all()
    assert np.std(values - run[cells]) == pytest.approx(0.01, rel=0.5)


@pytest.fixture(scope="module")
def result():
    return torchcal.validate(three_levels(), reality="finest", levels=["fine"], noise=0.02)


@pytest.mark.parametrize("kind", ["marks", "whole map"])
def test_model_error_makes_the_band_hold_a_finer_level(result, kind):
    scores = result.metrics["observations"][kind]
    on, off = scores["with_model_error"], scores["without_model_error"]
    assert on["rmse"] < off["rmse"] == pytest.approx(0.1 / np.sqrt(2), rel=0.25)
    assert on["coverage"] > max(off["coverage"], 0.8)


def test_the_result_is_reported(result, tmp_path):
    metrics = json.loads(json.dumps(result.metrics, allow_nan=False))
    assert (metrics["levels"], metrics["truths"], len(metrics["floods"])) == (["fine"], 2, 8)
    torchcal.report(result, tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text().count("<img") == 4


def test_a_series_is_checked_by_an_emulator_without_its_twin(monkeypatch):
    seen = []
    monkeypatch.setattr(
        reality, "as_marks", lambda *given: seen.append(given[0]) or as_marks(*given)
    )
    settings, axis = toys.design(14, 2), TimeAxis(np.arange(8))
    runs = np.exp(toys.curve(settings))
    levels = [Level("c", settings, runs, support=axis), Level("f", settings, runs, support=axis)]
    study = Study(toys.RANGES, levels, output=Output("flow", transform="log"))
    checked = torchcal.validate(study, reality="f", truths=1)
    assert list(checked.recoveries) == ["spot readings", "whole series"]
    (truth,) = checked.recoveries["whole series"].truth
    assert len(seen[0].fine_settings) == 13
    assert not np.isclose(seen[0].fine_settings, truth).all(axis=1).any()


def test_finer_levels_than_reality_are_left_out():
    study = up_to(three_levels(), "fine", picked=False)
    assert [level.name for level in study.levels] == ["coarse", "fine"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"reality": "finer"}, "no level 'finer'"),
        ({"reality": ["fine"]}, "the name of one level"),
        ({"reality": "coarse"}, "no coarser level.*Try reality=finest"),
        ({"reality": "fine", "levels": "fine"}, "Name a coarser one"),
        ({"reality": "fine", "levels": ["coarse", "finest"]}, "'finest', which is finer"),
        ({"reality": "fine", "model": "lsg"}, "model=lsg does not"),
        ({"reality": "fine", "model": "inverse"}, "model=inverse does not"),
        ({"reality": "fine", "truths": 0}, "truths=1 or more"),
    ],
)
def test_what_cannot_be_checked_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        torchcal.validate(three_levels(), **keys)


def test_one_level_or_one_number_is_refused():
    x = np.linspace(0, 1, 9)
    study = Study({"x": (0, 1)}, [Level("c", x, x), Level("f", x, x)])
    with pytest.raises(InputError, match="one number"):
        torchcal.validate(study, reality="f")
    with pytest.raises(InputError, match="Add a coarser one"):
        torchcal.validate(study.select("f"), reality="f")
