"""Damage that the NetCDF and HDF5 libraries do not survive, found before they see a file.

NetCDF reads the missing end of a version 3 file as zeros, and trusts every count in its header.
HDF5 loops for ever on a damaged heap of strings, which has no checksum.
"""

import math
import struct
from collections.abc import Iterator
from typing import Any

from torchcal.formats.text import FilePath, damaged

_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))  # of a value, by its type's code
_LONGEST_NAME = 256  # bytes; the library's buffers hold no more
_MOST_DIMENSIONS = 1024  # of one variable; the same
_HEAP = b"GCOL\x01\0\0\0"
_HEAP_ENTRY = struct.Struct("<H6xQ")  # an object's number and size; as long as the heap's header
_SEARCHED = 2**26  # bytes at each end of a file; to search gigabytes would take longer than reading


def check_heaps(data: Any) -> None:
    """Raise `ValueError` if the objects of a global heap in an HDF5 file are out of step."""
    for start, stop in {(0, _SEARCHED), (max(0, len(data) - _SEARCHED), max(len(data), _SEARCHED))}:
        while (start := data.find(_HEAP, start, stop)) >= 0:
            size = int.from_bytes(data[start + 8 : start + 16], "little")
            end, start = min(start + size, len(data)), start + _HEAP_ENTRY.size
            while start + _HEAP_ENTRY.size <= end:
                number, size = _HEAP_ENTRY.unpack_from(data, start)
                step = _HEAP_ENTRY.size + size + -size % 8 if number else size  # 0 is free space
                if not 0 < step <= end - start:
                    raise ValueError("its heap is corrupt or cut short")
                start += step


def check_whole(data: Any, path: FilePath) -> None:
    """Refuse the bytes of a classic, 64-bit offset or 64-bit data file that are not all there."""
    try:
        end = _Header(data).end_of_data()
    except (ValueError, LookupError):
        raise damaged(path, "its NetCDF header is cut short or corrupt") from None
    if end > len(data):
        raise damaged(path, "it is cut short")


class _Header:
    def __init__(self, data: Any) -> None:
        self._data, self._at = data, 4
        self._count_bytes, self._offset_bytes = {1: (4, 4), 2: (4, 8), 5: (8, 8)}[data[3]]

    def end_of_data(self) -> int:
        records = self._number()
        lengths = [self._number() for _ in self._named_items()]
        self._skip_attributes()
        ends, slabs = [], []
        for _ in self._named_items():
            shape = [lengths[self._number()] for _ in range(self._number(most=_MOST_DIMENSIONS))]
            self._skip_attributes()
            size = _BYTES[self._number(4)] * math.prod(length or 1 for length in shape)
            self._number()  # the size again, wrong for a large variable
            start = self._number(self._offset_bytes)
            if shape and not shape[0]:  # the dimension of the records has length 0
                slabs.append((start, size))
            else:
                ends.append(start + size)
        record = slabs[0][1] if len(slabs) == 1 else sum(_padded(size) for _, size in slabs)
        ends += [start + (records - 1) * record + size for start, size in slabs if records]
        return max(ends, default=0)

    def _named_items(self) -> Iterator[None]:
        self._number(4)  # which list this is
        for _ in range(self._number()):
            if not (length := self._number(most=_LONGEST_NAME)):
                raise ValueError
            self._at += _padded(length)
            yield

    def _skip_attributes(self) -> None:
        for _ in self._named_items():
            size = _BYTES[self._number(4)] * self._number()
            self._at += _padded(size)

    def _number(self, width: int | None = None, most: float = math.inf) -> int:
        start, self._at = self._at, self._at + (width or self._count_bytes)
        if self._at > len(self._data):
            raise ValueError
        value = int.from_bytes(self._data[start : self._at], "big")
        if value > most:
            raise ValueError
        return value


def _padded(size: int) -> int:
    return size + -size % 4
