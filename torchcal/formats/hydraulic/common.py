"""What the readers of hydraulic models' results share: safe HDF5 access, outlines and depths."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from torchcal.core.errors import InputError, warn
from torchcal.formats.locking import exclusive
from torchcal.formats.text import FilePath

MOST_VALUES = 2**30  # 4 GiB in single precision
_MISSED_PEAK = 0.1  # metres, on average over the flooded cells


@contextmanager
def guarded(path: FilePath, kind: str, remedy: str) -> Iterator[None]:
    """Read an HDF5 or NetCDF file in this block. If it is no whole `kind`, say the `remedy`."""
    try:
        with exclusive():
            if h5py.is_hdf5(path):
                with h5py.File(path, "r", locking=False) as file:
                    _refuse_outside_data(file, path)
            yield
    except InputError:
        raise
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read as {kind}: {cause}. {remedy}") from None


def _refuse_outside_data(file: h5py.File, path: FilePath) -> None:
    """Stop at an HDF5 file that would have other files opened on its behalf."""

    def outside(name: str, link: object) -> str | None:
        if isinstance(link, h5py.SoftLink):
            return None
        if isinstance(link, h5py.ExternalLink):
            return name
        item = file[name]
        elsewhere = isinstance(item, h5py.Dataset) and (item.is_virtual or item.external)
        return name if elsewhere else None

    name = file.visititems_links(outside)
    if name is not None:
        raise InputError(
            f"{path}: '{name}' points to another file, which torchcal does not follow. "
            "Give a file that holds its own data."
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
