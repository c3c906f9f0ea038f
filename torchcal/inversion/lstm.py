"""The published DNN-Q network: lagged inputs, a bidirectional LSTM and dense layers."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcal.inversion.config import InverseConfig

# Far above any ordinary value. Without it, feedback through the ReLU can overflow a long series.
_LARGEST_CANDIDATE = 100


class Recurrence(torch.autograd.Function):
    """An LSTM with gates `clip(x, 0, 1)` and ReLU activations, which `torch.nn.LSTM` lacks.

    It takes `inputs (steps, directions, lags + 1, cases)`, whose last row is ones, and `weight
    (directions, 4 units, lags + 1 + units)`, whose rows make the forget, input and output gates
    and the candidate from the inputs and the last output. It returns the outputs `(steps,
    directions, units, cases)`. The cell is never negative, so its ReLU changes nothing.

    The gradient is written out, because autograd spends most of its time recording small steps.
    """

    @staticmethod
    def forward(ctx: Any, inputs: Tensor, weight: Tensor) -> Tensor:
        steps, directions, given, cases = inputs.shape
        units = weight.shape[1] // 4
        states = inputs.new_zeros(steps + 1, directions, given + units, cases)
        states[:-1, :, :given] = inputs
        outputs, cell = states[1:, :, given:], inputs.new_zeros(directions, units, cases)
        caps = inputs.new_tensor([1, 1, 1, _LARGEST_CANDIDATE]).repeat_interleave(units)[:, None]
        ctx.caps, ctx.steps = caps.expand(-1, cases).contiguous(), []
        for state, output in zip(states[:-1], outputs, strict=True):
            gates = torch.bmm(weight, state).relu_().clamp_max_(ctx.caps)
            forget, admit, show, candidate = parts = gates.chunk(4, dim=1)
            before, cell = cell, (forget * cell).addcmul_(admit, candidate)
            torch.mul(show, cell, out=output)
            ctx.steps.append((state, gates, parts, before, cell))
        ctx.save_for_backward(weight)
        return outputs.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        (weight,) = ctx.saved_tensors
        back = weight[:, :, -gradient.shape[2] :].mT.contiguous()
        slopes, total = torch.zeros_like(ctx.steps[0][1]), torch.zeros_like(weight)
        of_forget, of_admit, of_show, of_candidate = slopes.chunk(4, dim=1)
        of_cell = torch.zeros_like(ctx.steps[0][-1])
        for own in reversed(gradient.contiguous().unbind()):
            state, gates, (forget, admit, show, candidate), before, cell = ctx.steps.pop()
            of_output = torch.baddbmm(own, back, slopes)
            of_cell.addcmul_(of_output, show)
            torch.mul(of_cell, before, out=of_forget)
            torch.mul(of_cell, candidate, out=of_admit)
            torch.mul(of_output, cell, out=of_show)
            torch.mul(of_cell, admit, out=of_candidate)
            of_cell.mul_(forget)
            slopes.mul_(torch.minimum(gates, ctx.caps - gates).sign_())  # zero where clipped
            total.baddbmm_(slopes, state.mT)
        return None, total


class LstmNetwork(nn.Module):
    """From series `(cases, steps)` to quantiles `(cases, parameters, 3)`, which may cross."""

    centre: Tensor
    spread: Tensor

    def __init__(self, steps: int, parameters: int, config: InverseConfig) -> None:
        super().__init__()
        assert config.lstm is not None
        self.lags, units, width = config.lstm.lags, config.lstm.units, config.width
        self.register_buffer("centre", torch.zeros((), dtype=torch.float64))
        self.register_buffer("spread", torch.ones((), dtype=torch.float64))
        # Gates start half open and nearly constant, so that the cells start bounded.
        scale = torch.tensor([0.05, 0.05, 0.05, 0.3]).repeat_interleave(units)[:, None]
        self.input_weight = nn.Parameter(scale * torch.randn(2, 4 * units, self.lags))
        self.state_weight = nn.Parameter(scale * torch.randn(2, 4 * units, units) / units**0.5)
        self.bias = nn.Parameter(torch.full((2, 4 * units, 1), 0.5))
        self.first = nn.Linear(steps * units, width)
        layers: list[nn.Module] = [nn.ReLU(), nn.Dropout(config.lstm.dropout)]
        for _ in range(config.layers - 1):
            layers += [nn.Linear(width, width), nn.ReLU(), nn.Dropout(config.lstm.dropout)]
        self.dense = nn.Sequential(*layers)
        self.mean = nn.Linear(width, parameters)
        self.quantiles = nn.Linear(width, 3 * parameters)
        nn.init.constant_(self.mean.bias, 0.5)

    @torch.no_grad()
    def adapt(self, series: np.ndarray) -> None:
        """Scale to the training series, and start the candidates on the slopes between lags.

        Neighbouring lags are nearly equal, so random weights would see only their level.
        """
        self.centre.fill_(series.mean())
        self.spread.fill_(series.std())
        if self.lags > 1:
            candidates = self.input_weight.chunk(4, dim=1)[-1]
            candidates -= candidates.mean(dim=-1, keepdim=True)
            candidates *= series.std() / np.diff(series).std()

    def encode(self, series: Tensor) -> Tensor:
        """All that comes before the first dropout, `(cases, width)`."""
        scaled = ((series - self.centre) / self.spread).float().T
        padded = torch.cat([scaled[:1].expand(self.lags - 1, -1), scaled])
        lagged = padded.unfold(0, self.lags, 1).mT
        both = torch.stack([lagged, lagged.flip(0)], dim=1)
        inputs = nn.functional.pad(both, (0, 0, 0, 1), value=1.0)
        weight = torch.cat([self.input_weight, self.bias, self.state_weight], dim=-1)
        onward, backward = Recurrence.apply(inputs, weight).unbind(dim=1)
        return self.first((onward + backward.flip(0)).flatten(0, 1).T)

    def decode(self, encoded: Tensor) -> Tensor:
        return self.quantiles(self.dense(encoded)).unflatten(1, (-1, 3))

    def forward(self, series: Tensor) -> Tensor:
        return self.decode(self.encode(series))
