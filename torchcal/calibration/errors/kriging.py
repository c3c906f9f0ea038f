"""From the residuals and the sizes of error to the error of each cell."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, optimize

from torchcal.calibration.errors.censored import Sides
from torchcal.calibration.errors.field import Kernel, ModelError, landmarks, quantity
from torchcal.calibration.errors.patches import Patches, distances
from torchcal.calibration.errors.residuals import Residuals
from torchcal.calibration.errors.shapes import Relief
from torchcal.calibration.errors.sizes import Sizes
from torchcal.calibration.likelihoods.rows import Part, Rows, Sightings
from torchcal.calibration.surrogate import Surrogate

# The effort: patches of values, and patches and cells that were seen wet or dry.
_VALUE_PATCHES, _SIDE_PATCHES, _MOST_SIDES = 400, 160, 2000
_NOISE = [Part.GIVEN, Part.EVEN, Part.GROWING]


@dataclass(frozen=True, eq=False)
class _Sites:
    """Patches where the process was seen. `design` is their change with the coefficients."""

    centres: np.ndarray
    spreads: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    design: np.ndarray

    def covariance(self, kernel: Kernel, other: "_Sites") -> np.ndarray:
        return kernel(distances(self.centres, other.centres, self.spreads, other.spreads))


def learn_error(
    emulator: Surrogate, residuals: Residuals, sizes: Sizes, coefficients: np.ndarray
) -> ModelError:
    """Given the `coefficients (draws, components)` at every posterior draw."""
    best, centre = residuals.best, coefficients.mean(axis=0)
    relief = replace(best.relief, values=emulator.latent(centre[None])[0])
    kernel = Kernel(residuals.prior.kind, residuals.cell, sizes.smooth.cpu().numpy(), sizes.length.cpu().numpy())
    parts = sizes.parts.mean(dim=0).cpu().numpy()
    sites = _Sites(
        *(
            np.zeros((0, *axes))
            for axes in (emulator.support.points.shape[1:], (), (), (), centre.shape)
        )
    )
    sightings, unshared = [], []
    for each, rows, own in zip(residuals.observed, residuals.rows, parts, strict=True):
        seen, within = each.sightings(best), 0.0
        if each.kind != "extent" and len(rows.dry):
            values, within = _values(rows, own, kernel, centre)
            sites = _joined([sites, values])
        sightings.append(replace(seen, variances=seen.variances * own))
        unshared.append(within * best.shape[seen.cells] ** 2)
    seen, rough = _joined(sightings), parts[0, [Part.ROUGH, Part.STEEP]]
    noise = np.maximum(seen.variances[:, _NOISE].sum(axis=1), seen.least_noise)
    local = seen.variances[:, Part.ROUGH :].sum(axis=1) + np.concatenate(unshared)
    if seen.alone.any():
        shore = _Shore(emulator, residuals, relief, seen.take(seen.alone), sites)
        if any(each.kind == "extent" for each in residuals.observed):
            kernel, rough = shore.refitted()
        sites = _joined([sites, shore.sites(kernel, rough)[0]])
    modes, loadings = _modes(sites.design, coefficients - centre)
    return ModelError(
        kind=kernel.kind,
        cell=kernel.cell,
        quantity=quantity(emulator.output),
        landmarks=landmarks(emulator.support),
        reference=relief.values,
        shape=best.shape.astype(np.float32),
        sds=kernel.sds,
        lengths=kernel.lengths,
        rough=float(rough[0]),
        steep=float(rough[1]),
        centres=sites.centres,
        spreads=sites.spreads,
        means=sites.means,
        variances=sites.variances,
        modes=modes,
        loadings=loadings,
        cells=seen.cells,
        values=seen.values,
        side=seen.side.astype(np.int8),
        rate=seen.rate,
        noise=noise,
        trust=local / (local + noise + 1e-300),
    )


def _joined(tables: list[Any]) -> Any:
    columns = {key: np.concatenate([vars(each)[key] for each in tables]) for key in vars(tables[0])}
    return replace(tables[0], **columns)


def _values(
    rows: Rows, parts: np.ndarray, kernel: Kernel, centre: np.ndarray
) -> tuple[_Sites, float]:
    """The patches of one observation, and the typical variance of the process within them."""
    patches = Patches.of_rows(rows, _VALUE_PATCHES)
    pool, unshared = patches.pool, _unshared(kernel, patches)
    gain, rough = pool @ rows.gain, rows.variances @ parts + rows.gain**2 * unshared[patches.of]
    variances = patches.mean_variances(rough) + np.square(pool @ rows.own).sum(axis=1)
    design = pool @ rows.design / gain[:, None]
    means = pool @ rows.target / gain - design @ centre
    sites = _Sites(patches.centres, patches.spreads, means, variances / gain**2, design)
    return sites, float(np.median(unshared))


def _unshared(kernel: Kernel, patches: Patches) -> np.ndarray:
    return (np.mean(kernel.sds**2) - kernel(np.sqrt(2 * patches.spreads))).clip(0)


def _modes(design: np.ndarray, departures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`departures @ design.T` as `loadings @ modes.T`, to a thousandth of its variance."""
    variances, axes = np.linalg.eigh(departures.T @ departures)
    axes, sds = axes[:, variances > 0], np.sqrt(variances[variances > 0])
    _, singular, turn = np.linalg.svd(design @ axes * sds, full_matrices=False)
    kept = turn[singular**2 > 1e-3 * (singular**2).sum()].T
    return design @ (axes * sds @ kept), (departures @ (axes / sds @ kept)).astype(np.float32)


