"""Calling file libraries from any thread."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from torchcal.core.errors import TorchcalWarning

_TURN = threading.RLock()
_inside = ContextVar("inside", default=False)


class _Matcher(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _inside.get() and not issubclass(category, TorchcalWarning)


class _LibraryWarning(Warning, metaclass=_Matcher):
    """In a filter, it stands for any library's warning, but only inside `exclusive`."""


@contextmanager
def exclusive() -> Iterator[None]:
    """Take turns at a library such as NetCDF, which is not thread-safe, and hide its warnings.

    `warnings.catch_warnings` would hide those of other threads too, and could outlast the block.
    """
    filters: Any = warnings.filters
    hidden = ("ignore", None, _LibraryWarning, None, 0)
    with _TURN:
        token = _inside.set(True)
        filters.insert(0, hidden)
        try:
            yield
        finally:
            filters.remove(hidden)
            _inside.reset(token)
