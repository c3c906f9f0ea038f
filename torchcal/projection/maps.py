"""What a posterior means on the map: its draws carried through an emulator, and summarised."""

import os
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import pydantic
import xarray as xr
import yaml

from torchcal.core.checks import check_type, checked_path, checked_seed
from torchcal.core.config import Config
from torchcal.core.errors import InputError, warn
from torchcal.core.fields import Field
from torchcal.core.shown import Shown
from torchcal.core.study import Output
from torchcal.core.supports import Grid, Mesh, Support
from torchcal.formats.atomic import result_folder
from torchcal.formats.observations.kinds import read_observations
from torchcal.formats.presets import CONFIGS, Choice
from torchcal.formats.study.schema import read_study_file
from torchcal.formats.tables.sheets import read_table, write_table
from torchcal.formats.text import MAX_VALUES, FilePath

if TYPE_CHECKING:
    from torchcal.calibration.errors.field import ModelError
    from torchcal.calibration.posterior import CalibratedFlood, Posterior
    from torchcal.emulation.emulator import Emulator
    from torchcal.projection.ensemble import Ensemble
    from torchcal.projection.scores import Scored

_CORRECTED = (
    "The maps describe the real flood: they add the model's error, corrected near the "
    "observations and uncertain away from them. For another event the correction fades."
)
_UNCORRECTED = (
    "The maps describe the real flood on other cells or times than were calibrated, so they have "
    "the size of the model's error but no correction."
)


