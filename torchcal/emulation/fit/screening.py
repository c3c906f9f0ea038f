"""Good starts for every component, from a few covariances that all of them share.

One Cholesky factor scores a candidate for all components at once, each at its own best scale. So
dozens of candidates cost less than one step of the search.
"""

import torch
from torch import Tensor

from torchcal.emulation.gp.cholesky import factorise, whitened
from torchcal.emulation.gp.exact import MultiFidelityGP, Values
from torchcal.emulation.gp.predictor import in_parts

LENGTHS, SD, NOISE = "covar_module.log_lengthscale", "covar_module.log_sd", "likelihood.log_noise"
# Logarithms of factors on all lengthscales: from a few runs apart to several ranges.
_STRETCHES = (-2.4, -1.2, 0.0, 1.2)
# Logarithms of the noise variance over the signal's: from rounding to a stochastic simulator.
_NOISES = (-18.0, -12.0, -7.0, -2.5)
_QUIET = -10.0


@torch.no_grad()
def screened(gp: MultiFidelityGP) -> tuple[Values, Tensor]:
    """For a GP of one level, the best quiet and the best noisy candidate, and their losses.

    Those have the axes `(2, components, ...)`.
    """
    kernel, candidates = gp.covar_module, _candidates(gp)
    batch = gp.varying(candidates)
    x = batch.inputs(*batch.train_inputs)
    noise, scores = batch.noise(x), []
    for some, part in in_parts(batch.covar_module, len(x) ** 2):
        factor, failed = factorise(part.forward(x, x), noise[some])
        white = whitened(gp.train_targets.T, factor)
        volume = factor.diagonal(0, 1, 2).log().sum(dim=1).where(~failed, torch.inf)
        scores.append((white.square().mean(dim=1), volume))
    squares, volume = map(torch.cat, zip(*scores, strict=True))
    scales = squares.clamp_min(1e-12).log()  # (candidates, components)
    losses = 0.5 * len(x) * scales + volume[:, None]
    losses -= kernel.log_lengthscale_prior.log_prob(candidates[LENGTHS]).sum(dim=-1)
    losses -= kernel.log_sd_prior.log_prob(scales / 2)
    losses -= gp.likelihood.log_noise_prior.log_prob(candidates[NOISE] + scales)
    quiet = candidates[NOISE] < _QUIET
    least, best = losses.where(torch.stack([quiet, ~quiet]), torch.inf).min(dim=1)
    starts, scale = {key: each[best] for key, each in candidates.items()}, scales.gather(0, best)
    return starts | {SD: scale[..., None] / 2, NOISE: starts[NOISE] + scale[..., None]}, least


def _candidates(gp: MultiFidelityGP) -> Values:
    """A lattice about the prior and about components that are already fitted, and those too."""
    own, centre = gp.own(), gp.covar_module.log_lengthscale_prior.centre
    moved = own[LENGTHS].ne(centre).flatten(1).any(dim=1)
    fitted, shapes = own[LENGTHS][moved], [torch.full_like(own[LENGTHS][0], centre)]
    if len(fitted):
        shapes += [fitted.median(dim=0).values, fitted[-1]]
    lengths = torch.cat([torch.stack(shapes).unique(dim=0) + each for each in _STRETCHES])
    noises = lengths.new_tensor(_NOISES).repeat(len(lengths))[:, None]
    noises = torch.cat([noises, (own[NOISE] - 2 * own[SD])[moved]])
    return {
        LENGTHS: torch.cat([lengths.repeat_interleave(len(_NOISES), dim=0), fitted]),
        SD: torch.zeros_like(noises),
        NOISE: noises,
        "covar_module.rho": noises[:, :0],
    }
