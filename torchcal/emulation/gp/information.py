"""The curvature of the loss, for a search that takes Newton's steps.

With `K` the runs' covariance and `w` their residuals divided by it, let the *change* `v[i]` be the
derivative of `K` by the value `i`, times `w`. Then `v[i]' inverse(K) v[j] / 2` is the *average
information* (Gilmour, Thompson and Cullis 1995): about the mean of the Hessian and its expectation.
Unlike either it needs no product of two matrices of the size of `K`, and it is never negative.

A `rho`, or a move of the trend's terms, shifts a function that the runs pin down. Its change is
that shift times the root of two, which gives the curvature of least squares. All this only guides
the search: losses and gradients are those of `LogPosterior`.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchcal.emulation.gp.cholesky import back_solved, whitened
from torchcal.emulation.gp.exact import MultiFidelityGP, Values
from torchcal.emulation.gp.hyperpriors import attribute
from torchcal.emulation.gp.kernel import FidelityKernel, first_row
from torchcal.emulation.gp.marginal import Below, LogPosterior, Solved
from torchcal.emulation.gp.matern import FusedMatern, correlation_and_slope

# The step of the input map's finite differences: well above the 1e-8 by which it avoids zero.
_NUDGE = 1e-5
# The information costs a pass over the covariance for each of the map's weights and features.
# Past this many, L-BFGS is quicker for all its further steps.
_MOST_PASSES = 4000
_SHIFT = 2**0.5


def informed(gp: MultiFidelityGP) -> bool:
    """Whether the information about the GP's trainable values is known, and worth its cost.

    A joint fit is that of the published methods, which keep their own search. So does a grid: it
    shows nothing between its planes, and the modes that scoring finds predict worse there.
    """
    kernel = gp.covar_module
    if gp.config.fit.joint or gp.fixed_trend or gp.likelihood.field is not None:
        return False
    if not isinstance(kernel.base_kernel, FusedMatern) or kernel.separable:
        return False
    if kernel.shortest[kernel.shortest.isfinite()].any():
        return False
    weights = [each for each in gp.input_map.parameters() if each.requires_grad]
    if weights and gp.input_map.network is not None:
        return False
    return sum(each[0].numel() for each in weights) * len(kernel.owners) <= _MOST_PASSES


class InformedPosterior(LogPosterior):
    """Its `loss` comes with the information `(problems, values, values)`, priors included.

    The input map's weights, if they are among the values, have the axes `(problems, 1, ...)`.
    """

    def loss(self, values: Values, *arguments: Any) -> tuple[Tensor, Tensor]:
        with self.slots.holding(values):
            value, solved = self.solve(*arguments)
            return -value, self._information(values, solved, *arguments[1:])

    @torch.inference_mode()
    def _information(self, values: Values, solved: Solved, below: Below | None = None) -> Tensor:
        gp, (x, factor, residuals) = self.model, solved
        white = whitened(residuals[..., None], factor)
        weights = back_solved(white, factor).mT
        changes = self._changes(values, x, weights)
        if below is not None:
            spread = 2 * gp.coupling[:, None, None] * (weights @ below.covariance)
            changes["coupling"] = spread + _SHIFT * below.mean[:, None]
        rows = torch.cat([changes[name] for name in values], dim=-2)
        rows = whitened(rows.mT, factor)
        # The loss is exponential in the overall scale. This factor makes one step put that right.
        misfit = white.square().mean(dim=-2, keepdim=True).log().clamp(-3, 30)
        blocks = rows.mT @ rows * (-0.5 * (-misfit).expm1() / misfit).nan_to_num(0.5)
        total = _joined(blocks, values) if blocks.ndim > 3 else blocks
        priors = [attribute(f"{name}_prior", gp).curvature(each) for name, each in values.items()]
        total.diagonal(0, 1, 2).add_(torch.cat([each.reshape(len(each), -1) for each in priors], 1))
        return total

    def _changes(self, values: Values, x: Tensor, weights: Tensor) -> Values:
        """For each name `(..., values, runs)`, from `weights (..., 1, runs)`."""
        gp, kernel = self.model, self.model.covar_module
        shared = {name: each for name, each in values.items() if name.startswith("input_map.")}
        levels = [_Level(kernel, own, x, weights) for own in range(gp.levels)]
        here = gp.level == torch.arange(gp.levels, device=x.device)[:, None]
        changes = {
            "likelihood.log_noise": gp.likelihood.log_noise.exp()[..., None] * here * weights,
            "covar_module.log_lengthscale": torch.cat([each.by_length() for each in levels], -2),
            "covar_module.log_sd": torch.cat([each.by_sd() for each in levels], -2),
            "covar_module.rho": weights[..., :0, :],
        }
        if gp.levels > 1:
            # A loading is a product of distinct rhos, so a difference is its exact derivative.
            ones, loadings = torch.eye(gp.levels - 1).to(x), kernel.loadings(gp.level)
            turns = torch.stack([kernel.loadings(gp.level, kernel.rho + one) for one in ones], -3)
            latent = torch.cat([each.latent() for each in levels], dim=-2)[..., None, :, :]
            shifts = (turns - loadings[..., None, :, :]) * latent
            changes["covar_module.rho"] = _SHIFT * shifts.sum(dim=-2)
        if shared:
            sizes, moves = [each[0].numel() for each in shared.values()], self._moves(shared, x)
            total = torch.stack([each.by_moves(moves) for each in levels]).sum(dim=0)
            changes |= zip(shared, total.split(sizes, dim=-2), strict=True)
        return changes

    def _moves(self, weights: Values, x: Tensor) -> Tensor:
        """How the kernel's inputs change with each weight, `(problems, weights, runs, columns)`."""
        sizes = [each[0].numel() for each in weights.values()]
        nudges = (_NUDGE * torch.eye(sum(sizes)).to(x)).split(sizes, dim=1)
        nudged = {
            name: each + nudge.reshape(-1, *each.shape[2:])
            for (name, each), nudge in zip(weights.items(), nudges, strict=True)
        }
        with self.slots.holding(nudged):
            return (self.model.inputs(*self.model.train_inputs) - x) / _NUDGE