class _Shore:
    """The cells near the shore that were seen wet or dry, given the patches of `values`."""

    def __init__(
        self,
        emulator: Surrogate,
        residuals: Residuals,
        relief: Relief,
        seen: Sightings,
        values: _Sites,
    ) -> None:
        self._residuals, self._values = residuals, values
        margin = (relief.values - relief.freeboard(emulator.terrain))[seen.cells] - seen.values
        # Ground farther from flooding than the water is deep has nothing to tell.
        near = np.flatnonzero(
            margin
            >= min(
                -2 * np.sqrt(np.mean(margin.clip(0) ** 2) / max((margin > 0).mean(), 1e-9)),
                np.median(margin) if len(margin) > _SIDE_PATCHES else margin.min(),
            )
        )
        near = near[:: len(near) // _MOST_SIDES + 1]
        seen, shape = seen.take(near), residuals.best.shape[seen.cells[near]]
        patches = Patches.over(emulator.support.points[seen.cells], _SIDE_PATCHES)
        self._sides = Sides(patches, seen.side * margin[near], seen.side * shape, seen.rate)
        self._noise = seen.variances[:, [*_NOISE, Part.EMULATOR]].sum(axis=1)
        self._rough = np.column_stack([shape**2, relief.steepness(seen.cells)])
        columns = emulator.columns[seen.cells]
        design = emulator.basis.vectors[:, columns].T * ((columns >= 0) / shape)[:, None]
        self._sites = _Sites(
            patches.centres, patches.spreads, margin, margin, patches.pool @ design
        )

    def sites(self, kernel: Kernel, rough: np.ndarray) -> tuple[_Sites, float]:
        """The patches as values of the process, and the log evidence of all that was seen."""
        values, own, sides = self._values, self._sites, self._sides
        jitter = 1e-5 * np.mean(kernel.sds**2)
        root = np.linalg.cholesky(
            values.covariance(kernel, values) + np.diag(values.variances + jitter)
        )
        cross = linalg.solve_triangular(root, values.covariance(kernel, own), lower=True)
        white = linalg.solve_triangular(root, values.means, lower=True)
        covariance = (
            own.covariance(kernel, own) - cross.T @ cross + jitter * np.eye(len(own.spreads))
        )
        unshared = _unshared(kernel, sides.patches)[sides.patches.of] * sides.gain**2
        sd = np.sqrt(self._noise + self._rough @ rough + unshared)
        means, variances, evidence = sides.as_values(cross.T @ white, covariance, sd)
        evidence -= 0.5 * white @ white + np.log(root.diagonal()).sum()
        return replace(own, means=means, variances=variances), evidence

    def refitted(self) -> tuple[Kernel, np.ndarray]:
        """The most probable sizes of model error. An image's pixels say more than its patches."""
        prior = self._residuals.prior

        def sized(point: np.ndarray) -> tuple[Kernel, np.ndarray]:
            sizes = prior(self._residuals.tensor(prior.model_point(point))[None])
            kernel = Kernel(prior.kind, self._residuals.cell, sizes.smooth.cpu().numpy(), sizes.length.cpu().numpy())
            return kernel, sizes.parts[0, 0, Part.ROUGH : Part.EMULATOR].cpu().numpy()

        def loss(point: np.ndarray) -> float:
            return 0.5 * point @ point - self.sites(*sized(point))[1]

        start, options = np.zeros(len(prior.model_axes)), {"maxiter": 45, "tol": 0.1, "rhobeg": 1.0}
        return sized(optimize.minimize(loss, start, method="COBYLA", options=options).x)
