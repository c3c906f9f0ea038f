"""Training a network with Lightning: early stopping, checkpoints and exact resumption."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor, nn

from torchcal.core import progress
from torchcal.core.errors import InputError
from torchcal.emulation.fit.trainer import trainer
from torchcal.inversion.checkpoints import read_checkpoint, write_checkpoint
from torchcal.inversion.config import InverseConfig
from torchcal.inversion.network import block_size
from torchcal.inversion.optimiser import OrthogonalAdam

_log = logging.getLogger(__name__)
_WARM_UP = 50

Examples = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Stage:
    """One fit of the weights in `trained`, a part of the network or all of it.

    `examples(random)` gives an epoch's inputs `(cases, ...)` and answers `(cases, parameters)`,
    and `loss(inputs, answers)` their mean loss. With `patience`, the learning rate is constant and
    training stops after that many epochs without a better validation loss; without, it falls to
    zero over all epochs. Either way the weights of the best epoch are kept. `orthogonal` picks
    `OrthogonalAdam`.
    """

    name: str
    trained: nn.Module
    loss: Callable[[Tensor, Tensor], Tensor]
    examples: Callable[[np.random.Generator], Examples]
    validation: Examples
    patience: int | None = None
    ridge: float = 0.0
    orthogonal: bool = False


def fit(
    network: nn.Module,
    stage: Stage,
    config: InverseConfig,
    *,
    seed: int,
    device: torch.device,
    folder: Path | None,
) -> int:
    """Train, or resume from the checkpoint in `folder`, and return the number of epochs."""
    checkpoint = folder and folder / f"{stage.name}.safetensors"
    with progress.task(f"Training the {stage.name}", config.epochs) as advance:
        module = _Training(network.to(device), stage, config, seed, checkpoint, advance)
        if not module.finished:
            options = {"max_epochs": config.epochs - module.epoch, "gradient_clip_val": 1.0}
            with trainer(device, None, precision="32-true", **options) as fitter:
                fitter.fit(module.train(), train_dataloaders=_Batches(module))
    if not math.isfinite(module.best_loss):
        raise InputError("The training diverged. Lower model.learning_rate.")
    network.load_state_dict(module.best)
    network.to(device).eval()
    return module.epoch


class _Training(lightning.LightningModule):
    def __init__(
        self,
        network: nn.Module,
        stage: Stage,
        config: InverseConfig,
        seed: int,
        checkpoint: Path | None,
        advance: progress.Advance,
    ) -> None:
        super().__init__()
        self.network, self.stage, self.config, self.seed = network, stage, config, seed
        self._checkpoint, self._advance = checkpoint, advance
        weights = dict(stage.trained.named_parameters())
        groups: list[dict[str, Any]] = [
            {
                "params": [w for n, w in weights.items() if "weight" in n],
                "weight_decay": 2 * stage.ridge,
            },
            {"params": [w for n, w in weights.items() if "weight" not in n]},
        ]
        kind = OrthogonalAdam if stage.orthogonal else torch.optim.Adam
        self._optimiser = kind(groups, config.learning_rate, fused=True)
        self.epoch, self.best_epoch, self.best_loss = 0, 0, math.inf
        self.best: dict[str, Tensor] = {}
        saved = read_checkpoint(checkpoint) if checkpoint else None
        if saved:
            self._restore(saved)
            _log.info("Resuming the %s after epoch %d, from %s", stage.name, self.epoch, checkpoint)
            advance(self.epoch)

    @property
    def finished(self) -> bool:
        stale = self.epoch - self.best_epoch >= (self.stage.patience or math.inf)
        return stale or self.epoch >= self.config.epochs

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self._optimiser

    def training_step(self, batch: tuple[Tensor, Tensor, int, int]) -> Tensor:
        inputs, answers, index, batches = batch
        step = self.epoch * batches + index
        left = 1 if self.stage.patience else 1 - step / (self.config.epochs * batches)
        for group in self._optimiser.param_groups:
            group["lr"] = self.config.learning_rate * min((step + 1) / _WARM_UP, left)
        return self.stage.loss(inputs, answers)

    def on_after_backward(self) -> None:
        """One overflowing gradient must not spoil the weights for good."""
        for weight in self.stage.trained.parameters():
            if weight.grad is not None:
                weight.grad.nan_to_num_(0, 0, 0)

    def on_train_epoch_end(self) -> None:
        self.epoch += 1
        loss = self._validation_loss()
        if loss < self.best_loss:
            self.best_epoch, self.best_loss = self.epoch, loss
            self.best = {key: value.clone() for key, value in self.network.state_dict().items()}
        _log.debug("Epoch %d of the %s: validation loss %.5g", self.epoch, self.stage.name, loss)
        if self._checkpoint:
            write_checkpoint(self._checkpoint, self._state())
        self._advance(1)
        self.trainer.should_stop = self.finished

    @torch.no_grad()
    def _validation_loss(self) -> float:
        inputs, answers = (torch.tensor(each, device=self.device) for each in self.stage.validation)
        size = block_size(inputs)
        self.network.eval()
        pairs = zip(inputs.split(size), answers.float().split(size), strict=True)
        total = sum(float(self.stage.loss(some, truth)) * len(some) for some, truth in pairs)
        self.network.train()
        return total / len(inputs)

    def _state(self) -> dict[str, Tensor]:
        parts = {"now": self.network.state_dict(), "best": self.best}
        parts |= {f"adam{i}": state for i, state in self._optimiser.state_dict()["state"].items()}
        counts = torch.tensor([self.epoch, self.best_epoch, self.best_loss], dtype=torch.float64)
        parts["progress"] = {"counts": counts}
        return {
            f"{name}/{key}": value for name, part in parts.items() for key, value in part.items()
        }

    def _restore(self, saved: dict[str, Tensor]) -> None:
        parts: dict[str, dict[str, Tensor]] = {}
        for path, value in saved.items():
            name, key = path.split("/")
            parts.setdefault(name, {})[key] = value
        self.network.load_state_dict(parts.pop("now"))
        self.best = parts.pop("best", {})
        epoch, best_epoch, self.best_loss = parts.pop("progress")["counts"].tolist()
        self.epoch, self.best_epoch = int(epoch), int(best_epoch)
        state = {int(name.removeprefix("adam")): part for name, part in parts.items()}
        self._optimiser.load_state_dict(self._optimiser.state_dict() | {"state": state})


@dataclass(frozen=True)
class _Batches:
    """An epoch's batches. Its number seeds them and dropout, so a resumed run repeats exactly."""

    training: _Training

    def __iter__(self) -> Iterator[Any]:
        training = self.training
        random = np.random.default_rng([training.seed, 1, training.epoch])
        torch.manual_seed(int(random.integers(2**32)))
        inputs, answers = training.stage.examples(random)
        order = random.permutation(len(inputs))
        batches = np.array_split(order, math.ceil(len(order) / training.config.batch))
        for index, rows in enumerate(batches):
            yield (
                torch.tensor(inputs[rows]),
                torch.tensor(answers[rows]).float(),
                index,
                len(batches),
            )
