"""Finding the coordinates that the likelihood does not heed."""

import torch
from torch import Tensor

from torchcal.calibration.samplers.density import Density
from torchcal.calibration.samplers.particles import spaced

# A coordinate with less than this share of its prior's sd plainly matters, and is not tried.
_NARROWED = 0.8
# So many draws of a prior give its sd to within 4%.
_PRIOR_DRAWS = 400
# A site is called idle below this influence, at which its density stays within about a fifth of its
# prior's. So many draws are tried, among which one from a part that holds 2% is all but sure.
_IDLE, _TRIALS = 0.03, 256
# So few draws are enough to see that every site matters a great deal.
_GLANCE = 8


def idle_sites(density: Density, points: Tensor) -> set[str]:
    """The sites that have next to no effect on the likelihood at any of the posterior's draws."""
    if influences(density, points, _GLANCE).min() > 1:
        return set()
    found = influences(density, points, _TRIALS).tolist()
    return {name for name, each in zip(density.names, found, strict=True) if each < _IDLE}


def influences(density: Density, points: Tensor, trials: int) -> Tensor:
    """The mean squared change of the log likelihood as each coordinate is redrawn from its prior.

    It is measured at `trials` of the `points`, so it sees what matters only there, or only together
    with another coordinate. It needs no gradient, so it sees categories, cliffs and constraints.
    """
    fresh, found = density.start(max(trials, _PRIOR_DRAWS)), torch.full_like(points[0], torch.inf)
    tried = (points.std(dim=0) > _NARROWED * fresh.std(dim=0)).nonzero()[:, 0]
    if len(tried):
        rows = spaced(points, trials)
        changed = torch.nn.functional.one_hot(tried, density.size).bool()
        others = fresh[: len(rows)].where(changed[:, None], points[rows])
        factors = density.parts(torch.cat([points[rows], *others]))[1].view(-1, len(rows))
        found[tried] = (factors[1:] - factors[0]).square().mean(dim=1)
    return found
