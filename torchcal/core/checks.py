"""Checks of the arguments that public functions take."""

import numbers
import os
import secrets
from pathlib import Path
from types import UnionType
from typing import Any

from torchcal.core.errors import InputError

# torch takes no larger seed, and a little is added to one here and there.
_SEEDS = 2**63


def checked_seed(seed: Any) -> int:
    """A whole number of any type as an `int`. None gives a new seed at every call."""
    if seed is None:
        return secrets.randbits(32)
    if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < _SEEDS:
        raise InputError(f"seed={seed!r} cannot be used. Give a whole number from 0 up, or None.")
    return int(seed)


def checked_path(path: Any, name: str) -> Path:
    check_type(path, str | os.PathLike, name, "a path")
    return Path(path)


def check_type(value: Any, kinds: type | UnionType, name: str, wanted: str) -> None:
    """Refuse the argument `name` unless it is one of `kinds`, which `wanted` says in words."""
    if not isinstance(value, kinds):
        raise InputError(f"{name} cannot be of type {type(value).__name__}. Give {wanted}.")
