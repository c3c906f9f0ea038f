"""Matrices that are written a block of cells at a time: to memory if small, or else to disk.

A scratch file has no name, so the system removes it with its last user, even after a crash.
"""

import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from torchcal.core import blocks
from torchcal.core.blocks import Blocked, Matrix
from torchcal.core.errors import InputError, warn

VARIABLE = "TORCHCAL_SCRATCH"
# Reading through a gap of this many bytes takes about as long as starting another read.
_GAP = 2**15
_REMEDY = f"Free some space, or set the environment variable {VARIABLE} to a folder with more."


class Scratch:
    """A file of matrices, each stored cell by cell."""

    def __init__(self) -> None:
        self.folder, self.size, self._turn = scratch_folder(), 0, threading.Lock()
        with self._explained():
            self._file = tempfile.TemporaryFile(  # noqa: SIM115
                prefix="torchcal-", dir=self.folder, buffering=0
            )
        weakref.finalize(self, self._file.close)

    def check_room(self, size: int) -> None:
        """Refuse at once if so many more bytes will not fit."""
        if size > (free := shutil.disk_usage(self.folder).free):
            raise InputError(
                f"This study needs {size / 1e9:.1f} GB more of scratch space, but {self.folder} "
                f"has {free / 1e9:.1f} GB free. {_REMEDY}"
            )

    def append(self, block: np.ndarray) -> Blocked:
        """Add `block (rows, cells)` at the end."""
        data = np.ascontiguousarray(block.T).reshape(-1).view(np.uint8).data
        with self._turn, self._explained():
            start = self._file.seek(self.size)
            self.size += len(data)
            while data:
                data = data[self._file.write(data) :]
        return self.matrix(start, len(block), block.shape[1], block.dtype)

    def matrix(self, start: int, rows: int, cells: int, dtype: DTypeLike) -> Blocked:
        """That which begins at the byte `start`."""
        return Blocked((rows, cells), dtype, partial(self._read, start, rows, np.dtype(dtype)))

    def _read(self, start: int, rows: int, dtype: np.dtype, columns: np.ndarray) -> np.ndarray:
        found, width = np.empty((len(columns), rows), dtype), rows * dtype.itemsize
        far = np.diff(columns) > max(_GAP // width, 1)
        far |= np.diff((columns - columns[0]) * rows // blocks.BLOCK_VALUES) > 0
        for first, last in pairwise([0, *np.flatnonzero(far) + 1, len(columns)]):
            within = columns[first:last] - columns[first]
            whole = within[-1] == len(within) - 1
            stretch = found[first:last] if whole else np.empty((within[-1] + 1, rows), dtype)
            self._fill(stretch, start + int(columns[first]) * width)
            if not whole:
                found[first:last] = stretch[within]
        return found.T

    def _fill(self, array: np.ndarray, start: int) -> None:
        room = array.reshape(-1).view(np.uint8).data
        with self._explained():
            while room:
                if not (count := self._read_into(room, start)):
                    raise OSError(0, "it is cut short")
                room, start = room[count:], start + count

    def _read_into(self, room: memoryview, start: int) -> int:
        if hasattr(os, "preadv"):  # forked processes share the file's position, but not the lock
            return os.preadv(self._file.fileno(), [room], start)
        with self._turn:
            self._file.seek(start)
            return self._file.readinto(room)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot keep a scratch file in {self.folder}: {error.strerror}. {_REMEDY}"
            ) from None


class Spool:
    """Gathers a matrix of so many `rows` and at most so many `cells`, from left to right."""

    def __init__(self, rows: int, cells: int, dtype: DTypeLike, *, on_disk: bool) -> None:
        self._rows, self._dtype, self._cells = rows, np.dtype(dtype), 0
        self._scratch = Scratch() if on_disk else None
        self._array = np.empty((0 if on_disk else cells, rows), dtype).T

    def append(self, block: np.ndarray) -> None:
        if self._scratch:
            self._scratch.append(block.astype(self._dtype, copy=False))
        else:
            self._array[:, self._cells : self._cells + block.shape[1]] = block
        self._cells += block.shape[1]

    def matrix(self) -> Matrix:
        """An array has each cell's values side by side, as a file does."""
        if self._scratch:
            return self._scratch.matrix(0, self._rows, self._cells, self._dtype)
        return self._array[:, : self._cells]


def scratch_folder() -> Path:
    """The one that the user named, or else a temporary folder that is not itself in memory."""
    if named := os.environ.get(VARIABLE):
        return Path(named)
    usual = Path(tempfile.gettempdir())
    for folder in (usual, Path("/var/tmp"), Path()):
        if os.access(folder, os.W_OK) and not _in_memory(folder.resolve()):
            return folder.resolve()
    warn(f"Scratch files go to {usual}, which takes memory. Set {VARIABLE} to a folder on a disk.")
    return usual


def _in_memory(folder: Path) -> bool:
    import psutil

    kinds = {Path(each.mountpoint): each.fstype for each in psutil.disk_partitions(all=True)}
    nearest = next((kinds[each] for each in (folder, *folder.parents) if each in kinds), None)
    return nearest in ("tmpfs", "ramfs")
