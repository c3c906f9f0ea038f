"""What the readers of hydraulic models' results share: refusals, outlines and depths."""

from pathlib import Path

import numpy as np

from torchcal.core.errors import InputError, warn

MOST_VALUES = 2**30  # 4 GiB in single precision
_MISSED_PEAK = 0.1  # metres, on average over the flooded cells


def failed(path: Path, cause: str) -> InputError:
    """The error for results whose own file says that the run went wrong."""
    return InputError(
        f"{path} is not a whole run: {cause}. Run it again, or leave it out of a study with "
        "skip_failed=true."
    )


def check_size(path: Path, name: str, shape: tuple[int, ...]) -> None:
    """Refuse an array too large to read."""
    if np.prod(shape, dtype=float) > MOST_VALUES:
        raise InputError(
            f"{path}: '{name}' has shape {shape}, more than the {MOST_VALUES:,} values that "
            "torchcal reads from one file. Write fewer snapshots."
        )


def outlines_of(nodes: np.ndarray, corners: np.ndarray, path: Path) -> np.ndarray:
    """Outlines `(cells, corners, 2)` from `(nodes, 2)` and indices that are negative if unused."""
    if corners.max(initial=0) >= len(nodes):
        raise InputError(f"{path} is damaged: a cell has a corner that the mesh lacks. Restore it.")
    return np.where(corners[..., None] >= 0, nodes[corners.clip(0)], np.nan)


def centres_and_areas(outlines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centroids `(cells, 2)` and areas `(cells,)` of outlines, by the shoelace formula."""
    first = outlines[:, :1]
    here = np.nan_to_num(outlines - first)  # padding collapses onto the first corner
    ahead = np.roll(here, -1, axis=1)
    twice = here[..., 0] * ahead[..., 1] - ahead[..., 0] * here[..., 1]
    total = twice.sum(axis=1)
    moment = ((here + ahead) * twice[..., None]).sum(axis=1)
    return first[:, 0] + moment / np.where(total == 0, 1, 3 * total)[:, None], np.abs(total) / 2


def check_peak(depths: np.ndarray, maximum: np.ndarray, path: Path) -> None:
    """Warn if snapshots `(times, cells)` miss the maximum `(cells,)` that the model recorded."""
    gaps = (maximum - depths.max(axis=0))[maximum > 0]
    if gaps.size and gaps.mean() > _MISSED_PEAK:
        warn(
            f"The snapshots in {path} miss the peak that the model recorded by {gaps.mean():.2f} m "
            "on average, and peaks are taken from the snapshots. Write them more often."
        )
