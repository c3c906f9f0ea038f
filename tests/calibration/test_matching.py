"""History matching."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchcal
from tests import toys
from tests.calibration.joint.linear import SD, STAGE, seen, simulator
from torchcal import Field, InputError, Marks, TorchcalWarning

KEYS = {"discrepancy": "none", "sd": SD, "samples": 2000}


def test_implausibility_is_the_chance_of_the_mahalanobis_distance():
    values = seen(STAGE, [1, -1, 3], 0)
    result = torchcal.match(simulator(), values, **KEYS)
    fit = np.linalg.lstsq(STAGE, values)[0]
    near = fit + np.random.default_rng(0).normal(0, 0.1, (20, 3))
    # Six patterns are kept, and three of them are only noise, which no setting changes.
    squares = np.square((near - fit) @ STAGE.T / SD).sum(axis=1)
    chances = 2 * stats.norm.sf(result.implausibility(np.vstack([fit, near])))
    ours = 6 * stats.f.isf(chances, 6, 256 - 4)
    assert ours[1:] - ours[0] == pytest.approx(squares, rel=1e-5)
    assert result.share < 0.005 and len(result.plausible) > 100
    assert result.implausibility(result.plausible).max() <= 3
    assert len(result.next_runs) == 10 and result.implausibility(result.next_runs).max() <= 3


def test_the_share_that_is_left_is_the_volume_of_the_ellipse():
    terms = STAGE[:, [0, 2]] / 20
    model, values = simulator(terms, {"a": (-5, 5), "b": (-8, 8)}), terms @ [0, 0]
    result = torchcal.match(model, values, **KEYS | {"sd": 0.1, "samples": 20_000})
    reach = 4 * stats.f.isf(2 * stats.norm.sf(3), 4, 253)
    area = np.pi * reach / np.sqrt(np.linalg.det(terms.T @ terms / 0.1**2))
    assert result.share == pytest.approx(area / 160, abs=0.01)


def test_a_wrong_simulator_keeps_the_truth_and_an_impossible_flood_leaves_nothing(
    emulator, tmp_path
):
    result = torchcal.match(
        emulator, Field(toys.noisy(toys.REAL, 0.03, 0), toys.FINE), samples=4000
    )
    assert result.implausibility([1.2, 0.2]) < 3 < result.implausibility([0.5, 1.0])
    right = Field(toys.noisy(toys.depth([1.2, 0.2])[0], 0.03, 0), toys.FINE)
    sharp = torchcal.match(emulator, right, samples=4000)
    assert sharp.implausibility([1.2, 0.2]) < 3 and sharp.share < 0.05 < result.share
    torchcal.report(result, tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text().count("<img") == 2
    cells = np.flatnonzero(toys.REAL > 0.5)[::8]
    with pytest.warns(TorchcalWarning) as caught:
        none = torchcal.match(
            emulator, Marks(toys.FINE.points[cells], toys.REAL[cells] + 4), samples=1000
        )
    assert "Every setting is ruled out" in str(caught[-1].message)
    assert "Widen the range of rough" in str(caught[-1].message)
    assert (none.share, len(none.plausible), len(none.next_runs)) == (0, 0, 0)
    none.save(tmp_path / "none")
    torchcal.report(none, tmp_path / "none.html")
    assert json.loads((tmp_path / "none" / "metrics.json").read_text())["ranges"]["rough"] == []


def test_the_next_wave_is_added_to_every_level(tmp_path):
    study = tmp_path / "study.yaml"
    study.write_text(
        "parameters: {rough: [-5, 5], width: [-5, 5], discharge: [0, 10]}\nlevels:\n"
        "  - {name: c, design: c.csv, outputs: 'c{run}.csv', runs: 12}\n"
        "  - {name: f, design: f.csv, outputs: 'f{run}.csv', runs: 6}\n"
    )
    torchcal.design(study)
    values, keys = seen(STAGE, [1, -1, 3], 0), KEYS | {"study": study, "wave": 4}
    result = torchcal.match(simulator(), values, fixed={"discharge": 3}, **keys)
    coarse, fine = (pd.read_csv(tmp_path / name) for name in ("c.csv", "f.csv"))
    assert (len(coarse), len(fine)) == (20, 10)
    for table in (coarse[12:16], fine[6:]):
        assert table[list(result.next_runs)].values == pytest.approx(result.next_runs.values, 1e-4)
    assert (result.next_runs["discharge"] == 3).all()
    with pytest.raises(InputError, match="other parameters than the emulator"):
        torchcal.match(simulator(STAGE, dict.fromkeys("abc", (0, 1))), values, **keys)


@pytest.mark.parametrize("keys", [{"cutoff": 0}, {"wave": -1}, {"samples": 10**7}, {"ess": 3}])
def test_bad_keys_are_named(keys):
    with pytest.raises(InputError, match=next(iter(keys))):
        torchcal.match(simulator(), seen(STAGE, [1, -1, 3], 0), **keys)
