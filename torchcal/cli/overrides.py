"""Making ordinary paths safe for Hydra's override grammar, and naming a sweep's folders."""

import re
from collections.abc import Sequence
from pathlib import PurePath

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

_PATH_KEYS = ("out", "study", "emulator", "observation", "design", "posterior", "coarse", "file")
# What lies under these keys belongs to other libraries, so no config lists it and it needs no +.
_OPEN_KEYS = re.compile(r"(trainer|model\.features)(\.|$)|(kernel|features|model\.kernel)\.")


def quoted(text: str) -> str:
    """A value that Hydra reads back as exactly this text."""
    return QuotedString(text, Quote.single).with_quotes()


def protect(argument: str, *, sweep: bool) -> str:
    """Quote a value that Hydra would refuse or misread: `Flüsse (2).csv`, or a folder `007`."""
    key, equals, value = argument.partition("=")
    if argument.startswith("-") or not equals or not value:
        return argument
    if _OPEN_KEYS.match(key):
        key, argument = f"++{key}", f"++{argument}"
    try:
        override = OverridesParser.create().parse_override(argument)
    except HydraException:
        listed = value[0] == "[" and value[-1] == "]"
        if not (listed or sweep):
            return f"{key}={quoted(value)}"
        items = ",".join(quoted(item.strip()) for item in value.strip("[]").split(","))
        return f"{key}=[{items}]" if listed else f"{key}={items}"
    if override.is_sweep_override():
        return argument if sweep or key not in _PATH_KEYS else f"{key}={quoted(value)}"
    numeric = isinstance(override.value(), int | float)
    return f"{key}={quoted(value)}" if numeric and key in _PATH_KEYS else argument


def swept_keys(arguments: Sequence[str]) -> list[str]:
    """The keys that take several values."""
    overrides = [each for each in arguments if "=" in each and not each.startswith("-")]
    parsed = OverridesParser.create().parse_overrides(overrides)
    return [override.key_or_group for override in parsed if override.is_sweep_override()]


def job_folder(overrides: Sequence[str], swept: Sequence[str], number: int) -> str:
    """One job's folder in a sweep, such as `0-model-paper`."""
    parts = [str(number)]
    for override in overrides:
        key, _, value = override.lstrip("+").partition("=")
        if key in swept:
            value = value.strip("'\"")
            parts += [key, PurePath(value).stem if key in _PATH_KEYS else value]
    return re.sub(r"[^\w.-]+", "_", "-".join(parts)).strip("_")[:100]
