import json

import numpy as np
import pandas as pd
import pytest
import torch

import torchcal
from tests import toys
from torchcal import InputError, Level, Study
from torchcal.validation.emulators import coarse_finding, standardised_errors
from torchcal.validation.recovery import Recovery
from torchcal.validation.splits import Plan, held_out, without


def plan(scheme, **keys):
    rest = {
        "folds": 3,
        "group": "Site",
        "edge": 0.1,
        "keep_twins": False,
        "truths": 0,
        "noise": None,
    }
    return Plan(scheme=scheme, **rest | keys)


@pytest.fixture
def nested():
    x = np.array([0.05, 0.2, 0.2, 0.4, 0.6, 0.8, 0.95])
    coarse = np.r_[x, 0.3, 0.99]
    design = pd.DataFrame({"x": x, "site": list("aabbccc")})
    return Study({"x": (0, 1)}, [Level("c", coarse, coarse), Level("f", design, x)])


def test_each_scheme_holds_out_the_right_runs(nested):
    def rows(scheme):
        return [fold.tolist() for fold in held_out(nested, plan(scheme), 0)]

    assert rows("edge") == [[0, 6]]
    assert rows("group") == [[0, 1], [2, 3], [4, 5, 6]]
    assert rows("loo") == [[0], [1, 2], [3], [4], [5], [6]]
    assert sorted(row for fold in rows("kfold") for row in fold) == list(range(7))
    assert any({1, 2} <= set(fold) for fold in rows("kfold"))
    with pytest.raises(InputError, match="no column 'region'"):
        held_out(nested, plan("group", group="region"), 0)


def test_coarse_twins_go_with_their_fine_runs_unless_kept(nested):
    rest = without(nested, np.array([0, 6]))
    assert rest.levels[0].matrix().ravel().tolist() == [0.2, 0.2, 0.4, 0.6, 0.8, 0.3, 0.99]
    assert len(without(nested, np.array([0, 6]), keep_twins=True).levels[0]) == 9


def test_standardised_errors_have_the_mahalanobis_length(emulator):
    settings = toys.design(6, seed=5)
    errors = standardised_errors(emulator, settings, toys.depth(settings))
    raw = torch.tensor(settings)
    covariance = emulator.predictor.covariance(raw)
    scores = emulator.basis.project(toys.depth(settings)[:, emulator.varying])
    miss = ((scores - emulator.coefficient_mean(raw).numpy()) / emulator.scale)[:, 1]
    expected = miss @ np.linalg.solve(emulator.optimism * covariance[1].numpy(), miss)
    assert (errors.query("component == 2")["error"] ** 2).sum() == pytest.approx(expected)


def test_the_verdict_on_coarse_runs():
    alone = np.random.default_rng(0).uniform(1, 2, 20)
    assert coarse_finding(alone / 2, alone).startswith(
        "The coarse runs help: with them the RMSE is 50% lower"
    )
    assert "do harm" in coarse_finding(alone * 2, alone)
    assert "no clear difference" in coarse_finding(alone[::-1], alone)
    assert "no clear difference" in coarse_finding(alone, alone)


@pytest.mark.parametrize(
    ("sd", "coverage", "verdict"), [(1, 0.95, "consistent"), (0.3, 0.44, "too seldom")]
)
def test_recovery_tells_honest_posteriors_from_overconfident_ones(sd, coverage, verdict):
    random = np.random.default_rng(1)
    cases = [(random.normal(size=1), random.normal(0, sd, (2000, 1))) for _ in range(400)]
    recovery = Recovery.of(["x"], cases)
    assert recovery.metrics["x"]["coverage"] == pytest.approx(coverage, abs=0.04)
    assert recovery.metrics["x"]["width"] == pytest.approx(3.92 * sd, rel=0.02)
    assert verdict in recovery.finding()


def test_validation_scores_refitted_emulators_and_reports_them(tmp_path):
    study = toys.valley()
    result = torchcal.validate(study, scheme="edge", edge=0.06, truths=3)
    (rows,) = held_out(study, plan("edge", edge=0.06), 0)
    settings = study.inputs(study.fine)[rows]
    misses = torchcal.train(without(study, rows)).mean(settings) - toys.depth(settings)
    metrics = json.loads(json.dumps(result.metrics, allow_nan=False))
    assert metrics["rmse"] == pytest.approx(np.sqrt(np.mean(misses**2, axis=1)).mean())
    assert len(metrics["recovery"]["rough"]["ranks"]) == 3
    torchcal.report(result, tmp_path / "report.html")
    html = (tmp_path / "report.html").read_text()
    assert html.count("<img") == 6
    assert metrics["findings"][-1] in html
