"""The functions that `import torchcal` offers. Each loads its heavy dependencies when called."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchcal.core.errors import InputError
from torchcal.core.study import Study
from torchcal.formats.presets import Choice, preset
from torchcal.formats.saved import saved_kind
from torchcal.formats.study import read_study

StrPath = str | os.PathLike[str]


def train(
    study: Study | StrPath,
    *,
    model: Choice = "default",
    levels: Sequence[str] | None = None,
    skip_failed: bool = False,
    checkpoints: StrPath | None = None,
    seed: int = 0,
    device: str = "auto",
) -> Any:
    """Fit a model to a study, and return an emulator, an upskiller or an inverse model.

    `model` names a preset, or is a mapping that changes one: `{"name": "paper", "components": 5}`.
    `levels` picks some of the study's levels. `skip_failed` leaves out missing or broken runs. An
    inverse network resumes from the folder `checkpoints`.
    """
    settings, runs = preset("model", model), _study(study, levels, skip_failed)
    if settings["method"] == "lsg":
        from torchcal.upskilling.training import train_upskiller

        return train_upskiller(runs, settings, seed=seed, device=device)
    if settings["method"] == "inverse":
        from torchcal.inversion.training import train_inverse

        folder = None if checkpoints is None else Path(checkpoints)
        return train_inverse(runs, settings, seed=seed, device=device, checkpoints=folder)
    from torchcal.emulation.training import train_emulator

    return train_emulator(runs, settings, seed=seed, device=device)


def load(path: StrPath, *, device: str = "auto") -> Any:
    """The emulator, upskiller or inverse model saved in a folder."""
    kind = saved_kind(path)
    if kind == "lsg":
        from torchcal.upskilling.upskiller import Upskiller

        return Upskiller.load(path, device=device)
    if kind == "inverse":
        from torchcal.inversion.model import InverseModel

        return InverseModel.load(path, device=device)
    if kind != "gp":
        raise InputError(f"{path} holds a model of the unknown kind '{kind}'. Upgrade torchcal.")
    from torchcal.emulation.emulator import Emulator

    return Emulator.load(path, device=device)


def _study(study: Study | StrPath, levels: Sequence[str] | None, skip_failed: bool) -> Study:
    if isinstance(study, Study):
        return study.select(levels)
    return read_study(study, levels=levels, skip_failed=skip_failed)