class _Level:
    """The changes that come from one level's own GP and trend, each as `(..., values, runs)`."""

    def __init__(self, kernel: FidelityKernel, own: int, x: Tensor, weights: Tensor) -> None:
        features, terms, level = kernel.unpack(x)
        self._owners, self._first = kernel.owners, first_row(level, own)
        rows = slice(self._first, None)
        self._reach = kernel.loadings(level)[..., own, None, rows]
        self._amounts, self._terms = self._reach * weights[..., rows], terms[..., rows, :]
        self._rates = kernel.rates(own)[..., None]
        self._scaled = z = self._rates * features[..., rows, :].mT
        value, self._slope, steepness = correlation_and_slope(kernel.base_kernel.name, z.mT)
        variance = (2 * kernel.log_sd[..., own, None, None]).exp()
        self._local = variance * (self._amounts @ value)
        self._size = steepness * variance * self._reach
        moment = self._amounts * z
        sums = torch.cat([self._amounts, moment, moment * z], dim=-2) @ self._slope
        plain, first, second = sums.tensor_split([1, 1 + z.shape[-2]], dim=-2)
        # Sums over the other runs of slope times amount times the gap in a feature, and its square.
        self._gaps = z * plain - first
        self._squares = z * (self._gaps - first) + second

    def _padded(self, rows: Tensor) -> Tensor:
        return pad(rows, (self._first, 0))

    def latent(self) -> Tensor:
        """The best estimate of the level's own function at the runs."""
        return self._padded(self._local + self._amounts @ self._terms @ self._terms.mT)

    def by_sd(self) -> Tensor:
        return self._padded(2 * self._reach * self._local)

    def by_length(self) -> Tensor:
        ties = one_hot(self._owners).T.to(self._squares)
        return self._padded(ties @ (self._size * self._squares))

    def by_moves(self, moves: Tensor) -> Tensor:
        """For `moves (problems, weights, runs, columns)` of the inputs, which components share."""
        width, pulls = self._rates.shape[-2], (self._slope * self._amounts).mT
        shifts, tilts = moves[..., self._first :, :width].mT, moves[..., self._first :, width:-1]
        # Most weights move one feature, so only the pairs in which something moves are worked on.
        weight, feature = shifts.abs().amax(dim=(0, 3)).nonzero().T
        shifts = shifts[:, None, weight, feature]
        stretched = (self._rates * self._scaled)[:, :, feature]
        across = (shifts @ pulls).mul_(stretched)
        across.addcmul_(shifts, (self._rates * self._gaps)[:, :, feature], value=-1)
        empty = across.new_zeros(*across.shape[:2], moves.shape[1], across.shape[-1])
        along = empty.index_add(2, weight, stretched * shifts) @ pulls
        local = self._size * (empty.index_add_(2, weight, across) - along)
        tilted = (self._amounts @ self._terms)[:, :, 0] @ tilts.flatten(1, 2).mT
        return self._padded(local.addcmul_(self._reach, tilted.view_as(local), value=_SHIFT))


def _joined(blocks: Tensor, values: Values) -> Tensor:
    """One matrix from `blocks (problems, components, ...)`, which overlap in the map's weights."""
    sizes = [each[0].numel() for each in values.values()]
    count, components = sum(sizes), blocks.shape[1]
    spans = torch.arange(count, device=blocks.device).split(sizes)
    places = torch.cat(
        [
            span.view(each.shape[1], len(span) // each.shape[1]).expand(components, -1)
            for span, each in zip(spans, values.values(), strict=True)
        ],
        dim=1,
    )
    entries = (places[:, :, None] * count + places[:, None]).flatten()
    total = blocks.new_zeros(len(blocks), count * count).index_add_(1, entries, blocks.flatten(1))
    return total.view(-1, count, count)
