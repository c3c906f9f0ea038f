"""From the residuals and the sizes of error to the error of each cell."""

from dataclasses import replace

import numpy as np

from torchcal.calibration.errors.field import Kernel, ModelError, landmarks, quantity
from torchcal.calibration.errors.pooled import Pooled, Shore
from torchcal.calibration.errors.residuals import Residuals
from torchcal.calibration.errors.sizes import Sizes, stretch
from torchcal.calibration.likelihoods.rows import NOISE, Part, Sightings
from torchcal.calibration.surrogate import Surrogate


def learn_error(
    emulator: Surrogate, residuals: Residuals, sizes: Sizes, coefficients: np.ndarray
) -> ModelError:
    """Given the `coefficients (draws, components)` at every posterior draw."""
    best, centre = residuals.best, coefficients.mean(axis=0)
    relief = replace(best.relief, values=emulator.latent(centre[None])[0])
    kernel = Kernel.of(sizes, residuals.prior.kind)
    parts, growth = sizes.parts.mean(dim=0).cpu().numpy(), sizes.growth.mean().item()
    shape, rough = best.shape * stretch(growth, best.level), parts[0, [Part.ROUGH, Part.STEEP]]
    tables, sightings, unshared = [], [], []
    for each, rows, own in zip(residuals.observed, residuals.rows, parts, strict=True):
        if each.kind == "extent":
            rows = replace(rows.take(slice(0)), design=coefficients[:0])
        rows = replace(rows, gain=rows.gain * stretch(growth, rows.level))
        tables.append(Pooled.of_values(rows, own, kernel, centre))
        seen = each.sightings(best)
        sightings.append(replace(seen, variances=seen.variances * own))
        within = np.median(kernel.unshared(tables[-1].spreads)) if len(rows) else 0.0
        unshared.append(within * shape[seen.cells] ** 2)
    pooled, seen = Pooled.joined(tables), Sightings.joined(sightings)
    noise = np.maximum(seen.variances[:, NOISE].sum(axis=1), seen.least_noise)
    local = seen.variances[:, Part.ROUGH :].sum(axis=1) + np.concatenate(unshared)
    depth_share = 1.0
    if seen.alone.any():
        shore = Shore(emulator, relief, shape, seen.take(seen.alone), pooled)
        # An image's pixels say more of the sizes than its patches did, unless a map has said more.
        kinds = {each.kind for each in residuals.observed}
        if "extent" in kinds and "field" not in kinds:
            level = max(kernel.variance**0.5, residuals.prior.expected)
            kernel, rough = shore.most_probable(residuals)
            # A hedge or a misplaced image moves a shore as metres of water would, but adds none.
            depth_share = min(level / kernel.variance**0.5, 1.0)
        pooled = Pooled.joined([pooled, shore.pooled(kernel, rough)[0]])
    modes, loadings = _modes(pooled.design, coefficients - centre)
    return ModelError(
        **vars(kernel),
        quantity=quantity(emulator.output),
        landmarks=landmarks(emulator.support),
        reference=relief.values,
        damp=relief.damp,
        shape=shape.astype(np.float32),
        rough=float(rough[0]),
        steep=float(rough[1]),
        centres=pooled.centres,
        spreads=pooled.spreads,
        means=pooled.means,
        variances=pooled.variances,
        modes=modes,
        loadings=loadings,
        cells=seen.cells,
        values=seen.values,
        side=seen.side.astype(np.int8),
        rate=seen.rate,
        noise=noise,
        trust=local / (local + noise + 1e-300),
        depth_share=depth_share,
    )


def _modes(design: np.ndarray, departures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`departures @ design.T` as `loadings @ modes.T`, to a thousandth of its variance."""
    variances, axes = np.linalg.eigh(departures.T @ departures)
    axes, sds = axes[:, variances > 0], np.sqrt(variances[variances > 0])
    _, singular, turn = np.linalg.svd(design @ axes * sds, full_matrices=False)
    kept = turn[singular**2 > 1e-3 * (singular**2).sum()].T
    return design @ (axes * sds @ kept), (departures @ (axes / sds @ kept)).astype(np.float32)
