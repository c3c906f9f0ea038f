"""Lightning's checkpoints as safetensors files, which hold no code."""

import hashlib
import json
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import safetensors
import safetensors.torch
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import CheckpointIO
from torch import Tensor

from torchcal.core.errors import InputError, warn
from torchcal.core.study import Study
from torchcal.formats.atomic import atomic_file
from torchcal.inversion.config import InverseConfig

VERSION = 2
# The version of a folder's name, which stays so that checkpoints of any version are found.
_NAMING = 1


def folder_for(root: Path, study: Study, config: InverseConfig, seed: int) -> Path:
    """A folder named by everything that training depends on, so that no other run reuses it."""
    plain = [_NAMING, seed, config.model_dump(), study.space.state(), repr(study.output)]
    digest = hashlib.sha256(json.dumps(plain, default=float).encode())
    for level in study.levels:
        digest.update(f"{level.name} {level.support.describe()}".encode())
        for values in (study.inputs(level), level.support.points, level.terrain):
            digest.update(np.asarray(values, dtype=float).tobytes())
        for run in level.runs():
            digest.update(run.flat.tobytes())
    return root / digest.hexdigest()[:16]


class EveryEpoch(ModelCheckpoint):
    """Replaces the file `path` at the end of each epoch."""

    FILE_EXTENSION = ".safetensors"

    def __init__(self, path: Path) -> None:
        super().__init__(
            path.parent, path.stem, save_on_train_epoch_end=True, enable_version_counter=False
        )


class SafetensorsIO(CheckpointIO):
    """Keeps a checkpoint's tensors by number, and all else as JSON in the tensor `json`."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        tensors: dict[str, Tensor] = {}

        def set_aside(value: Any) -> dict[str, str]:
            if not isinstance(value, Tensor):
                raise InputError(
                    f"{path} cannot hold a {type(value).__name__}. Have each callback's state_dict "
                    "give only tensors, numbers, strings, lists and dicts."
                )
            key = str(len(tensors))
            tensors[key] = value.detach().cpu().contiguous().clone()
            return {"$tensor": key}

        text = json.dumps(checkpoint, default=set_aside)
        tensors["json"] = torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)
        metadata = {"version": str(VERSION), "sha256": _digest(tensors)}
        with atomic_file(path) as temporary:
            temporary.write_bytes(safetensors.torch.save(tensors, metadata))

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        """A file of version 1 holds tensors alone, which come under the key `version_1`."""
        tensors = safetensors.torch.load(Path(path).read_bytes())
        if "json" not in tensors:
            return {"pytorch-lightning_version": lightning.__version__, "version_1": tensors}

        def restored(plain: dict[str, Any]) -> Any:
            if "$tensor" in plain:
                return tensors[plain["$tensor"]]
            return {int(key) if key.isdecimal() else key: value for key, value in plain.items()}

        return json.loads(tensors["json"].numpy().tobytes(), object_hook=restored)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def is_intact(path: Path) -> bool:
    """Whether there is a checkpoint to resume from. A damaged one is warned of."""
    if not path.exists():
        return False
    try:
        with safetensors.safe_open(path, "pt") as file:
            digest = _digest(safetensors.torch.load_file(path))
            if file.metadata() in [{"version": str(n), "sha256": digest} for n in (1, VERSION)]:
                return True
    except safetensors.SafetensorError:
        pass
    warn(f"{path} is damaged, so that part of the training starts again.")
    return False


def _digest(tensors: dict[str, Tensor]) -> str:
    return hashlib.sha256(safetensors.torch.save(tensors)).hexdigest()
