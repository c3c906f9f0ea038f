"""Fits and bands on designs that people make by hand, and with categories."""

from itertools import product

import numpy as np
import pytest
import torch
from scipy.stats import qmc

import torchcal
from torchcal import Level, Parameter, Study, TorchcalWarning
from torchcal.emulation.gp.predictor import Predictor

pytestmark = pytest.mark.filterwarnings("ignore:The design of level")

TIMES = np.linspace(0, 10, 20)
NEW = np.random.default_rng(0).random((200, 2))
SCATTERED = qmc.LatinHypercube(2, rng=0).random(16)
QUICK = {"input_map": {"mix": False}}


def flow(x):
    rise = TIMES / (1 + 1.5 * x[:, 1:2])
    return (1 + 2 * x[:, :1]) * rise**2 * np.exp(2 * (1 - rise))


def grid(count):
    return np.array(list(product(np.linspace(0, 1, count), repeat=2)))


def trained(x, **model):
    ranges = dict.fromkeys("abc"[: x.shape[1]], (0, 1))
    return torchcal.train(Study(ranges, [Level("only", x, flow(x))]), model=QUICK | model)


def coverage(emulator):
    lower, upper = (end[:, 1:] for end in emulator.band(NEW))
    return np.mean((lower <= flow(NEW)[:, 1:]) & (flow(NEW)[:, 1:] <= upper))


def rmse(emulator):
    return np.sqrt(np.square(emulator.mean(NEW) - flow(NEW)).mean(axis=1)).mean()


@pytest.mark.parametrize(
    "x",
    [np.unique(0.5 + np.kron(np.eye(2), np.c_[-0.5:0.5:7j]), axis=0), SCATTERED[:, [0, 0]]],
    ids=["one at a time", "moved together"],
)
def test_bands_and_calibration_allow_for_what_a_design_cannot_show(x):
    emulator, corner = trained(x), np.array([[0.1, 0.9]])
    assert coverage(emulator) > 0.85
    missed = np.linalg.norm(emulator.mean(corner) - flow(corner))
    assert missed > 5 * np.median(np.linalg.norm(emulator.errors, axis=1))
    assert missed / 3 < np.linalg.norm(emulator.unseen_errors(corner)) < 10 * missed


def test_a_sound_design_has_no_unseen_errors():
    emulator = trained(SCATTERED)
    assert not len(emulator.unseen_errors(NEW))
    assert coverage(emulator) > 0.9


@pytest.mark.parametrize(("count", "most"), [(3, 0.08), (5, 0.01)])
def test_a_grid_is_interpolated_and_its_left_out_error_is_honest(count, most):
    emulator = trained(grid(count))
    assert rmse(emulator) < most
    assert 0.5 < emulator.leave_one_out()["rmse"].mean() / rmse(emulator) < 5
    assert coverage(emulator) > 0.9


def test_leaving_out_a_run_of_a_grid_adds_what_each_of_its_planes_changes():
    gp = trained(grid(4), components=2).gp
    at, rows = gp.settings[5:6], torch.arange(16)
    planes = gp.settings == at

    def miss(left_out):
        return gp.train_targets[:, 5] - Predictor(gp.subset(rows[~left_out])).mean(at)[0]

    expected = miss(planes[:, 0]) + miss(planes[:, 1]) - miss(rows == 5)
    torch.testing.assert_close(Predictor(gp).leave_one_out[0][5], expected, atol=1e-5, rtol=1e-3)


def test_a_fixed_parameter_costs_the_others_nothing_and_widens_the_band_elsewhere():
    emulator = trained(np.c_[SCATTERED, np.full(16, 0.5)])
    (mean, sd), (moved, wide) = (emulator.moments(np.c_[NEW, np.full(200, c)]) for c in (0.5, 0.9))
    assert np.sqrt(np.square(mean - flow(NEW)).mean(axis=1)).mean() < 2 * rmse(trained(SCATTERED))
    assert np.array_equal(moved, mean)
    assert wide.mean() > 20 * sd.mean()


def test_the_order_of_a_categorys_choices_changes_nothing():
    def table(x):
        return {"a": x[:, 0], "scheme": np.array(["p", "q", "r"])[(3 * x[:, 1]).astype(int)]}

    def run(x):
        return flow(np.c_[x[:, 0], np.array([0.9, 0, 0.5])[(3 * x[:, 1]).astype(int)]])

    one, other = (
        torchcal.train(
            Study(
                [Parameter("a", 0, 1), Parameter("scheme", choices=tuple(order))],
                [Level("only", table(SCATTERED), run(SCATTERED))],
            ),
            model=QUICK,
        ).predict(table(NEW))
        for order in ("pqr", "qrp")
    )
    assert one["mean"].values == pytest.approx(run(NEW), abs=0.05)
    assert one["mean"].values == pytest.approx(other["mean"].values, abs=1e-4)
    assert one["sd"].values == pytest.approx(other["sd"].values, rel=0.05, abs=1e-5)


def test_a_coarse_level_helps_in_the_parameters_that_it_has():
    cheap, dear = np.linspace(0, 1, 20), SCATTERED[:8]
    levels = [
        Level("coarse", {"a": cheap}, np.sin(14 * cheap), absent=["b"]),
        Level("fine", dear, 2 * np.sin(14 * dear[:, 0]) + dear[:, 1]),
    ]
    emulator = torchcal.train(Study(dict.fromkeys("ab", (0, 1)), levels), model=QUICK)
    assert emulator.mean(NEW)[:, 0] == pytest.approx(
        2 * np.sin(14 * NEW[:, 0]) + NEW[:, 1], abs=0.1
    )


def test_three_fine_runs_on_a_line_draw_a_warning_and_leave_doubt_between_them():
    cheap, dear = np.linspace(0, 1, 25), np.array([0, 0.5, 1])
    coarse, fine = (x + np.sin(4 * np.pi * x) for x in (cheap, dear))
    study = Study({"a": (0, 1)}, [Level("coarse", cheap, coarse), Level("fine", dear, fine)])
    with pytest.warns(TorchcalWarning, match="only 3 distinct settings"):
        lower, upper = torchcal.train(study).band(np.array([[0.125]]))
    assert lower < 1.125 < upper
