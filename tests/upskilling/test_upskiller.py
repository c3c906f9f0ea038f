from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tests.upskilling import toy
from torchcal.core.errors import InputError, TorchcalWarning
from torchcal.core.fields import Field
from torchcal.core.study import Level, Output, Study
from torchcal.core.supports import Grid, TimeAxis
from torchcal.upskilling import events
from torchcal.upskilling.training import train_upskiller
from torchcal.upskilling.upskiller import Upskiller

pytestmark = pytest.mark.filterwarnings("error::torchcal.core.errors.TorchcalWarning")
COARSE, FINE = (toy.event(level, 2.45) for level in toy.GRIDS)


def train(study=None, name="lsg", **changes):
    return train_upskiller(study or toy.study(), toy.config(name, **changes), device="cpu")


def error(upskiller, coarse=COARSE, cells=slice(None)):
    mean = upskiller.upskill(coarse)["mean"].values.reshape(FINE.flat.shape)
    return np.sqrt(np.mean((mean - FINE.flat)[:, cells] ** 2))


@pytest.fixture(scope="module")
def upskiller():
    return train()


def test_an_unseen_event_is_upskilled(upskiller):
    result = upskiller.upskill(COARSE)
    assert result["mean"].dims == ("time", "y", "x") and result["mean"].units == "m"
    assert error(upskiller) < 0.03
    assert ((result["probability"] > 0.5) == (result["mean"] > 0.03)).all()
    assert (result["mean"] >= 0).all() and (result["sd"].values[result["mean"] > 0] > 0).all()
    assert ((result["mean"] > 0) == (FINE.values > 0.03)).mean() > 0.98


@pytest.mark.filterwarnings("ignore::torchcal.core.errors.TorchcalWarning")
def test_memory_keeps_the_pond_that_the_published_method_loses(upskiller):
    published, pond = train(name="lsg_weighted"), toy.in_pond("fine")
    assert error(published, cells=~pond) < 0.15
    assert error(upskiller, cells=pond) < 0.2 * error(published, cells=pond)


@pytest.mark.filterwarnings("ignore::torchcal.core.errors.TorchcalWarning")
def test_area_weights_matter_on_a_mesh_and_not_on_a_grid():
    for meshes in (False, True):
        coarse = toy.event("coarse", 2.45, support=toy.mesh("coarse") if meshes else None)
        one, other = (
            train(toy.study(meshes=meshes), name, steps=2).upskill(coarse)["mean"]
            for name in ("lsg_weighted", "lsg_unweighted")
        )
        assert np.allclose(one, other) != meshes
    assert one.dims == ("time", "cell")


def test_the_extent_variant_says_wet_or_dry():
    result = train(name="lsg_extent").upskill(COARSE)["mean"]
    river = ~toy.in_pond("fine")
    assert set(np.unique(result)) == {0, 1} and result.units == "1"
    assert (result.values.reshape(toy.STEPS, -1) == (FINE.flat > 0.03))[:, river].mean() > 0.93


def test_saving_changes_nothing(upskiller, tmp_path):
    upskiller.save(tmp_path)
    loaded = Upskiller.load(tmp_path, device="cpu")
    xr.testing.assert_allclose(loaded.upskill(COARSE), upskiller.upskill(COARSE), atol=1e-5)
    assert loaded.describe() == upskiller.describe()


def test_format_version_1_still_loads():
    result = Upskiller.load(Path(__file__).parents[1] / "fixtures/lsg-1").upskill(COARSE)
    found = [result[name][12, 2, 10].item() for name in ("mean", "sd", "probability")]
    assert found == pytest.approx([1.090641, 0.043541, 0.999998], rel=1e-4)
    assert found[0] == pytest.approx(FINE.values[12, 2, 10], abs=0.15)


def test_streaming_gives_the_result_of_holding_everything(upskiller, monkeypatch):
    monkeypatch.setattr(events, "_CACHE_BYTES", 0)
    monkeypatch.setattr(events, "_BLOCK_VALUES", 300)
    xr.testing.assert_allclose(train().upskill(COARSE), upskiller.upskill(COARSE), atol=2e-3)


def test_units_do_not_matter(upskiller):
    def in_feet(level, row, field):
        return replace(field, values=field.values / 0.3048, units="ft")

    feet = train(toy.study(in_feet, output=Output("depth", "ft")))
    expected = upskiller.upskill(COARSE)["mean"]
    found = feet.upskill(replace(COARSE, units="m"))["mean"] * 0.3048
    np.testing.assert_allclose(found, expected, atol=2e-3)
    elevations = replace(COARSE, values=COARSE.flat + COARSE.terrain, name="elevation")
    np.testing.assert_allclose(upskiller.upskill(elevations)["mean"], expected, atol=1e-4)


def test_another_output_interval_and_a_part_of_an_event_work(upskiller):
    whole = upskiller.upskill(COARSE)["mean"]
    often = upskiller.upskill(toy.event("coarse", 2.45, steps=41))["mean"]
    assert np.sqrt(np.mean((often[::2] - whole) ** 2)) < 0.02
    so_far = Field(COARSE.values[:9], COARSE.support, TimeAxis(np.arange(9)))
    np.testing.assert_allclose(upskiller.upskill(so_far)["mean"], whole[:9], atol=1e-5)


