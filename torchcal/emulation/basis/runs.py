"""A study's runs in memory, as the fine level's cells see them."""

from dataclasses import dataclass, replace

import numpy as np

from torchcal.core import progress
from torchcal.core.errors import InputError, warn
from torchcal.core.resampling import Method, Resampler
from torchcal.core.study import Level, Study
from torchcal.core.supports import Grid, Mesh
from torchcal.emulation.config import ModelConfig


@dataclass(frozen=True, eq=False)
class Runs:
    """Latent `fine (runs, cells)`, and the `coarse` levels' outputs, which stay on their own cells.

    `background (cells,)` is the fine runs' mean, and `varies` marks the cells where they differ.
    """

    study: Study
    fine: np.ndarray
    background: np.ndarray
    varies: np.ndarray
    coarse: list[np.ndarray]
    resamplers: list[Resampler]

    @classmethod
    def of(cls, study: Study, config: ModelConfig) -> "Runs":
        """Read each run once."""
        resamplers = [_resampler(study, level, config) for level in study.levels[:-1]]
        with progress.task("Reading runs", sum(map(len, study.levels))) as advance:
            *coarse, fine = (_read(study, level, advance) for level in study.levels)
        if study.output.transform == "log":
            np.log(fine, out=fine)
        background = fine.mean(axis=0)
        varies = np.ptp(fine, axis=0) > 0
        background[~varies] = fine[0, ~varies]
        if not varies.any():
            raise InputError(
                f"Every run of level '{study.fine.name}' in {study.source} is the same. Check that "
                "the simulator was given the design's values."
            )
        return cls(study, fine, background, varies, coarse, resamplers)

    @property
    def floor(self) -> float | None:
        """What dry ground holds, if the output is a map that can have some."""
        output, mapped = self.study.output, isinstance(self.study.fine.support, Grid | Mesh)
        return output.lower if mapped and not output.transform else None

    def up_to(self, level: int) -> "Runs":
        """Without the coarse levels above this one."""
        kept = slice(level + 1)
        return replace(
            self,
            study=self.study.with_levels([*self.study.levels[kept], self.study.fine]),
            coarse=self.coarse[kept],
            resamplers=self.resamplers[kept],
        )

    def resampled(self, level: int, outputs: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Latent values in some fine `cells`. Those that the level lacks take the fine mean."""
        values = self.resamplers[level](outputs, cells)
        values = np.log(values) if self.study.output.transform == "log" else values
        return np.where(np.isfinite(values), values, self.background[cells])

    def at(self, cells: np.ndarray) -> list[np.ndarray]:
        """Each level's latent runs `(runs, cells)` in some fine `cells`."""
        coarse = [self.resampled(level, each, cells) for level, each in enumerate(self.coarse)]
        return [*coarse, self.fine[:, cells]]

    def gram(self, level: int) -> np.ndarray:
        """The inner products of a level's centred latent runs, on its own cells."""
        values = [*self.coarse, self.fine][level]
        values = values[:, np.ptp(values, axis=0) > 0]
        if self.study.output.transform == "log" and level < len(self.coarse):
            values = np.log(values)
        values -= values.mean(axis=0)
        return values @ values.T


def _read(study: Study, level: Level, advance: progress.Advance) -> np.ndarray:
    matrix = np.empty((len(level), level.support.size))
    lower = study.output.lower
    for row, field in enumerate(level.runs()):
        least = np.nanmin(field.flat)
        if study.output.transform == "log" and least <= 0:
            raise InputError(
                f"{field.source} holds {least:g}, which has no logarithm. Remove "
                f"'transform: log' from {study.source}, or remove the run."
            )
        if lower is not None and least < lower - 0.05 * (np.nanmax(field.flat) - lower):
            raise InputError(
                f"{field.source} holds {least:g}, far below the output's lower bound of {lower:g}. "
                f"Declare that value as the file's nodata, or correct 'lower' in {study.source}."
            )
        matrix[row] = field.flat
        advance(1)
    level.warn_of_unsound(matrix)
    return matrix


def _resampler(study: Study, level: Level, config: ModelConfig) -> Resampler:
    fine = study.fine
    terrains = (level.terrain, fine.terrain)
    depths = study.output.lower == 0 and all(terrain is not None for terrain in terrains)
    automatic: Method = "surface" if depths else "bilinear"
    names = [f"level '{each.name}' ({each.field(0).source})" for each in (level, fine)]
    resampler = Resampler(
        level.support,
        fine.support,
        automatic if config.resample == "auto" else config.resample,
        terrains=terrains,
        names=(names[0], names[1]),
    )
    if resampler.covered.mean() < 0.5:
        warn(f"{names[0]} covers only {resampler.covered.mean():.0%} of {names[1]}.")
    return resampler
