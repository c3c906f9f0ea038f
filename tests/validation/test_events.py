import json
import pickle

import numpy as np
import pytest

from tests.upskilling import toy
from torchcal.core.errors import InputError
from torchcal.formats.presets import preset
from torchcal.formats.study.levels import read_study
from torchcal.reporting.events import write_events_report
from torchcal.upskilling.training import train_upskiller
from torchcal.validation.event_scores import Course, event_scores
from torchcal.validation.events import validate_events


def test_scores_match_a_case_worked_out_on_paper():
    areas, clock = np.array([1.0, 2, 3, 4]), np.array([0.0, 10, 20, 30])
    fine = np.array([[1, 0, 0, 0], [2, 1, 1, 0], [1, 1, 0, 0], [1, 0, 0, 0.0]])  # areas 1, 6, 3, 1
    ours = np.array([[1, 0, 0, 0], [2, 0, 0, 0], [1, 1, 0, 2], [1, 1, 0, 0.0]])  # areas 1, 1, 7, 3
    truth, predicted = Course(areas), Course(areas)
    for rows in (slice(0, 1), slice(1, 4)):
        truth.add(fine[rows] > 0)
        predicted.add(ours[rows] > 0, (ours - fine)[rows])
    scores = event_scores(predicted, truth, clock, areas, areas > 0)
    assert scores == pytest.approx(
        {
            "rmse": (2 * 0.5**0.5 + 3 * 0.5 + 4) / 10,
            "rmse_flooded": (2 * 0.5**0.5 + 3 * 0.5) / 6,
            "csi": 3 / 10,
            "pod": 3 / 6,
            "rfa": 4 / 7,
            "rel_rmse": (45 / 4) ** 0.5 / 2.75,
            "rel_peak_value_error": (5 - 4.5) / 4.5,
            "rel_peak_time_error": (25 - 15) / 10,
        }
    )


def test_a_dry_event_has_undefined_scores():
    dry = Course(np.ones(2))
    dry.add(np.zeros((3, 2), bool), np.zeros((3, 2)))
    scores = event_scores(dry, dry, np.arange(3), np.ones(2), np.ones(2, bool))
    assert scores["rmse"] == 0 and np.isnan([scores["csi"], scores["rel_rmse"]]).all()


@pytest.mark.filterwarnings("ignore::torchcal.core.errors.TorchcalWarning")
def test_a_group_is_scored_by_a_model_that_never_saw_it():
    study = toy.study()
    metrics = validate_events(study, toy.config()).metrics
    others = study.with_levels([level.take(range(3, 9)) for level in study.levels])
    mean = train_upskiller(others, toy.config()).upskill(study.levels[0].field(1))["mean"]
    wet = study.fine.matrix().max(axis=0) > 0.03
    errors = np.sqrt(((mean.values - study.fine.field(1).values) ** 2).mean(axis=0)).ravel()
    assert metrics["events"][1]["rmse"] == pytest.approx(errors[wet].mean(), rel=1e-3)
    assert metrics["rmse"] < 0.2 * metrics["coarse"]["rmse"]


@pytest.mark.parametrize("name", ["lsg", "lsg_extent"])
def test_meshes_get_metrics_and_a_report(name, tmp_path):
    study = toy.study(meshes=True)
    for level in study.levels:
        level.design = level.design.assign(event="<b>$" + level.design.event + "^$")
    result = validate_events(study, toy.config(name, steps=2), scheme="kfold", folds=2)
    metrics = json.loads(json.dumps(result.metrics, allow_nan=False))
    assert (metrics["rmse"] is None) == (name == "lsg_extent") and len(metrics["events"]) == 9
    write_events_report(result, tmp_path / "report.html")
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert html.count("<img") == 3 + (name == "lsg") and "<b>" not in html


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "edge"}, "group, loo, kfold"),
        ({"group": "storm"}, "no column 'storm'"),
        ({"scheme": "kfold", "folds": 1}, "folds=1"),
    ],
)
def test_unusable_schemes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        validate_events(toy.study(), toy.config(), **options)


def test_one_group_cannot_be_left_out():
    study = toy.study()
    with pytest.raises(InputError, match="none to train on"):
        validate_events(
            study.with_levels([each.take([0, 1]) for each in study.levels]), toy.config()
        )


def test_real_events_meet_the_targets(data):
    study = read_study(data / "selinsgrove_events/study.yaml")
    metrics = validate_events(study, preset("model", "lsg"), device="cpu").metrics
    assert metrics["coarse"]["rmse"] == pytest.approx(0.895, abs=0.005)
    assert metrics["rmse"] <= 0.10 and metrics["rel_rmse"] <= 0.03
    assert metrics["csi"] >= 0.97 and metrics["coverage"] >= 0.90


def test_the_result_can_be_pickled():
    result = validate_events(toy.study(), toy.config(steps=1), scheme="kfold", folds=2)
    assert pickle.loads(pickle.dumps(result)).metrics == result.metrics