def test_numbered_files_count_the_training_steps(upskiller):
    timed = train(toy.study(lambda _, row, f: replace(f, times=TimeAxis(f.times.times * 900))))
    assert error(timed) == pytest.approx(error(upskiller), abs=1e-3)
    seconds = replace(COARSE, times=TimeAxis(COARSE.times.times * 900))
    with pytest.warns(TorchcalWarning, match="not in the units"):
        assert error(upskiller, seconds) == pytest.approx(error(upskiller))


def test_events_are_paired_by_name_not_by_row(upskiller):
    study = toy.study()
    coarse, fine = study.levels
    shuffled = study.with_levels([coarse.take(np.arange(9)[::-1]), fine])
    assert error(train(shuffled)) == pytest.approx(error(upskiller))
    with pytest.warns(TorchcalWarning, match="no run of A1"):
        assert "8 events" in train(study.with_levels([coarse.take(range(1, 9)), fine])).describe()


def test_events_are_paired_however_their_numbers_are_written():
    def level(name, design):
        return Level(name, design, np.zeros((3, 2)))

    coarse = level("coarse", {"Event No": [3.0, 1.0, 2.0], "Scheme": ["b", "a", "a"]})
    fine = level("fine", {"event_no": ["01", "02", "03"], "scheme": ["A", "A", "B"]})
    paired = events.Events(Study({"scheme": ["a", "b"]}, [coarse, fine]))
    assert paired._pairs == [(1, 0), (2, 1), (0, 2)]


def test_one_event_is_enough_to_train():
    study = toy.study()
    alone = train(study.with_levels([level.take([4]) for level in study.levels]))
    assert error(alone, toy.event("coarse", 2.3, 0.45)) < 0.3


def test_ground_that_never_flooded_is_not_called_certainly_dry():
    study = toy.study()
    small = train(study.with_levels([level.take([0, 3, 6]) for level in study.levels]))
    with pytest.warns(TorchcalWarning, match="more water"):
        peak = small.upskill(toy.event("coarse", 3.0)).isel(time=8, y=0, x=7)
    assert (peak["mean"], peak["probability"]) == (0, 0.5)
    assert peak["sd"] == pytest.approx(1.2 * 3.4 - toy.ground("fine")[7])


def test_an_extent_that_never_changes_leaves_depth_to_learn():
    def deeper(level, row, field):
        return replace(field, values=field.values + 1)

    always_wet = train(toy.study(deeper))
    mean = always_wet.upskill(deeper("coarse", 0, COARSE))["mean"]
    assert "0 of extent" in always_wet.describe() and abs(mean - FINE.values - 1).mean() < 0.02


def test_cells_without_data_stay_so():
    def holed(level, row, field):
        return replace(
            field, values=np.where(np.arange(field.support.size) == 3, np.nan, field.flat)
        )

    result = train(toy.study(holed)).upskill(holed("coarse", 0, COARSE))
    assert np.isnan(result["mean"][:, 0, 3]).all() and np.isnan(result["sd"]).sum() == toy.STEPS


@pytest.mark.parametrize(
    ("coarse", "doubt"),
    [
        (toy.event("coarse", 4.0), "more water"),
        (replace(COARSE, values=COARSE.values[..., ::-1]), "where that of no training event"),
        (replace(COARSE, values=COARSE.values[[8, 0] * 10 + [8]]), "rises and falls"),
        (replace(COARSE, times=TimeAxis(np.arange(3, 24))), "first snapshots"),
    ],
)
def test_an_unfamiliar_event_is_warned_of(upskiller, coarse, doubt):
    with pytest.warns(TorchcalWarning, match=doubt):
        upskiller.upskill(coarse)


@pytest.mark.parametrize(
    ("coarse", "message"),
    [
        (FINE, "6 rows.*trained on level 'coarse'.*2 rows"),
        (replace(COARSE, support=Grid.north_up(2, 4, west=0, north=0, cell=30)), "trained on"),
        (COARSE.peak(), "not maps through time"),
        (replace(COARSE, values=np.where(COARSE.values > 2.5, np.nan, 1)), "snapshot 9 of 21"),
    ],
)
def test_unusable_events_are_named(upskiller, coarse, message):
    with pytest.raises(InputError, match=message):
        upskiller.upskill(coarse)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: Field(f.values[:-1], f.support, TimeAxis(np.arange(20))), "21 times.*20 times"),
        (lambda f: replace(f, times=TimeAxis(f.times.times * 2)), "differ in their time steps"),
        (Field.peak, "not maps through time"),
        (lambda f: replace(f, values=f.values * 0), "No cell of level 'fine'"),
        (lambda f: replace(f, values=f.values * 0 + 1), "nothing to learn"),
    ],
)
def test_unusable_studies_are_named(change, message):
    with pytest.raises(InputError, match=message):
        train(toy.study(lambda level, row, field: change(field) if level == "fine" else field))


def test_what_a_model_needs_is_named():
    study = toy.study()
    with pytest.raises(InputError, match="only the level 'fine'"):
        train(study.select("fine"))
    with pytest.raises(InputError, match="has no terrain"):
        train(toy.study(lambda level, row, field: replace(field, terrain=None)), "lsg_weighted")
    with pytest.raises(InputError, match="states no units"):
        train(toy.study(lambda level, row, field: replace(field, units="ft"), output=Output()))
    with pytest.raises(InputError, match=r"model\.components"):
        train(components=0)
    other = Level("coarse", {"event": list("stuvwxyzq")}, study.levels[0].field)
    with pytest.raises(InputError, match="cannot be paired"):
        train(study.with_levels([other, study.fine]))
