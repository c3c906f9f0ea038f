import logging
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lightning.pytorch.callbacks import Callback, EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import torchcal
from torchcal.core.errors import InputError, TorchcalWarning
from torchcal.core.fields import Field
from torchcal.core.study import Level, Output, Study
from torchcal.core.supports import Grid, Mesh
from torchcal.formats.presets import preset
from torchcal.inversion import emulated
from torchcal.inversion.config import InverseConfig
from torchcal.inversion.problem import Problem
from torchcal.inversion.training import train_inverse

FIXTURES = Path(__file__).parents[1] / "fixtures"
TINY = {"width": 8, "layers": 2, "epochs": 3, "draws": 2, "batch": 512}


def ramps(runs=12, scale=1.0, **options):
    design = np.linspace(0, 1, runs)[:, None]
    outputs = scale * (1 + design * np.arange(6))
    return Study({"slope": (0, 1)}, [Level("runs", design, outputs)], **options)


@pytest.mark.filterwarnings("ignore:.*unlike anything")
def test_the_default_finds_the_analytic_posterior(linear, model, quantiles):
    solved = np.linalg.solve(linear.covariance, linear.patterns.T)
    covariance = np.linalg.inv(linear.patterns @ solved)
    mean, sd = (linear.observed - 2) @ solved @ covariance, np.sqrt(np.diag(covariance))
    inside = ((mean > 3 * sd) & (mean < 1 - 3 * sd)).all(axis=1)  # where the prior is flat
    estimates = quantiles(model.invert(linear.observed))
    for values, z in zip(estimates, (-1.96, 0, 1.96), strict=True):
        error = (model.space.to_unit(values) - mean - z * sd)[inside] / sd
        assert (np.sqrt(np.square(error).mean(axis=0)) < 0.3).all()
    covered = ((estimates[0] <= linear.truth) & (linear.truth <= estimates[2])).mean(axis=0)
    assert ((covered > 0.93) & (covered < 0.97)).all()


def test_dnnq_learns_and_stops_early(quantiles):
    config = {"name": "dnnq", "lstm": {"patience": 4}, "learning_rate": 0.004, "layers": 2}
    config["noise"] = {"nugget_sd": [0.2, 0.2], "sill_sd": [0, 0]}
    model = torchcal.train(ramps(60), model=config)
    assert 4 < model.validation.epochs < 100
    random = np.random.default_rng(0)
    truth = random.uniform(0.1, 0.9, (500, 1))
    lower, median, upper = quantiles(model.invert(random.normal(1 + truth * np.arange(6), 0.2)))
    best = 0.2 / np.sqrt(np.square(np.arange(6)).sum())
    assert np.sqrt(np.square(median - truth).mean()) < 1.5 * best
    assert ((lower <= truth) & (truth <= upper)).mean() > 0.9


@pytest.mark.parametrize("kind", ["grid", "mesh"])
def test_maps_are_inverted(kind, quantiles):
    grid = Grid.north_up(16, 20, west=0, north=160, cell=10)
    support = grid if kind == "grid" else Mesh(grid.points, grid.areas)
    ground = np.where(np.arange(320) == 7, np.nan, abs(grid.points[:, 0] - 100) / 40)

    def depth(stage):
        return np.maximum(stage - ground, 0).reshape(support.shape)

    design = np.linspace(0.5, 1.5, 20)[:, None]
    level = Level("runs", design, [depth(stage) for stage in design], support=support)
    study = Study({"stage": (0.5, 1.5)}, [level], output=Output("depth", "m", lower=0))
    noise = {"sill_sd": [0, 0.03], "nugget_sd": [0, 0.03]}
    config = TINY | {"name": "inverse", "noise": noise, "batch": 64, "epochs": 4}
    model = torchcal.train(study, model=config)
    estimates = model.invert(np.stack([depth(0.8), depth(1.25)]))
    lower, median, upper = quantiles(estimates)
    np.testing.assert_allclose(median[:, 0], [0.8, 1.25], atol=0.03)
    assert (upper - lower < 0.15).all() and not estimates.unusual.any()

    cropped = Field(
        depth(0.8).reshape(16, 20)[4:], replace(grid, rows=12, transform=(10, 0, 0, 0, -10, 120))
    )
    with pytest.warns(TorchcalWarning, match="aligned by its coordinates"):
        assert model.invert(cropped).stage_median[0] == pytest.approx(0.8, abs=0.03)
    with pytest.raises(InputError, match="reads series only"):
        torchcal.train(study, model="dnnq")


