"""What a training run keeps so that it can resume: safetensors files, which hold no code."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import safetensors
import safetensors.torch
from torch import Tensor

from torchcal.core.errors import warn
from torchcal.core.study import Study
from torchcal.formats.atomic import atomic_file
from torchcal.inversion.config import InverseConfig

VERSION = 1


def folder_for(root: Path, study: Study, config: InverseConfig, seed: int) -> Path:
    """A folder named by everything that training depends on, so that no other run reuses it."""
    plain = [VERSION, seed, config.model_dump(), study.space.state(), repr(study.output)]
    digest = hashlib.sha256(json.dumps(plain, default=float).encode())
    for level in study.levels:
        digest.update(f"{level.name} {level.support.describe()}".encode())
        for values in (study.inputs(level), level.support.points, level.terrain):
            digest.update(np.asarray(values, dtype=float).tobytes())
        for run in level.runs():
            digest.update(run.flat.tobytes())
    return root / digest.hexdigest()[:16]


def write_checkpoint(path: Path, tensors: Mapping[str, Tensor]) -> None:
    copies = {key: value.detach().cpu().contiguous().clone() for key, value in tensors.items()}
    metadata = {"version": str(VERSION), "sha256": _digest(copies)}
    with atomic_file(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(copies, metadata))


def read_checkpoint(path: Path) -> dict[str, Tensor] | None:
    """The tensors, or None if the file is missing or damaged."""
    if not path.exists():
        return None
    try:
        with safetensors.safe_open(path, "pt") as file:
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
            if file.metadata() == {"version": str(VERSION), "sha256": _digest(tensors)}:
                return tensors
    except safetensors.SafetensorError:
        pass
    warn(f"{path} is damaged, so that part of the training starts again.")
    return None


def _digest(tensors: dict[str, Tensor]) -> str:
    return hashlib.sha256(safetensors.torch.save(tensors)).hexdigest()
