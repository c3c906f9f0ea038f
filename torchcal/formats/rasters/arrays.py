"""NumPy's `.npy` and `.npz` files. Pickled objects in them are refused."""

import io
import zipfile
from pathlib import Path

import numpy as np

from torchcal.core.checks import find_name
from torchcal.core.errors import InputError, listing
from torchcal.formats.text import MAX_BYTES, FilePath, check_size, damaged, is_gzip, read_bytes


def zip_members(path: FilePath) -> list[str]:
    """The names in a zip file, which must unpack to an ordinary size."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
        raise damaged(path, error) from None
    if sum(member.file_size for member in members) > MAX_BYTES:
        raise InputError(f"{path} unpacks to more than the limit of 2 GB. Split it up.")
    return [member.filename for member in members]


def read_array(path: FilePath, variable: str | None = None) -> np.ndarray:
    """The array in an `.npy` file, mapped from disk, or one of those in an `.npz` file."""
    try:
        if is_gzip(path):
            array = np.load(io.BytesIO(read_bytes(path)), allow_pickle=False)
        else:
            array = np.load(Path(path), mmap_mode="r", allow_pickle=False)
        if not isinstance(array, np.ndarray):
            with array as archive:
                array = archive[_member(archive.files, variable, path)]
    except InputError:
        raise
    except Exception as error:  # NumPy passes on whatever its header parser and zipfile raise
        if "object" in str(error).lower() and isinstance(error, ValueError):
            raise InputError(
                f"{path} holds pickled objects, which are never loaded. Save an array of numbers."
            ) from None
        raise damaged(path, "it is not a whole NumPy array") from None
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiub" or not array.size:
        raise InputError(f"{path} holds no real numbers. Save an array of floats.")
    check_size(array.size, path)
    return array


def _member(names: list[str], variable: str | None, path: FilePath) -> str:
    if variable is None and len(names) != 1:
        raise InputError(
            f"{path} holds several arrays: {listing(names)}. Pick one with the key 'variable'."
        )
    return names[0] if variable is None else find_name(variable, names, f"{path} has no array")
