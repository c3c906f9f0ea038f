"""L-BFGS for many independent problems at once.

Torch's own L-BFGS would give a batch one line search and one memory: the hardest problem would set
the pace, and one that returns NaN would stop them all.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter

Objective = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_MEMORY = 20
_SUFFICIENT_DECREASE = 1e-4
_LONGEST_STEP = 2.0
_SHORTEST_STEP = 1e-7
_PATIENCE = 3


class BatchLBFGS(torch.optim.Optimizer):
    """Minimises each of `problems` on its own; flattened, `parameters` hold a row for each.

    `objective(rows, problems)` returns the losses and gradients of those problems at `rows`. Each
    `step` evaluates every unfinished problem once, and either accepts the point or backtracks. A
    problem finishes after a few steps that each gain less than `tolerance`.
    """

    def __init__(
        self, parameters: list[Parameter], problems: int, objective: Objective, tolerance: float
    ) -> None:
        super().__init__(parameters, {})
        self._sizes = [each.numel() // problems for each in parameters]
        position = torch.cat([each.data.reshape(problems, -1) for each in parameters], dim=1)
        self._position, self._objective, self._tolerance = position, objective, tolerance
        self.loss, self._gradient = self._evaluate(
            self._position, torch.arange(problems, device=position.device)
        )
        self.active = torch.isfinite(self.loss)
        self._moves = position.new_zeros(_MEMORY, *position.shape)
        self._changes = torch.zeros_like(self._moves)
        self._scale = 1 / self._gradient.norm(dim=-1).clamp_min(1.0)
        self._step = -self._gradient * self._scale[:, None]
        self._stalls = torch.zeros_like(self.loss)

    def _evaluate(self, rows: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            loss, gradient = self._objective(rows, problems)
        usable = torch.isfinite(loss) & torch.isfinite(gradient).all(dim=-1)
        return loss.where(usable, torch.inf), gradient.where(usable[:, None], 0.0)

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        if closure is not None:
            closure()
        tried = self.active.nonzero()[:, 0]
        if not len(tried):
            return
        step = self._step[tried]
        loss, gradient = self._evaluate(self._position[tried] + step, tried)
        slope = (step * self._gradient[tried]).sum(dim=-1)
        gain = self.loss[tried] - loss
        good = gain >= -_SUFFICIENT_DECREASE * slope

        # Backtrack to the minimum of the parabola through what is known along the step.
        shrink = (slope / (2 * (gain + slope))).nan_to_num(0.1).clamp(0.1, 0.5)
        self._step[tried] = step * shrink[:, None]

        moved = tried[good]
        self._remember(moved, step[good], gradient[good] - self._gradient[moved])
        self._position[moved] += step[good]
        self.loss[moved], self._gradient[moved] = loss[good], gradient[good]
        self._stalls[moved] = (self._stalls[moved] + 1) * (gain[good] < self._tolerance)
        self._step[moved] = self._direction(moved)
        self.active &= (self._stalls < _PATIENCE) & (self._step.abs().amax(-1) > _SHORTEST_STEP)
        parts = self._position.split(self._sizes, dim=1)
        for parameter, part in zip(self.param_groups[0]["params"], parts, strict=True):
            parameter.copy_(part.reshape(parameter.shape))

    def _remember(self, problems: Tensor, move: Tensor, change: Tensor) -> None:
        curvature = (move * change).sum(dim=-1)
        convex = curvature > 1e-10 * move.norm(dim=-1) * change.norm(dim=-1)
        self._scale[problems[~convex]] *= 2
        problems, move, change = problems[convex], move[convex], change[convex]
        for history, newest in ((self._moves, move), (self._changes, change)):
            history[:, problems] = torch.cat([newest[None], history[:-1, problems]])
        self._scale[problems] = curvature[convex] / change.square().sum(dim=-1)

    def _direction(self, problems: Tensor) -> Tensor:
        """The two-loop recursion; empty slots of the memory contribute nothing."""
        moves, changes = self._moves[:, problems], self._changes[:, problems]
        curvatures = (moves * changes).sum(dim=-1, keepdim=True)
        weighted = moves / curvatures.where(curvatures > 0, 1.0)
        direction = -self._gradient[problems]
        amounts = []
        for move, change in zip(weighted, changes, strict=True):
            amounts.append((move * direction).sum(dim=-1, keepdim=True))
            direction = direction - amounts[-1] * change
        direction = direction * self._scale[problems, None]
        for slot in reversed(range(_MEMORY)):
            excess = (changes[slot] * direction).sum(dim=-1, keepdim=True)
            direction = direction + amounts[slot] * moves[slot] - excess * weighted[slot]
        longest = direction.abs().amax(dim=-1, keepdim=True)
        return direction * (_LONGEST_STEP / longest).clamp_max(1.0)
