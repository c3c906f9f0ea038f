"""The Hydra tree, read without Hydra so that imports and commands share one set of defaults."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from torchcal.core.checks import check_choice

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the tree inside the package; a checkout has it beside the package.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

Choice = str | Mapping[str, Any]


def preset_names(group: str) -> list[str]:
    """The options of a config group, such as `model`."""
    return sorted(file.stem for file in (CONFIGS / group).glob("*.yaml"))


def preset(group: str, choice: Choice, *, default: str = "default") -> dict[str, Any]:
    """The config in `configs/<group>/<choice>.yaml`.

    A mapping changes some keys of the preset that its `name` picks, or of `default`.
    """
    if isinstance(choice, Mapping):
        return _merge(preset(group, choice.get("name", default)), choice)
    check_choice(choice, preset_names(group), group)
    values = yaml.safe_load((CONFIGS / group / f"{choice}.yaml").read_text(encoding="utf-8"))
    merged: dict[str, Any] = {}
    for parent in values.pop("defaults", []):
        if parent != "_self_":
            merged = _merge(merged, preset(group, parent))
    return _merge(merged, values)


def _merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = _merge(merged[key], value) if nested else value
    return merged
