"""Classical kriging: maximum likelihood within bounds, around a least-squares trend."""

import torch
from torch import Tensor

from torchcal.emulation.fit.starts import Search
from torchcal.emulation.gp.exact import MultiFidelityGP, Values

_TOLERANCE = 1e-5
# The upper bounds: lengthscales in ranges of the design, and variances in sills of the residuals.
_RANGES = 2.0
_SILLS = 10.0


def fit_kriging(gp: MultiFidelityGP, search: Search) -> tuple[Values, Tensor]:
    """Each component's best values and loss.

    During the search, a bounded logarithm's parameter is the root of its distance below the
    bound, so a bound is reached as any other minimum is. The noise stays as it is.
    """
    residuals, own = gp.train_targets - gp.mean(*gp.train_inputs), gp.own()
    features, levels = gp.input_map(gp.settings)[0], [gp.rows(each) for each in range(gp.levels)]
    spans = torch.stack([features[rows].amax(0) - features[rows].amin(0) for rows in levels])
    owners = gp.covar_module.owners.expand_as(spans)
    ranges = torch.zeros_like(gp.covar_module.shortest).scatter_reduce(1, owners, spans, "amax")
    sills = torch.stack([_sill(gp.unit[rows], residuals[:, rows]) for rows in levels], dim=1)
    longest = (_RANGES * ranges.clamp_min(1e-6)).expand(len(residuals), -1, -1)
    bounds = {
        "covar_module.log_lengthscale": longest.log(),
        "covar_module.log_sd": 0.5 * (_SILLS * sills.clamp_min(1e-12)).log(),
    }
    noise = own.pop("likelihood.log_noise")

    def bounded(values: Values, which: Tensor | slice) -> Values:
        below = {key: bound[which] - values[key].square() for key, bound in bounds.items()}
        return values | below | {"likelihood.log_noise": noise[which]}

    start = own | {key: torch.full_like(own[key], 0.9) for key in (*bounds, "covar_module.rho")}
    found, loss = search.best_of(
        gp,
        lambda posterior, values, which: posterior.loss(bounded(values, which), residuals[which]),
        search.scatter(start, gp.config.fit.restarts, 0.4),
        "components",
        tolerance=_TOLERANCE,
    )
    return bounded(found, slice(None)), loss


def _sill(unit: Tensor, residuals: Tensor) -> Tensor:
    """The larger of each component's variance and its semivariance over the far half of pairs."""
    first, second = torch.triu_indices(len(unit), len(unit), 1, device=unit.device)
    distances = torch.pdist(unit)
    far = distances >= distances.median().nextafter(distances.max())
    semivariance = 0.5 * (residuals[:, first[far]] - residuals[:, second[far]]).square().mean(dim=1)
    return semivariance.maximum(residuals.var(dim=1))
