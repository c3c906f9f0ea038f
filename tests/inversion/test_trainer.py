"""The user's `trainer` reaches every fit of an upskiller and of an inverse model."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lightning.pytorch.callbacks import Callback, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import torchcal
from tests.inversion.test_training import TINY, ramps
from tests.upskilling import toy
from torchcal.inversion.checkpoints import SafetensorsIO

pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")


class Stages(Callback):
    """The training loss of each epoch, by the name of its fit."""

    def __init__(self):
        self.losses = {}

    def on_train_epoch_end(self, trainer, module):
        stage = getattr(module.stage, "name", module.stage)
        self.losses.setdefault(stage, []).append(trainer.callback_metrics["train_loss"].item())


@pytest.mark.parametrize(
    ("study", "model", "stages"),
    [
        (toy.study, toy.config(), {"sparse GP"}),
        (ramps, TINY | {"name": "inverse"}, {"leading components", "level 0", "network"}),
        (ramps, TINY | {"name": "dnnq"}, {"network", "quantiles"}),
    ],
)
def test_a_logger_and_a_callback_see_every_fit(study, model, stages, tmp_path):
    seen, logger = Stages(), CSVLogger(tmp_path)
    trainer = {"logger": logger, "callbacks": [seen], "max_epochs": 2}
    torchcal.train(study(), model=model, trainer=trainer)
    assert stages <= set(seen.losses)
    logged = pd.read_csv(Path(logger.log_dir) / "metrics.csv")["train_loss"].dropna()
    assert list(logged) == pytest.approx([loss for each in seen.losses.values() for loss in each])


@pytest.mark.parametrize("resumable", [False, True])
def test_a_users_checkpoint_holds_the_best_network(resumable, tmp_path):
    own = ModelCheckpoint(tmp_path / "own", monitor="val_loss")
    model = torchcal.train(
        ramps(),
        model=TINY | {"name": "inverse"},
        trainer={"callbacks": [own]},
        checkpoints=tmp_path / "resume" if resumable else None,
    )
    saved = SafetensorsIO().load_checkpoint(own.best_model_path)["state_dict"]
    assert saved["network.head.weight"].equal(model.network.head.weight)


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed"])
def test_a_network_refuses_another_precision(precision):
    with pytest.raises(torchcal.InputError, match="always trained in float32"):
        torchcal.train(ramps(), model=TINY | {"name": "dnnq"}, trainer={"precision": precision})


def test_max_steps_may_end_a_network_within_its_first_epoch():
    def weights(steps):
        config = TINY | {"name": "inverse"}
        return torchcal.train(ramps(), model=config, trainer={"max_steps": steps}).network.head.bias

    assert not weights(1).equal(weights(2))


def test_commands_log_to_their_folder(cli, tmp_path):
    events = toy.write_study(tmp_path / "events")
    cli("train", f"study={events}", "model=lsg", "model.steps=2", "trainer.logger=csv", "out=a")
    assert pd.read_csv("a/metrics.csv")["train_loss/sparse_GP"].count() == 2

    ramps().fine.design.to_csv("design.csv", index=False)
    np.save("runs.npy", ramps().fine.matrix())
    Path("study.yaml").write_text(
        "parameters: {slope: [0, 1]}\nlevels: [{name: only, design: design.csv, outputs: runs.npy}]"
    )
    keys = [f"model.{key}={value}" for key, value in TINY.items()]
    own = "trainer.callbacks=[{_target_:lightning.pytorch.callbacks.ModelCheckpoint}]"
    command = ("train", "study=study.yaml", "model=inverse", *keys, "trainer.logger=csv", own)
    cli(*command, "out=b")
    logged = pd.read_csv("b/metrics.csv")
    assert logged["val_loss"].count() == TINY["epochs"] and logged["train_loss/level_0"].count()
    assert list(tmp_path.glob("b/checkpoints/*.ckpt"))
    assert "Resuming the network" in cli(*command, "out=b")
