"""Opening HDF5 and NetCDF files: damaged ones, those that are open already, and those in folders
that the NetCDF library cannot name on Windows.
"""

import mmap
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import netCDF4

from torchcal.core.errors import InputError
from torchcal.formats.atomic import atomic_file
from torchcal.formats.integrity import check_heaps, check_whole
from torchcal.formats.locking import exclusive
from torchcal.formats.text import FilePath, is_gzip, read_bytes, read_head

# All that these libraries, and NumPy on their values, were seen to raise at a damaged file.
LIBRARY_ERRORS = (
    *(OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError),
    *(ArithmeticError, MemoryError, SystemError),
)
_READ_AHEAD = 2**16  # bytes; the library reads a version 3 header in blocks, even past the end
_SMALL = 2**26  # bytes; a larger file is mapped into memory, not copied


@contextmanager
def guarded(path: FilePath, kind: str, remedy: str) -> Iterator[None]:
    """Read an HDF5 or NetCDF file in this block. If it is no whole `kind`, say the `remedy`."""
    try:
        with exclusive():
            if h5py.is_hdf5(path):
                with open_hdf5(path) as file:
                    _look_over(file, path)
            yield
    except InputError:
        raise
    except LIBRARY_ERRORS as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read as {kind}: {cause}. {remedy}") from None


def _look_over(file: h5py.File, path: FilePath) -> None:
    """Stop at an HDF5 file that is damaged, or would have other files opened on its behalf."""
    links: dict[str, object] = {"/": h5py.HardLink()}
    file.visititems_links(links.__setitem__)
    for name, link in links.items():
        item = file[name] if isinstance(link, h5py.HardLink) else None
        elsewhere = isinstance(item, h5py.Dataset) and (item.is_virtual or item.external)
        if elsewhere or isinstance(link, h5py.ExternalLink):
            raise InputError(
                f"{path}: '{name}' points to another file, which torchcal does not follow. "
                "Give a file that holds its own data."
            )
        if item is not None:
            _read_strings(item.attrs)


def _read_strings(attrs: h5py.AttributeManager) -> None:
    """At a damaged attribute of free length h5py raises, where the NetCDF library would crash."""
    for key in attrs:
        kind = attrs.get_id(key).get_type()
        if isinstance(kind, h5py.h5t.TypeStringID) and kind.is_variable_str():
            _ = attrs[key]


def open_hdf5(path: FilePath) -> h5py.File:
    """Open for reading, without a lock if possible.

    HDF5 insists on the same kind of locking as any handle that this process already has.
    """
    with _mapped(path) as data:
        check_heaps(data)
    for locking in (False, "best-effort", True):
        with suppress(OSError):
            return h5py.File(path, "r", locking=locking)
    return h5py.File(path, "r")


@contextmanager
def open_netcdf(path: FilePath) -> Iterator[netCDF4.Dataset]:
    """Open for reading, inside `exclusive`. A file that the library cannot open by its name is
    handed to it as bytes.
    """
    classic, zipped = read_head(path, 3) == b"CDF", is_gzip(path)
    if zipped and not classic:
        raise InputError(f"{path} is a zipped NetCDF 4 or HDF file. Unzip it first.")
    with ExitStack() as stack:
        data = read_bytes(path) if zipped else stack.enter_context(_mapped(path))
        if classic:
            check_whole(data, path)
        file = None
        if not zipped:
            with suppress(OSError, UnicodeError):
                file = netCDF4.Dataset(Path(path).resolve())
        if file is None:
            copied = zipped or len(data) < _SMALL
            image = data[:] + bytes(_READ_AHEAD * classic) if copied else data
            file = netCDF4.Dataset(f"{uuid.uuid4().hex}.nc", memory=image)
        yield stack.enter_context(file)


@contextmanager
def _mapped(path: FilePath) -> Iterator[Any]:
    with Path(path).open("rb") as file:
        data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    try:
        yield data
    finally:
        with suppress(BufferError):  # the library keeps hold of what it failed to open
            data.close()


@contextmanager
def netcdf_draft(path: FilePath) -> Iterator[Path]:
    """Yield a name that the NetCDF library can write, which becomes `path` on success."""
    with atomic_file(path) as temporary, ExitStack() as stack:
        folder = temporary.parent.resolve()
        others = (tempfile.gettempdir(), os.environ.get("PUBLIC"), os.environ.get("PROGRAMDATA"))
        if not _usable(folder):
            folder = next(filter(_usable, map(Path, filter(None, others))), folder)
        draft = folder / f".{uuid.uuid4().hex}.nc"
        stack.callback(draft.unlink, missing_ok=True)
        yield draft
        shutil.move(draft, temporary)


def _usable(folder: Path) -> bool:
    probe = folder / f".{uuid.uuid4().hex}.nc"
    try:
        with exclusive():
            netCDF4.Dataset(probe, "w").close()
        probe.unlink()
    except (OSError, UnicodeError):
        return False
    return True
