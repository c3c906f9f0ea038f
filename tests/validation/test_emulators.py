import itertools
import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchcal
from tests import toys
from torchcal import InputError, Level, Parameter, Study
from torchcal.core.parameters import ParameterSpace
from torchcal.reporting.validation import recovery_figure
from torchcal.validation import splits
from torchcal.validation.emulators import coarse_finding
from torchcal.validation.folds import standardised_errors
from torchcal.validation.recovery import Recovery
from torchcal.validation.splits import Plan, held_out, settled, without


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
    found = emulator.basis.project(toys.depth(settings)[:, emulator.varying])
    errors = standardised_errors(emulator, settings, found)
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


def hand_made(design):
    design = np.array(design, dtype=float)
    outputs = np.sin(4 * design[:, :1]) * np.linspace(1, 2, 5) + design[:, 1:2] ** 2
    return Study(dict.fromkeys("abc"[: design.shape[1]], (0, 1)), [Level("f", design, outputs)])


def test_a_grid_loses_inner_planes_and_a_sweep_its_arms():
    def held(design):
        study = hand_made(design)
        return [study.inputs(study.fine)[rows] for rows in held_out(study, plan("auto"), 0)]

    cube = list(itertools.product([0, 0.5, 1], repeat=3))
    for axis, settings in zip(range(3), held(cube), strict=True):
        assert settings[:, axis].tolist() == [0.5] * 9
    fine = held(list(itertools.product(np.linspace(0, 1, 9), [0, 1])))
    assert [sorted(set(8 * each[:, 0])) for each in fine[:3]] == [[1, 4, 7], [2, 5], [3, 6]]
    assert [set(each[:, 1]) for each in fine[3:]] == [{0}, {1}]
    arm = [0, 0.2, 0.8, 1]
    first, second = held([(0.5, 0.5), *((v, 0.5) for v in arm), *((0.5, v) for v in arm)])
    assert first[:, 0].tolist() == second[:, 1].tolist() == arm


def test_planes_that_leave_too_few_runs_are_not_held_out():
    study = hand_made(list(itertools.product([0, 1], repeat=3)))
    assert settled(study, plan("auto")).scheme == "kfold"
    with pytest.raises(InputError, match="no planes that leave enough runs"):
        held_out(study, plan("planes"), 0)


def test_validation_of_a_grid_does_not_flatter_and_says_why():
    study = hand_made(list(itertools.product([0, 0.5, 1], repeat=3)))
    with pytest.warns(torchcal.TorchcalWarning, match="few values") as caught:
        result = torchcal.validate(study, truths=0)
    assert sum("few values" in str(each.message) for each in caught) == 1
    new = hand_made(np.random.default_rng(0).random((200, 3)))
    misses = result.emulator.mean(new.inputs(new.fine)) - new.fine.matrix()
    assert result.metrics["rmse"] > np.sqrt(np.mean(misses**2, axis=1)).mean() / 2
    assert (result.metrics["scheme"], result.metrics["held_out"]) == ("planes", 19)
    assert "whole planes" in result.metrics["findings"][1]


def test_folds_share_out_each_choice_and_twins_ignore_what_a_level_lacks():
    x = np.linspace(0, 1, 12)
    levels = [Level("c", x, x, absent="s"), Level("f", np.c_[x, np.arange(12) % 4], x)]
    study = Study({"x": (0, 1), "s": list("abcd")}, levels)
    for rows in held_out(study, plan("kfold"), 0):
        assert sorted(rows % 4) == [0, 1, 2, 3]
    assert without(study, np.array([1, 2])).levels[0].matrix().ravel().tolist() == [0, *x[3:]]
    assert held_out(study, plan("edge", edge=0.05), 0)[0].tolist() == [0, 11]


def test_recovery_of_whole_values_is_honest_when_their_posteriors_are():
    space = ParameterSpace.of(
        [Parameter("k", 0, 3, integer=True), Parameter("s", choices=(*"abcd",))]
    )
    random, odds = np.random.default_rng(0), [0.2, 0.01, 0.7, 0.09]
    cases = [(random.choice(4, 2, p=odds), random.choice(4, (999, 2), p=odds)) for _ in range(400)]
    recovery = Recovery.of(space, cases)
    assert recovery.metrics["k"]["width"] == 3
    expected = {"coverage": 0.99, "width": 3, "accuracy": 0.7}
    assert {key: recovery.metrics["s"][key] for key in expected} == pytest.approx(
        expected, abs=0.05
    )
    assert min(stats.kstest(ranks, "uniform").pvalue for ranks in recovery.rank.T) > 0.01
    assert [tick.get_text() for tick in recovery_figure(recovery).axes[2].get_xticklabels()] == [
        *"abcd"
    ]


def test_runs_too_few_for_folds_are_held_out_one_by_one():
    designs = [np.random.default_rng(0).random((runs, 3)) for runs in (7, 8)]
    assert [settled(hand_made(each), plan("auto")).scheme for each in designs] == ["loo", "kfold"]


def test_runs_through_time_are_kept_in_memory_only_if_all_their_times_fit(monkeypatch):
    event = torchcal.Field(np.ones((30, 4, 5)), torchcal.Grid(4, 5), np.arange(30))
    study = Study({"n": (0, 1)}, [Level("fine", np.linspace(0, 1, 10), [event] * 10)])
    monkeypatch.setattr(splits, "_MOST_SHARED", 10 * 30 * 20)
    assert splits.for_folds(study) is not study
    monkeypatch.setattr(splits, "_MOST_SHARED", 10 * 30 * 20 - 1)
    assert splits.for_folds(study) is study
