"""Emulators saved in any format version must predict the same for ever."""

from pathlib import Path

import pytest

import torchcal

FIXTURES = Path(__file__).parents[1] / "fixtures"
SHARES = [0.3, 0.3, 0.4, 1.5]


@pytest.mark.parametrize(
    ("name", "setting", "cells", "mean", "sd"),
    [
        (
            "map",
            [1.2, 0.3],
            [14, 25, 38],
            [0.2611008, 0.9777237, 0.6176088],
            [0.0084855, 0.0027017, 0.0062591],
        ),
        (
            "noise",
            SHARES,
            [0, 10, 29],
            [0.541088, 0.7112603, 1.3100796],
            [0.0091985, 0.0112613, 0.0274505],
        ),
        (
            "kriging",
            SHARES,
            [0, 10, 29],
            [0.5788314, 0.6592624, 0.928186],
            [0.064457, 0.0623701, 0.1236199],
        ),
    ],
)
def test_version_1_keeps_its_predictions(name, setting, cells, mean, sd):
    prediction = torchcal.load(FIXTURES / f"gp-1-{name}").predict([setting])
    assert prediction["mean"].values.ravel()[cells] == pytest.approx(mean, abs=1e-6)
    assert prediction["sd"].values.ravel()[cells] == pytest.approx(sd, rel=1e-3)


def test_version_1_keeps_its_place_dates_and_likelihoods():
    assert torchcal.load(FIXTURES / "gp-1-map").support.crs == "EPSG:32618"
    series = torchcal.load(FIXTURES / "gp-1-noise")
    assert "from 2020-01-01 to 2020-01-30" in series.describe()
    assert "rbf kernel: -17.466, 1.131, 2.836 (chosen)" in series.describe()


@pytest.mark.parametrize("name", ["map", "noise", "kriging"])
def test_version_1_is_the_same_once_saved_again(name, tmp_path):
    old = torchcal.load(FIXTURES / f"gp-1-{name}")
    old.save(tmp_path)
    new = torchcal.load(tmp_path)
    assert new.predict(old.fine_settings).identical(old.predict(old.fine_settings))
    assert new.leave_one_out().identical(old.leave_one_out())


def test_version_3_keeps_its_signed_predictions_and_its_levels():
    emulator = torchcal.load(FIXTURES / "gp-3")
    prediction = emulator.predict([[1.2, 0.3]])
    mean, sd = (prediction[name].values.ravel()[[2, 13, 24]] for name in ("mean", "sd"))
    assert mean == pytest.approx([0.3869651, 0.7483181, 0.8640297], abs=1e-6)
    assert sd == pytest.approx([0.0605078, 0.1537367, 0.1410469], rel=1e-3)
    assert (emulator.lifted, emulator.left_out) == ("coarse", ("junk",))


@pytest.mark.parametrize(
    ("name", "setting", "mean", "sd"),
    [
        ("cliff", [0.6, 0.5], [0.7682649, 1.2035516], [0.0144847, 0.430757]),
        ("grid", [0.3, 0.8, 1, 0.52], [1.1955102, 0.5806768], [0.0488294, 0.0476355]),
    ],
)
def test_version_3_keeps_its_cliff_and_the_limits_of_its_design(name, setting, mean, sd):
    prediction = torchcal.load(FIXTURES / f"gp-3-{name}").predict([setting])
    assert prediction["mean"].values[0, [0, 4]] == pytest.approx(mean, abs=1e-6)
    assert prediction["sd"].values[0, [0, 4]] == pytest.approx(sd, rel=1e-3)