class ProjectionConfig(Config):
    """The keys of `configs/project.yaml` that shape a projection."""

    draws: int = pydantic.Field(ge=20, le=100_000)
    thinned: int = pydantic.Field(ge=1, le=100_000)
    exceed: tuple[float, ...] = pydantic.Field(max_length=50)
    fixed: dict[str, float | str] | None
    flood: str | None = pydantic.Field(coerce_numbers_to_str=True)
    wet_depth: float = pydantic.Field(ge=0)
    model_error: bool

    @pydantic.field_validator("exceed", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        return () if value is None else value if np.ndim(value) else (value,)

    @classmethod
    def of(cls, changes: Mapping[str, Any]) -> Self:
        """The defaults, with `changes`."""
        defaults = yaml.safe_load((CONFIGS / "project.yaml").read_text(encoding="utf-8"))
        return cls.check({key: defaults[key] for key in cls.model_fields} | dict(changes))

    def check_size(self, support: Support) -> None:
        """Refuse more maps than a file may hold: five statistics, and one for each threshold."""
        if (maps := 5 + len(set(self.exceed))) * support.size > MAX_VALUES:
            raise InputError(
                f"{maps} maps of {support.size:,} cells are more than the limit of {MAX_VALUES:,} "
                "values. Give fewer thresholds in exceed=, or crop the study's grid."
            )


@dataclass(frozen=True, eq=False, repr=False)
class Projection(Shown):
    """The output under a posterior.

    `maps` has `mean`, `sd`, `q05`, `median` and `q95` on the support, and `probability` of
    exceeding each `threshold`. `draws` is a thinned table of settings, to rerun the simulator at.
    `maps.attrs["model_error"]` is `corrected`, `uncorrected` or `none`, which `description` beside
    it says in words. `ensemble` makes the draws behind the maps again, for scoring. The area that
    each quantile's map floods is in the attributes `area_q05`, `area_median` and `area_q95`.
    """

    maps: xr.Dataset
    draws: pd.DataFrame
    support: Support
    output: Output
    terrain: np.ndarray | None
    ensemble: "Ensemble | None" = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(self.ensemble)
        except (pickle.PicklingError, AttributeError, TypeError):
            warn(
                "The emulator cannot be pickled, so this copy of the projection scores only its "
                "mean. Define your kernel or network at the top level of a module."
            )
            return vars(self) | {"ensemble": None}
        return vars(self)

    def score(
        self, observation: Any, *, wet_depth: float | None = None, **keys: Any
    ) -> list["Scored"]:
        """Compare the mean and the draws with each observation, given as for `calibrate`.

        Depths above `wet_depth` count as flooded; by default it is that of the flooded areas.

            scored = projection.score("marks.csv")
            scored[0].scores["rmse"]
        """
        from torchcal.projection.scores import compare

        wet_depth = self.maps.attrs.get("wet_depth") if wet_depth is None else wet_depth
        options = ProjectionConfig.of({} if wet_depth is None else {"wet_depth": wet_depth})
        seen = read_observations(
            observation, self.support, self.output, terrain=self.terrain, **keys
        )
        mean = Field(
            self.maps["mean"].values, self.support, name=self.output.name, terrain=self.terrain
        )
        return [compare(mean, each, options.wet_depth, self.ensemble) for each in seen]

    def save(self, path: FilePath) -> None:
        """Write `projection.nc`, `draws.csv` and, for a grid or mesh, GeoTIFFs and outlines."""
        from torchcal.formats.results.projection import write_projection

        with result_folder(path) as folder:
            site = (self.support, self.output, self.terrain)
            write_projection(folder / "projection.nc", self.maps, *site)
            write_table(self.draws, folder / "draws.csv")
            if isinstance(self.support, Grid | Mesh):
                self._write_gis(folder, self.support)

    @classmethod
    def load(cls, path: FilePath) -> "Projection":
        """From a folder that `save` wrote. It has no `ensemble`, so it scores only its mean."""
        from torchcal.formats.results.projection import read_projection

        folder = checked_path(path, "path")
        maps, support, output, terrain = read_projection(folder / "projection.nc")
        return cls(maps, read_table(folder / "draws.csv"), support, output, terrain)

    def _write_gis(self, folder: Path, support: Grid | Mesh) -> None:
        from torchcal.formats.rasters.geotiff import write_geotiff
        from torchcal.formats.rasters.rasterising import painter
        from torchcal.formats.vectors.contours import write_outlines

        grid, paint = painter(support)
        if grid.crs is None:
            warn(
                "The study states no CRS, so a GIS cannot place the GeoTIFFs by itself. Add 'crs' "
                "to the study, or assign one in the GIS."
            )
        layers = {str(name): each for name, each in self.maps.items() if name != "probability"}
        for layer in self.maps["probability"]:
            threshold = f"{float(layer['threshold']):.12g}"
            layers[f"probability_{threshold}"] = layer.assign_attrs(
                long_name=f"probability of {self.output.name} above {threshold}"
            )
        for name, layer in layers.items():
            label, units = layer.attrs["long_name"], layer.attrs.get("units")
            values = paint(layer.values)
            write_geotiff(folder / f"{name}.tif", values, grid, name=label, units=units)
        if len(chances := self.maps["probability"]):
            thresholds = chances["threshold"].values.tolist()
            write_outlines(folder / "outline.gpkg", support, thresholds, chances.values)


def project(
    emulator: "Emulator | FilePath",
    posterior: "Posterior | FilePath",
    *,
    seed: int | None = 0,
    **keys: Any,
) -> Projection:
    """Maps of the real flood: posterior draws through an emulator, with its and the model's error.

    `emulator` and `posterior` are objects or their folders. The emulator may be of another event,
    if the draws lie within its ranges. `keys` are `draws`, `thinned`, `exceed`, `fixed`, `flood`,
    `model_error` and `wet_depth`, as in `torchcal project --help`. A `seed` of None is a new one at
    every call.

        projection = torchcal.project(emulator, posterior, exceed=[0.3])
        projection.maps["q95"]
    """
    from torchcal.calibration.posterior import Posterior
    from torchcal.calibration.surrogate import signature
    from torchcal.emulation.emulator import Emulator
    from torchcal.projection.ensemble import Emulated, Ensemble
    from torchcal.projection.floods import Draws, candidates

    config, seed = ProjectionConfig.of(keys), checked_seed(seed)
    posterior = Posterior.given(posterior)
    if isinstance(emulator, str | os.PathLike):
        emulator = Emulator.load(emulator)
    check_type(emulator, Emulator, "emulator", "one trained with model=default, or its folder")
    config.check_size(emulator.support)
    space, places = emulator.space, posterior.spaced(config.draws)
    floods = candidates(posterior, signature(emulator), config.flood)
    draws = Draws(posterior, floods, space, config.fixed, "the emulator")
    table, thinned = draws.table(config.draws), draws.table(config.thinned)
    draws.warn_unused()
    runs = Emulated(emulator, space.matrix(table), seed)
    ensemble = Ensemble(runs, places, emulator.support, emulator.output, emulator.terrain, seed)
    return _projection(ensemble, "emulator", thinned, floods, config)


def project_simulator(
    study: FilePath,
    posterior: "Posterior | FilePath",
    folder: FilePath,
    *,
    discharge: float | None = None,
    output: str | None = None,
    runner: Choice = "local",
    seed: int | None = 0,
    **keys: Any,
) -> Projection:
    """The same maps from the finest simulator of the file `study`, run at the `thinned` draws.

    The `runner` keeps the runs in `folder`, so the same call resumes. `discharge` replaces the
    inflow, and `output` picks one of the study's outputs. The rest is as in `project`.
    """
    from torchcal.calibration.posterior import Posterior
    from torchcal.projection.ensemble import Ensemble, Simulated
    from torchcal.projection.floods import Draws, candidates, spelled
    from torchcal.simulation.ensemble import run_settings

    config, seed = ProjectionConfig.of(keys), checked_seed(seed)
    posterior = Posterior.given(posterior)
    check_type(discharge, Real | None, "discharge", "a number, in m3/s")
    study, folder = checked_path(study, "study"), checked_path(folder, "folder")
    file, floods = read_study_file(study).picked(output), candidates(posterior, None, config.flood)
    draws = Draws(posterior, floods, file.space, config.fixed, str(file.path))
    table = draws.table(config.thinned)
    draws.warn_unused()
    level = run_settings(study, table, folder, discharge=discharge, runner=runner, output=output)
    config.check_size(level.support)
    finished = level.design[spelled("run", list(level.design))].to_numpy(dtype=int) - 1
    runs, places = Simulated(level.matrix()), posterior.spaced(config.thinned)[finished]
    ensemble = Ensemble(runs, places, level.support, file.output.output(), level.terrain, seed)
    return _projection(ensemble, "simulator", level.design, floods, config)


def _projection(
    ensemble: "Ensemble",
    source: str,
    thinned: pd.DataFrame,
    floods: Sequence["CalibratedFlood"],
    config: ProjectionConfig,
) -> Projection:
    """The maps of the simulator's `ensemble`, with the model's error if that is wanted and apt."""
    from torchcal.calibration.errors.field import quantity, same_quantity
    from torchcal.projection.summary import summarise

    errors, output, reason = [each.error for each in floods if each.error], ensemble.output, ""
    if not config.model_error:
        reason = "as model_error=false asks"
    elif not errors:
        reason = "since the posterior holds no model error"
    elif apt := [each for each in errors if same_quantity(each.quantity, quantity(output))]:
        ensemble = ensemble.with_error(_nearest(apt, ensemble), config.draws)
    else:
        reason = "since the model's error was learned of another quantity"
        warn(
            f"The model's error is left out of the maps: its name (units, transform) are "
            f"{errors[0].quantity}, but the output's are {output.name} ({output.units}, "
            f"{output.transform}). If these are one quantity, describe it alike in both studies."
        )
    kind, description = "none", f"The maps describe only the simulator's output, {reason}."
    if ensemble.error:
        corrected = ensemble.error.is_on(ensemble.support)
        kind = "corrected" if corrected else "uncorrected"
        description = _CORRECTED if corrected else _UNCORRECTED
    maps = summarise(ensemble, config.exceed, config.wet_depth).assign_attrs(
        draws=len(ensemble.places), source=source, model_error=kind, description=description
    )
    return Projection(maps, thinned, ensemble.support, output, ensemble.terrain, ensemble)


def _nearest(errors: Sequence["ModelError"], ensemble: "Ensemble") -> "ModelError":
    """The error of the calibrated flood that is most like the one projected."""
    alike = [each for each in errors if len(each.reference) == ensemble.support.size]
    if len(alike) < 2:
        return (alike or errors)[0]
    typical, output = ensemble.runs.typical, ensemble.output
    latent = np.log(typical) if output.transform else typical
    lower = -np.inf if output.transform or output.lower is None else output.lower
    return min(alike, key=lambda each: np.nansum((each.reference.clip(lower) - latent) ** 2))
