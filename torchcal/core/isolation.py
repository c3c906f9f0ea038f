"""Keeping torchcal and its caller out of each other's global state."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

# torch's generator and default dtype, Pyro's handlers and the warning filters are one per process.
_TURN = threading.RLock()


@contextmanager
def isolated(seed: int, device: torch.device) -> Iterator[None]:
    """Run with torch seeded and gradients on, whatever the caller set, and restore it all after.

    Threads take turns, so each gets the result that its seed gives alone.
    """
    with (
        _TURN,
        torch.random.fork_rng([device] if device.type == "cuda" else []),
        torch.inference_mode(False),
        torch.enable_grad(),
    ):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield
