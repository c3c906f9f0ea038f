"""What torchcal may do to a process that is its own, as a command's is, and to no other."""

import atexit
import gc
import sys
import threading
from importlib import import_module
from types import ModuleType

_OBJECTS_BETWEEN_COLLECTIONS = 50_000  # Python's own is 700

_own = threading.Event()


def claim() -> None:
    """Say that this process is torchcal's own, so it need not tidy the libraries' million objects.

    Looking among them for garbage takes a fifth of the start-up, and most of a second at the end.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    _own.set()


def is_own() -> bool:
    return _own.is_set()


def imported(name: str) -> ModuleType:
    """A module that brings large libraries, whose objects are never garbage."""
    if not is_own():
        return import_module(name)
    gc.disable()
    try:
        known = len(sys.modules)
        module = import_module(name)
        if len(sys.modules) > known:  # else what an earlier job of a sweep left would stay for good
            gc.freeze()
        return module
    finally:
        gc.enable()
