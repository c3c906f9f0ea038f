"""Principal components of rows that are seen only once, as the snapshots of flood events are."""

from collections.abc import Iterable
from itertools import chain

import numpy as np

from torchcal.emulation.basis.components import Basis, Decomposition

_BUFFER_VALUES = 2**24
_MOST_BUFFERED = 1024
_SPARE = 20  # components carried beyond those wanted, since one may still grow into the lead


class StreamedBasis:
    """The leading `components` of rows that are seen once, a few at a time.

    A short sketch with the same scatter stands in for all earlier rows (an incremental singular
    value decomposition). The result is exact if the rows fit in one buffer or are of low rank.
    `count` is the number of rows in the latest `basis`.
    """

    def __init__(self, cells: int, components: int) -> None:
        self._components, self._rank = components, components + _SPARE
        self._room = max(min(_BUFFER_VALUES // cells, _MOST_BUFFERED), self._rank)
        self._rows = np.empty((self._rank + 1 + self._room, cells))  # the sketch, then new rows
        self._sketched = self._waiting = self.count = 0
        self._mean, self._squares, self._dropped = np.zeros(cells), np.zeros(0), 0.0

    def add(self, blocks: Iterable[np.ndarray]) -> None:
        """Take in blocks `(rows, cells)`."""
        for row in chain.from_iterable(blocks):
            self._rows[self._sketched + self._waiting] = row
            self._waiting += 1
            if self._waiting == self._room:
                self._merge()

    def basis(self) -> Basis:
        """The components of everything added so far."""
        self._merge()
        squares = self._squares[: self._components]
        vectors = self._rows[: len(squares)] / np.sqrt(squares)[:, None]
        return Basis(self._mean.copy(), vectors, squares / max(self.count - 1, 1))

    def variance(self) -> float:
        """The variance summed over the cells, including what the basis leaves out."""
        self._merge()
        return (self._dropped + self._squares.sum()) / max(self.count - 1, 1)

    def _merge(self) -> None:
        if not self._waiting:
            return
        end, total = self._sketched + self._waiting, self.count + self._waiting
        fresh = self._rows[self._sketched : end]
        centre = fresh.mean(axis=0)
        fresh -= centre
        # One more row carries the scatter between the old mean and the new rows' mean.
        self._rows[end] = np.sqrt(self.count * self._waiting / total) * (centre - self._mean)
        stack = self._rows[: end + 1]
        found = Decomposition(stack @ stack.T)
        self._squares, dropped = np.split(found.squares, [self._rank])
        self._dropped += dropped.sum()
        self._sketched = len(self._squares)
        scaled = found.weights[: self._rank] * np.sqrt(self._squares)[:, None]
        self._rows[: self._sketched] = scaled @ stack
        self._mean += (centre - self._mean) * self._waiting / total
        self.count, self._waiting = total, 0
