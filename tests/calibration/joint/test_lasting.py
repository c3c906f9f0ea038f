"""Model error that lasts from one flood to the next, with a trained emulator."""

import json

import numpy as np
import pytest

import torchcal
from tests import toys
from torchcal import Extent, Field, InputError, Marks, Posterior

pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")

WAVE = 0.1 * np.sin(9 * (toys.FINE.points[:, 0] - 500_000) / 400)
LOW, HIGH = toys.depth([[1.2, 0.2], [1.35, 0.2]], bias=WAVE)


def calibrate(emulator, observation, **keys):
    return torchcal.calibrate(emulator, observation, sampler={"particles": 80, "ess": 800}, **keys)


def marks(flood, seed, source):
    random = np.random.default_rng(seed)
    cells = random.choice(np.flatnonzero(LOW > 0.2), 30, replace=False)
    values = flood[cells] + random.normal(0, 0.01, 30)
    return Marks(toys.FINE.points[cells], values, sd=0.01, source=source)


def image(flood, seed, source):
    return Extent(Field(flood > 0.03, toys.FINE, source=source), threshold=0.03)


@pytest.mark.parametrize("observe", [marks, image])
def test_a_second_flood_is_not_independent_proof(emulator, observe):
    items = [
        {"file": observe(flood, seed, f"flood {seed}"), "fixed": {"rough": rough}}
        for seed, (flood, rough) in enumerate([(LOW, 1.2), (HIGH, 1.35)])
    ]
    one, other, two = (calibrate(emulator, each).draws["tilt"] for each in (*items, items))
    assert abs(two.mean() - 0.2) < 3 * two.std()
    assert two.std() / min(one.std(), other.std()) > 0.8  # independent ones would give 0.71 or less


@pytest.fixture(scope="module")
def both(emulator, tmp_path_factory):
    items = [
        {"file": marks(LOW, 0, "a.csv"), "fixed": {"rough": 1.2}},
        {"file": marks(HIGH, 1, "<b>.csv"), "own": ["rough"], "flood": "winter"},
    ]
    folder = tmp_path_factory.mktemp("floods")
    posterior = calibrate(emulator, items)
    posterior.save(folder / "posterior")
    torchcal.report(posterior, folder / "report.html")
    return folder


@pytest.mark.parametrize(
    ("keys", "real"), [({}, LOW), ({"flood": "Winter"}, HIGH), ({"fixed": {"rough": 1.35}}, HIGH)]
)
def test_each_flood_is_projected_with_the_error_learned_from_both(emulator, both, keys, real):
    maps = torchcal.project(emulator, both / "posterior", draws=200, **keys).maps
    misses = (maps["mean"].values.ravel() - real)[LOW > 0.2]
    assert np.sqrt(np.mean(misses**2)) < 0.4 * WAVE.std()


def test_the_floods_are_saved_and_reported(emulator, both):
    summary = json.loads((both / "posterior" / "summary.json").read_text())
    assert [each["name"] for each in summary["floods"]] == ["1", "winter"]
    assert summary == Posterior.load(both / "posterior").summary
    page = (both / "report.html").read_text()
    assert "Fit to a.csv" in page and "Fit to &lt;b&gt;.csv" in page and "rough_winter" in page
    with pytest.raises(InputError, match=r"no flood 'summer'.*1, winter"):
        torchcal.project(emulator, both / "posterior", flood="summer")
