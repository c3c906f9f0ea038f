"""Fitting with Lightning."""

from collections.abc import Callable, Mapping

import lightning
import torch
from torch import Tensor

from torchcal.core import progress
from torchcal.emulation.fit.lbfgs import BatchLBFGS
from torchcal.emulation.fit.trainer import trainer

Loss = Callable[[dict[str, Tensor], Tensor], Tensor]


def minimise(
    loss: Loss,
    start: Mapping[str, Tensor],
    *,
    steps: int,
    tolerance: float = 1e-3,
    chunk: int | None = None,
    description: str = "Fitting",
) -> tuple[dict[str, Tensor], Tensor]:
    """Minimise independent problems by L-BFGS, and return their best values and losses.

    Every tensor of `start` has the problems as its first axis. `loss(values, problems)` gets the
    rows of at most `chunk` problems and their indices, and returns one loss each. A problem whose
    loss is not finite at its start stays there, with an infinite loss.
    """
    device = next(iter(start.values())).device
    with progress.task(description, steps) as advance:
        search = _Search(loss, start, tolerance, chunk, advance)
        with trainer(device, max_epochs=1) as fit:
            fit.fit(search, train_dataloaders=range(steps))
    return search.unpack(search.position.detach().to(device)), search.optimiser.loss


class _Search(lightning.LightningModule):
    optimiser: BatchLBFGS

    def __init__(
        self,
        loss: Loss,
        start: Mapping[str, Tensor],
        tolerance: float,
        chunk: int | None,
        advance: progress.Advance,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self._loss, self._tolerance, self._advance = loss, tolerance, advance
        self._shapes = {name: value.shape[1:] for name, value in start.items()}
        rows = [value.detach().reshape(len(value), value[0].numel()) for value in start.values()]
        self.position = torch.nn.Parameter(torch.cat(rows, dim=1))
        self._chunk = chunk or len(self.position)

    def unpack(self, rows: Tensor) -> dict[str, Tensor]:
        parts = rows.split([shape.numel() for shape in self._shapes.values()], dim=1)
        named = zip(self._shapes.items(), parts, strict=True)
        return {name: part.reshape(len(rows), *shape) for (name, shape), part in named}

    def _objective(self, rows: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
        losses, gradients = [], []
        for some, which in zip(rows.split(self._chunk), problems.split(self._chunk), strict=True):
            leaf = some.detach().requires_grad_()
            loss = self._loss(self.unpack(leaf), which)
            gradients.append(torch.autograd.grad(loss.sum(), leaf)[0])
            losses.append(loss.detach())
        return torch.cat(losses), torch.cat(gradients)

    def configure_optimizers(self) -> BatchLBFGS:
        self.optimiser = BatchLBFGS(self.position, self._objective, self._tolerance)
        return self.optimiser

    def training_step(self, _: int) -> None:
        self.optimiser.step()
        self._advance(1)
        self.trainer.should_stop = not self.optimiser.active.any()