def test_a_logged_output_has_its_noise_in_the_logarithm():
    study = ramps(20, scale=1e-6, output=Output(transform="log"))
    model = torchcal.train(study, model=TINY | {"name": "inverse", "batch": 64})
    assert 0.1 < model.config.noise.sill_sd[1] < 0.3
    assert model.invert(1e-6 * (1 + 0.4 * np.arange(6))).slope_median[0] == pytest.approx(
        0.4, abs=0.06
    )
    with pytest.raises(InputError, match="transform: log"):
        model.invert(np.arange(6.0))


def test_held_out_runs_reach_the_emulator_at_no_level(monkeypatch):
    fine = ramps(12).fine.take(list(range(12)) * 2)
    coarse = Level("coarse", ramps(23).fine.design, ramps(23).fine.matrix())
    study = Study({"slope": (0, 1)}, [coarse, fine])
    problem = Problem.of(study, InverseConfig.check(preset("model", "inverse")), seed=0)
    monkeypatch.setattr(emulated, "train_emulator", lambda study, *_, **__: study)
    seen = emulated.emulator_for(problem, 0, "cpu", None, None)
    assert [len(level) for level in seen.levels] == [19, 16]
    assert not problem.held[[0, 1, 10, 11]].any()
    for level in seen.levels:
        assert abs(seen.inputs(level) - problem.unit[problem.held].T).min() > 0.01


class Epochs(Callback):
    """Notes each epoch's validation loss, and presses Ctrl-C after `crash` of them."""

    def __init__(self, crash=None):
        self.crash, self.losses = crash, []

    def on_train_epoch_start(self, trainer, module):
        if len(self.losses) == self.crash:
            raise KeyboardInterrupt

    def on_validation_end(self, trainer, module):
        self.losses.append(trainer.callback_metrics["val_loss"].item())


def fitted(name, *callbacks, checkpoints=None, logger=False, **changes):
    config = preset("model", TINY | {"name": name} | changes)
    trainer = {"callbacks": callbacks, "logger": logger}
    return train_inverse(ramps(), config, checkpoints=checkpoints, trainer=trainer)


@pytest.mark.filterwarnings("ignore:The intervals")
@pytest.mark.parametrize(("name", "crash"), [("inverse", 2), ("dnnq", 2), ("dnnq", 5)])
def test_a_resumed_run_equals_an_unbroken_one(name, crash, tmp_path, caplog):
    whole, rest = Epochs(), Epochs()
    unbroken = fitted(name, whole).invert(np.ones(6))
    with pytest.raises(KeyboardInterrupt):
        fitted(name, Epochs(crash), checkpoints=tmp_path)
    with caplog.at_level(logging.INFO, "torchcal"):
        assert fitted(name, rest, checkpoints=tmp_path).invert(np.ones(6)).equals(unbroken)
    assert "after epoch 2" in caplog.text
    assert rest.losses == whole.losses[crash:]
    assert {file.suffix for file in tmp_path.rglob("*.*")} <= {".safetensors", ".json"}


def test_a_run_that_stopped_early_stays_stopped_and_keeps_its_best_epoch(tmp_path):
    changes = {"epochs": 40, "batch": 2, "learning_rate": 0.05, "lstm": {"patience": 2}}
    first, again = Epochs(), Epochs()
    model = fitted("dnnq", first, checkpoints=tmp_path, **changes)
    epochs = model.validation.epochs
    assert epochs == np.argmin(first.losses[:epochs]) + 1 + 2 < 40
    resumed = fitted("dnnq", again, checkpoints=tmp_path, **changes)
    assert not again.losses and resumed.describe() == model.describe()
    cut = fitted("dnnq", **changes | {"epochs": epochs - 2})
    assert cut.network.mean.weight.equal(model.network.mean.weight)


