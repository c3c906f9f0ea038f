"""What is known of an emulator before it is loaded or trained, which takes torch and time."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Self

import numpy as np

from torchcal.core import process
from torchcal.core.parameters import ParameterSpace
from torchcal.core.study import Output, Study
from torchcal.core.supports import Support
from torchcal.formats.results.models import EMULATOR, EMULATOR_VERSION, load_model
from torchcal.formats.text import FilePath

_KNOWN = ("space", "output", "support", "terrain")


@dataclass(frozen=True, eq=False)
class Expected:
    """Enough to check other inputs by. `get` makes the emulator, the first time it is called."""

    space: ParameterSpace
    output: Output
    support: Support
    terrain: np.ndarray | None = field(repr=False)
    get: Callable[[], Any] = field(repr=False)

    @classmethod
    def saved(cls, path: FilePath, **options: Any) -> Self:
        """The emulator in a folder. `options` are those of `torchcal.load`."""

        @cache
        def load() -> Any:
            return process.imported("torchcal.emulation.emulator").Emulator.load(path, **options)

        state = load_model(path, EMULATOR, EMULATOR_VERSION, keys=_KNOWN)
        space, support = ParameterSpace.from_state(state["space"]), state["support"]
        output = Output(**state["output"])
        return cls(space, output, Support.from_state(support), state.get("terrain"), load)

    @classmethod
    def of(cls, study: Study, train: Callable[[], Any]) -> Self:
        """The emulator that `train` will make of a study."""
        return cls(study.space, study.output, study.fine.support, study.fine.terrain, cache(train))
