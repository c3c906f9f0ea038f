"""Closed-form checks of a trained emulator, component by component."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy.special import stdtrit

if TYPE_CHECKING:
    from torchcal.emulation.emulator import Emulator

_MOST_DESCRIBED = 4


def leave_one_out(emulator: Emulator) -> xr.Dataset:
    """See `Emulator.leave_one_out`."""
    scores = emulator.fine_coefficients
    predicted, reach, freedom = _intervals(emulator)
    both, kernels = ("run", "component"), emulator.log_likelihoods
    table = np.reshape(list(kernels.values()), (len(kernels), scores.shape[1]))
    return xr.Dataset(
        {
            "score": (both, scores),
            "predicted": (both, predicted),
            "lower95": (both, predicted - reach),
            "upper95": (both, predicted + reach),
            "coverage": ("component", (abs(scores - predicted) <= reach).mean(axis=0)),
            "rmse": ("run", run_errors(emulator)),
            "log_likelihood": (("kernel", "component"), table),
        },
        {"component": np.arange(scores.shape[1]) + 1, "kernel": list(kernels)},
        {"kernel": emulator.config.kernel, "degrees_of_freedom": freedom},
    )


def run_errors(emulator: Emulator) -> np.ndarray:
    """Each fine run's leave-one-out RMSE in the output's units, before any lower bound."""
    misses = emulator.errors
    if emulator.output.transform == "log":
        misses = np.exp(emulator.basis.reconstruct(_intervals(emulator)[0])) * np.expm1(misses)
    cells = np.isfinite(emulator.background).sum()
    return np.sqrt(np.einsum("rc,rc->r", misses, misses, dtype=float) / cells)


def _intervals(emulator: Emulator) -> tuple[np.ndarray, np.ndarray, int]:
    """Centres and half-widths `(fine runs, components)`, and the degrees of freedom."""
    errors, variances = (each.cpu().numpy() for each in emulator.predictor.leave_one_out)
    terms = len(emulator.space) + (not emulator.space.mixture)
    freedom = max(len(errors) - 1 - terms, 1)
    reach = stdtrit(freedom, 0.975) * np.sqrt(emulator.optimism * variances) * emulator.scale
    return emulator.fine_coefficients - errors * emulator.scale, reach, freedom


def likelihood_lines(emulator: Emulator) -> list[str]:
    """Each kernel's log-likelihood, and for a few components their own and their coverage."""
    few, kernels, lines = len(emulator.basis) <= _MOST_DESCRIBED, emulator.log_likelihoods, []
    for name, values in kernels.items() if few or len(kernels) > 1 else ():
        numbers = ", ".join(f"{value:.3f}" for value in (values if few else [values.sum()]))
        chosen = " (chosen)" if len(kernels) > 1 and name == emulator.config.kernel else ""
        lines.append(f"Log-likelihood with the {name} kernel: {numbers}{chosen}.")
    if few:
        predicted, reach, _ = _intervals(emulator)
        inside = (abs(emulator.fine_coefficients - predicted) <= reach).mean(axis=0)
        shares = ", ".join(f"{share:.0%}" for share in inside)
        lines.append(f"Leave-one-out coverage of the components' 95% intervals: {shares}.")
    return lines
