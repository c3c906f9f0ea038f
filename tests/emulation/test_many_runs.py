"""Studies that get the sparse GP, from training to the next runs."""

import copy
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import torch

import torchcal
from torchcal import InputError, Level, Study
from torchcal.core.design_flaws import design_flaws
from torchcal.core.parameters import ParameterSpace
from torchcal.emulation import preparation
from torchcal.emulation.config import ModelConfig
from torchcal.emulation.effort import settled
from torchcal.emulation.gp.cliffs import expected_side, find_cliff
from torchcal.formats.presets import preset
from torchcal.projection.next_runs import suggest

SPACE = ParameterSpace.of(dict.fromkeys("ab", (0, 1)))
NEW = np.random.default_rng(1).random((500, 2))
QUICK = {"input_map": {"warp": False, "mix": False}, "fit": {"runs": 40, "restarts": 1}}


def run(x, bias=0.0):
    a, b = x.T
    return np.column_stack([np.sin(5 * a + 3 * b**2), a * np.cos(4 * b)]) + bias * (a * b)[:, None]


def draw(runs, seed=0):
    return np.random.default_rng(seed).random((runs, 2))


def train(*levels, inducing=60, model=None, **options):
    study = Study(SPACE, [Level(f"level {index}", *each) for index, each in enumerate(levels)])
    return torchcal.train(study, model=QUICK | {"inducing": inducing} | (model or {}), **options)


def rmse(emulator):
    return np.sqrt(np.mean((emulator.mean(NEW) - run(NEW)) ** 2))


def coverage(emulator, runs):
    lower, upper = emulator.band(NEW)
    return np.mean((lower <= runs) & (runs <= upper))


@pytest.fixture(scope="module")
def emulator():
    """Of 300 distinct fine runs and 20 copies, of which some are checked."""
    coarse, fine = draw(400), draw(300, 2)[np.r_[:20, :300]]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(preparation, "CHECKED", 150)
        return train((coarse, run(coarse, 0.3)), (fine, run(fine)), inducing=120)


def test_the_bands_cover_new_runs_and_the_checked_runs_are_true_ones(emulator):
    assert 0.9 < coverage(emulator, run(NEW)) < 0.995
    assert emulator.gp.level.bincount().tolist() == [400, 300]
    assert 130 <= len(emulator.errors) == len(emulator.fine_settings) <= 150
    expected = run(emulator.fine_settings)
    assert emulator.latent(emulator.fine_coefficients) == pytest.approx(expected)
    assert 0.5 < np.sqrt(np.mean(emulator.errors**2)) / rmse(emulator) < 2
    assert "sparse: it is fitted to all runs through 120" in emulator.describe()


def test_it_is_loaded_without_a_pass_over_the_runs(emulator, tmp_path, monkeypatch):
    emulator.save(tmp_path)
    monkeypatch.delattr("torchcal.emulation.gp.sparse.least_squares")
    loaded = torchcal.load(tmp_path)
    assert loaded.predict(NEW).identical(emulator.predict(NEW))
    assert loaded.leave_one_out().identical(emulator.leave_one_out())
    x = torch.tensor(NEW[:5])
    torch.testing.assert_close(loaded.gp(x).mean.T, emulator.predictor.mean(x))


def test_its_gp_trains_further_in_gpytorch(emulator):
    gp = copy.deepcopy(emulator.gp)
    marginal = gpytorch.ExactMarginalLogLikelihood(gp.likelihood, gp.train())
    optimiser = torch.optim.Adam(gp.parameters(), lr=1e-2)
    (-marginal(gp(*gp.train_inputs), gp.train_targets).sum()).backward()
    optimiser.step()
    tuned = emulator.with_gp(gp)
    before, after = (each.predictor.log_likelihood().sum() for each in (emulator, tuned))
    assert after > before and rmse(tuned) < 2 * rmse(emulator)


def test_it_is_calibrated_and_suggests_runs_beside_many_pending(emulator):
    truth = np.array([[0.2, 0.3]])
    posterior = torchcal.calibrate(emulator, run(truth)[0])
    new = suggest(emulator, posterior, 2, [0.2, 1], pending=[draw(3000, 5), draw(0)])
    assert 1.8 <= 0.2 * len(new[0]) + len(new[1]) <= 2 + 1e-9


def test_more_runs_beat_an_exact_gp_on_the_inducing_ones():
    x = draw(1500)
    emulator = train((x, run(x)))
    some = emulator.gp.inducing[0].numpy()
    assert rmse(emulator) < rmse(train((some, run(some)), inducing=None)) / 1.5


