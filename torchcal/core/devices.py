"""Choosing where tensors live."""

import torch

from torchcal.core.errors import InputError


def resolve_device(device: str | torch.device = "auto") -> torch.device:
    """`auto` is CUDA where there is one, and the CPU otherwise."""
    name = str(device)
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name.split(":")[0] not in ("cpu", "cuda"):
        raise InputError(f"Unknown device '{name}'. Choose from: auto, cpu, cuda.")
    if name.startswith("cuda") and not torch.cuda.is_available():
        raise InputError("PyTorch finds no CUDA device here. Use device=cpu or device=auto.")
    return torch.device(name)
