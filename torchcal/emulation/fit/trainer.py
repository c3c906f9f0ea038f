"""The Lightning trainer that every method fits with."""

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import lightning
import torch

TrainerOptions = Mapping[str, Any]


@contextmanager
def trainer(
    device: torch.device, given: TrainerOptions | None = None, **options: Any
) -> Iterator[lightning.Trainer]:
    """A trainer that prints nothing and writes nothing, in float64 unless `options` say otherwise.

    `given` are the user's options, which win; their callbacks join the method's own. It never
    takes a cluster's environment for a request to train on several processes, and Ctrl-C
    leaves it as a `KeyboardInterrupt`.
    """
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    quiet: dict[str, Any] = {
        "accelerator": device.type,
        "devices": 1 if device.index is None else [device.index],
        "precision": "64-true",
        "plugins": [lightning.fabric.plugins.environments.LightningEnvironment()],
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    given = dict(given or {})
    given["callbacks"] = [*options.get("callbacks", ()), *(given.get("callbacks") or ())]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield lightning.Trainer(**quiet | options | given)
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