def test_few_fine_runs_all_carry_it_and_lean_on_many_coarse():
    coarse = draw(2500)
    emulator = train((coarse, run(coarse, 0.3)), (coarse[:10], run(coarse[:10])), inducing=150)
    assert emulator.gp.inducing[1].bincount().tolist() == [140, 10]
    assert rmse(emulator) < 0.02 and coverage(emulator, run(NEW)) > 0.9


def test_noise_needs_few_inducing_runs_and_is_in_the_bands():
    x, noise = draw(2100), np.random.default_rng(3).normal(0, 0.1, (2600, 1))
    emulator = train((x, run(x)[:, 1:] + noise[:2100]), inducing="auto")
    assert len(emulator.gp.inducing[1]) <= 500
    assert coverage(emulator, run(NEW)[:, 1:] + noise[2100:]) == pytest.approx(0.95, abs=0.03)


def test_the_bands_hold_where_only_rounding_is_left():
    x, new = draw(2500)[:, :1], NEW[:, :1]
    study = Study({"a": (0, 1)}, [Level("only", x, np.sin(9 * x))])
    lower, upper = torchcal.train(study, model={"inducing": 400}).band(new)
    assert np.mean((lower <= np.sin(9 * new)) & (np.sin(9 * new) <= upper)) > 0.9
    assert np.median(upper - lower) < 1e-6


def test_close_settings_share_a_variance_in_draws_and_scattered_ones_do_not(emulator):
    close, near = torch.tensor(0.4 + NEW / 50), emulator.bands._near
    some, nearest = near.stand_ins(close)
    shares = emulator.predictor.variance(close[some])[nearest] / emulator.predictor.variance(close)
    assert len(some) < 20 and shares.sqrt().numpy() == pytest.approx(1, abs=0.15)
    assert len(near.stand_ins(torch.tensor(NEW))[0]) == len(NEW)


def test_a_grid_has_its_planes_left_out():
    x = np.stack(np.meshgrid(np.linspace(0, 1, 5), np.linspace(0, 1, 60)), -1).reshape(-1, 2)
    with pytest.warns(torchcal.TorchcalWarning, match="grid"):
        emulator = train((x, run(x)))
    assert coverage(emulator, run(NEW)) > 0.85


def test_a_users_kernel_and_network_carry_it(tmp_path):
    x, parts = draw(300), {"kernel": gpytorch.kernels.RQKernel}
    parts["features"] = lambda: torch.nn.Linear(2, 3)
    emulator = train((x, run(x)), model={"fit": {"runs": 30, "steps": 30}}, **parts)
    emulator.save(tmp_path)
    assert torchcal.load(tmp_path, **parts).predict(NEW).identical(emulator.predict(NEW))
    assert rmse(emulator) < 0.03


def test_a_saved_sparse_emulator_keeps_its_predictions():
    emulator = torchcal.load(Path(__file__).parents[1] / "fixtures" / "gp-4-sparse")
    prediction = emulator.predict([[0.3, 0.6]])
    assert prediction["mean"].values.ravel() == pytest.approx([0.5290586, -0.2235134], abs=1e-6)
    assert prediction["sd"].values.ravel() == pytest.approx([0.0374603, 0.017836], rel=1e-3)


@pytest.mark.parametrize(
    ("given", "runs", "components", "inducing"),
    [
        ("auto", 2000, 32, None),
        ("auto", 2001, 1, 2000),
        ("auto", 100_000, 32, 1000),
        (None, 3000, 1, None),
        (50, 100, 1, 50),
        (np.int64(50), 100, 1, 50),
    ],
)
def test_the_gp_suits_the_study_unless_it_is_forced(given, runs, components, inducing):
    model = ModelConfig.check(preset("model", {"inducing": given}))
    assert settled(model, runs, runs, components).inducing == inducing


@pytest.mark.parametrize(
    ("inducing", "message"),
    [
        (None, "4,000 at most.*inducing=auto"),
        *((bad, "20 to 4000") for bad in (3, 4001, True, "x")),
    ],
)
def test_what_cannot_be_factorised_is_refused_before_it_is_read(inducing, message):
    with pytest.raises(InputError, match=message):
        train((draw(4001), lambda row: [1 / (row == 0)]), inducing=inducing)


def test_further_runs_narrow_a_cliff():
    x = draw(3000)
    beyond = x[:, 0] + 0.3 * x[:, 1] > 0.7
    runs = run(x / 4) + beyond[:, None]
    sides = expected_side(torch.tensor(find_cliff(SPACE, x, runs, np.arange(80))), torch.tensor(x))
    assert abs((sides.numpy() * (2 * beyond - 1)).mean()) > 0.999


def test_a_large_design_is_judged_on_all_its_runs():
    x = draw(20_000)
    assert not design_flaws(SPACE, x)
    x[1:, 1] = 0.5
    assert design_flaws(SPACE, x)[0].startswith(f"b was run only from {x[0, 1]:.4g} to 0.5")