def test_checkpoints_of_version_1_resume(tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoints-1", tmp_path / "checkpoints")
    rest = Epochs()
    estimates = fitted("dnnq", rest, checkpoints=folder).invert(1 + 0.4 * np.arange(6))
    assert len(rest.losses) == 1 + 3
    assert list(estimates.iloc[0, :3]) == pytest.approx([0.4650744, 0.4653787, 0.4654491], abs=1e-6)


def test_the_users_logger_and_callbacks_join_in(tmp_path):
    seen, logger = Epochs(), CSVLogger(tmp_path)
    stop = EarlyStopping("val_loss", patience=1, min_delta=9.0)
    own = ModelCheckpoint(tmp_path / "own")
    model = fitted("dnnq", seen, stop, own, logger=logger, checkpoints=tmp_path)
    logged = pd.read_csv(Path(logger.log_dir) / "metrics.csv")
    assert list(logged.val_loss.dropna()) == pytest.approx(seen.losses)
    assert logged.train_loss.count() == len(seen.losses)
    assert model.validation.epochs == 2 and any((tmp_path / "own").iterdir())


def test_checkpoints_of_other_work_and_damaged_ones_are_not_used(tmp_path, caplog):
    def train(study, seed=0, **changes):
        config = TINY | {"name": "dnnq", "epochs": 1} | changes
        return torchcal.train(study, model=config, seed=seed, checkpoints=tmp_path)

    first = train(ramps()).invert(np.ones(6))
    for file in tmp_path.glob("*/*"):
        data = file.read_bytes()
        file.write_bytes(data[:-1] + b"x" if file.stem == "network" else data[:100])
    with caplog.at_level(logging.INFO, "torchcal"):
        with pytest.warns(TorchcalWarning, match="damaged"):
            assert train(ramps()).invert(np.ones(6)).equals(first)
        train(ramps(scale=2))
        train(ramps(), seed=1)
        train(ramps(), noise={"range": [1, 2]})
    assert "Resuming" not in caplog.text
    assert len(list(tmp_path.iterdir())) == 4


@pytest.mark.parametrize(
    ("study", "changes", "message"),
    [
        (ramps(6), {}, "too few runs"),
        (ramps(scale=0), {}, "all the same"),
        (Study({"x": (0, 1)}, [Level("runs", np.ones((9, 1)), np.ones(9))]), {}, "one number"),
        (
            Study({"x": (0, 1)}, [Level("runs", [[0]], np.ones((1, 10_001)))]),
            {"name": "dnnq"},
            "at most",
        ),
        (ramps(), {"noise": {"sill_sd": [3, 1]}}, r"model\.noise\.sill_sd"),
        (ramps(), {"epochs": 0}, r"model\.epochs"),
    ],
)
def test_unusable_studies_and_configs_are_refused(study, changes, message):
    with pytest.raises(InputError, match=message):
        torchcal.train(study, model={"name": "inverse"} | changes)


def test_a_saved_model_answers_as_before(linear, model, tmp_path):
    model.save(tmp_path)
    loaded = torchcal.load(tmp_path)
    assert loaded.invert(linear.observed[:5]).equals(model.invert(linear.observed[:5]))
    assert loaded.describe() == model.describe()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("inverse-1", [0.33514, 0.40792, 0.48412]),
        ("dnnq-1", [0.27401, 0.40008, 0.52396]),
        ("inverse-2", [0.14610, 0.58129, 1.0]),
    ],
)
def test_every_format_version_loads(name, expected):
    estimates = torchcal.load(FIXTURES / name).invert(1 + 0.4 * np.arange(6))
    np.testing.assert_allclose(estimates.iloc[0, :3].astype(float), expected, atol=1e-4)


def test_a_saved_torch_prior_keeps_its_density():
    (slope,), values = torchcal.load(FIXTURES / "inverse-2").space, np.array([0.1, 0.7])
    exponential = 0.5 * np.exp(-0.5 * values) / -np.expm1(-0.5)
    np.testing.assert_allclose(np.exp(slope.prior.log_density(values, 0, 1)), exponential, 1e-5)
