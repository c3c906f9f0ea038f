"""The predictor of a sparse GP, and the choice between it and the exact one."""

from functools import cached_property

import torch
from torch import Tensor

from torchcal.core import linalg
from torchcal.emulation.gp.cholesky import back_solved, divided, whitened
from torchcal.emulation.gp.exact import MultiFidelityGP
from torchcal.emulation.gp.kernel import FidelityKernel
from torchcal.emulation.gp.left_out import batched, fine_planes, sites, twins
from torchcal.emulation.gp.predictor import Predictor, State, in_parts
from torchcal.emulation.gp.sparse import Cache, Conditioned, SparseFidelityGP, inducing_factor

# The coarse runs that stand by when the planes of a grid are left out of the checked runs.
_BESIDE_PLANES = 500


def predictor_of(gp: MultiFidelityGP, checked: int, state: State | None = None) -> Predictor:
    """The predictor that leaves out the last `checked` runs, from its saved `state` if any."""
    if not isinstance(gp, SparseFidelityGP):
        return Predictor(gp, checked)
    if state is not None:
        gp.inducing = torch.tensor(state["settings"]), torch.tensor(state["level"])
    return Predictor(gp, checked) if gp.inducing is None else SparsePredictor(gp, checked, state)


class SparsePredictor(Predictor):
    """A prediction costs what an exact GP on the inducing runs would. A fixed trend is as known."""

    source: SparseFidelityGP
    gp: SparseFidelityGP

    def __init__(self, source: SparseFidelityGP, checked: int, state: State | None = None) -> None:
        self._saved = state
        super().__init__(source, checked)
        del self._saved
        source.prediction_strategy = Cache(self._known)

    def _conditioned(self) -> tuple[Tensor, Tensor, Tensor]:
        known = Conditioned.of(self.gp) if self._saved is None else self._restored(self._saved)
        self._known = known
        return known.x, known.factor, known.amounts()

    @property
    def state(self) -> State:
        """All that takes a pass over the runs. Of `precision` it has the lower triangles."""
        known, (settings, level) = self._known, self.gp.inducing_runs()
        parts = {
            "settings": settings,
            "level": level,
            "precision": known.precision[:, _lower(known.precision)],
            "weights": known.weights,
            "log_likelihood": known.log_likelihood,
            "left_out": self._left_out,
        }
        return {key: value.cpu().numpy() for key, value in parts.items()}

    def _restored(self, state: State) -> Conditioned:
        x = self.gp.inducing_inputs()
        factor = inducing_factor(self.gp.covar_module, x)
        precision = torch.zeros_like(factor)
        precision[:, _lower(factor)] = x.new_tensor(state["precision"])
        self._left_out = x.new_tensor(state["left_out"])
        weights, likelihood = (x.new_tensor(state[key]) for key in ("weights", "log_likelihood"))
        return Conditioned(x, factor, precision, weights, likelihood)

    def remarks(self) -> list[str]:
        return [
            f"The GP is sparse: it is fitted to all runs through {len(self._x):,} of them. "
            f"Its checks leave out {len(self.checked):,} fine runs in turn."
        ]

    def log_likelihood(self) -> Tensor:
        return self._known.log_likelihood

    def _doubt(self, settings: Tensor, x: Tensor, some: slice, explained: Tensor) -> Tensor:
        """The factor of what the runs leave unknown of the GP at the inducing runs."""
        return whitened(explained, self._known.precision[some])

    def _solved(self, fine: Tensor) -> tuple[Tensor, Tensor]:
        x = self.gp.inputs(self.gp.settings[-fine.shape[1] :])
        features = whitened(self.gp.covar_module.forward(self._x, x), self._factor)
        noise = self.gp.noise(x)[..., None]
        weights = divided(features @ (fine / noise), self._known.precision)
        # A sum of squares, since the usual difference would be lost in rounding. The coarse runs'
        # share is what the precision has beyond that of the fine ones.
        fitted = features.mT @ weights
        coarse = (self._known.precision.mT @ weights).square().sum(1) - (fitted**2 / noise).sum(1)
        form = ((fine - fitted).square() / noise).sum(dim=1) + coarse.clamp_min(0)
        return back_solved(weights, self._factor), form

    @cached_property
    def _left_out(self) -> Tensor:
        alone, runs = self._without_twins(), len(self.checked)
        total, planes = alone.clone(), fine_planes(self.gp, self.checked)
        on_planes = torch.tensor(planes.any(axis=0))
        if on_planes.any():  # a plane holds too many runs, so those are left out of an exact GP
            coarse = (self.gp.level < self.gp.levels - 1).nonzero()[:, 0]
            order = torch.randperm(len(coarse), generator=torch.Generator().manual_seed(0))
            firsts = [self.gp.rows(level)[:1] for level in range(self.gp.levels - 1)]
            last = torch.arange(len(self.gp.level))[-runs:].to(coarse)
            rows = torch.cat([*firsts, coarse[order[:_BESIDE_PLANES]], last]).unique()
            exact = Predictor(self.gp.subset(rows), runs)
            total[:, on_planes] = torch.stack(exact.leave_one_out)[:, on_planes]
        return torch.cat([total, alone[1:]])

    def _without_twins(self) -> Tensor:
        """Errors and variances `(2, checked runs, components)`.

        A new setting has no inducing run of its own, so those at a left-out setting go as well.
        """
        gp, runs = self.gp, len(self.checked)
        distinct, index = (each.to(gp.level) for each in sites(gp))
        groups = twins(gp, self.checked, gp.settings[distinct], gp.level[distinct])
        carriers = twins(gp, self.checked, *gp.inducing_runs())
        own = index[-runs:]
        groups = [[at, *(set(rows) - {at})] for at, rows in zip(own.tolist(), groups, strict=True)]

        # Repeats of a run act as their mean, with less noise.
        targets, counts = gp.train_targets - gp.mean(*gp.train_inputs), index.bincount()
        means = torch.zeros_like(targets[:, distinct]).index_add_(1, index, targets) / counts
        used, groups = _renumbered(groups)
        carrying, carriers = _renumbered(carriers)
        x = gp.inputs(gp.settings[distinct[used]], gp.level[distinct[used]])
        noise, parts = gp.noise(x) / counts[used], []
        for some, kernel in in_parts(gp.covar_module, len(x) * len(self._x)):
            data = x, means[some][:, used], noise[some]
            parts.append(self._downdated(some, kernel, *data, carrying, groups, carriers))
        errors, variances = torch.cat(parts, dim=1)
        scatter = gp.noise(gp.inputs(self.checked)) * (1 - 1 / counts[own])
        return torch.stack([errors + targets[:, -runs:] - means[:, own], variances + scatter]).mT

    def _downdated(
        self,
        some: slice,
        kernel: FidelityKernel,
        x: Tensor,
        targets: Tensor,
        noise: Tensor,
        carrying: Tensor,
        groups: list[list[int]],
        carriers: list[list[int]],
    ) -> Tensor:
        """The error and variance `(2, components, groups)` of the first run of each group.

        `groups` are rows of `x`, and `carriers` are places in `carrying`, which are inducing runs.
        To drop one of those is to observe that its weight in the mean is zero.
        """
        known, factor = self._known, self._factor[some]
        features = whitened(kernel.forward(x, self._x).mT, factor)
        picks = torch.arange(len(self._x))[:, None] == carrying
        pins = whitened(picks.to(x).expand(len(factor), -1, -1), factor)
        pins = pins / pins.norm(dim=1, keepdim=True)
        unresolved = (kernel.forward(x, x, diag=True) - features.square().sum(dim=1)).clamp_min(0)

        columns = torch.cat([features / noise[:, None], pins], dim=-1)
        pad, white = (0, len(carrying)), whitened(columns, known.precision[some]).mT
        observed = torch.nn.functional.pad(1 / noise, pad)
        misfits = (targets - (features.mT @ known.weights[some])[..., 0]) / noise
        misfits = torch.cat([misfits, -(pins.mT @ known.weights[some])[..., 0]], dim=-1)
        results = x.new_empty(2, len(factor), len(groups))
        for places, runs, dropped in batched(groups, carriers):
            rows, own = torch.cat([runs, len(x) + dropped], dim=1), runs[:, 0]
            precision = torch.diag_embed(observed[:, rows]) - white[:, rows] @ white[:, rows].mT
            covariance = linalg.inverse(precision)[..., 0, :]
            lost = pins.mT[:, dropped]
            along = lost @ features.mT[:, own, :, None]
            reopened = (along * linalg.solve(lost @ lost.mT, along)).sum(dim=(-2, -1))
            results[0][:, places] = (covariance * misfits[:, rows]).sum(dim=-1)
            results[1][:, places] = covariance[..., 0] + unresolved[:, own] + reopened
        return results


def _lower(factors: Tensor) -> Tensor:
    return torch.ones_like(factors[0], dtype=torch.bool).tril()


def _renumbered(groups: list[list[int]]) -> tuple[Tensor, list[list[int]]]:
    """The members of any group, in order, and the groups as places among those."""
    places = {member: place for place, member in enumerate(sorted(set().union(*groups)))}
    members = torch.tensor(list(places), dtype=torch.long)
    return members, [[places[member] for member in group] for group in groups]
