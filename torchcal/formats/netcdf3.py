"""Checking a NetCDF 3 file before the library sees it.

The library reads the missing end of a file as zeros, and trusts every count in the header.
"""

import math
from collections.abc import Iterator
from typing import Any

from torchcal.formats.text import FilePath, damaged

_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))  # of a value, by its type's code
_LONGEST_NAME = 256  # bytes; the library's buffers hold no more
_MOST_DIMENSIONS = 1024  # of one variable; the same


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
