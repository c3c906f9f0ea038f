"""What a posterior means on the map: its draws carried through an emulator, and summarised."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pydantic
import xarray as xr
import yaml

from torchcal.core.config import Config
from torchcal.core.errors import InputError, choices, listing, warn
from torchcal.core.fields import Field
from torchcal.core.parameters import ParameterSpace
from torchcal.core.progress import task
from torchcal.core.study import Output
from torchcal.core.supports import Grid, Mesh, Support
from torchcal.formats.atomic import result_folder
from torchcal.formats.observations.kinds import read_observations
from torchcal.formats.presets import CONFIGS, Choice
from torchcal.formats.study.schema import read_study_file
from torchcal.formats.tables.sheets import write_table
from torchcal.formats.text import FilePath

if TYPE_CHECKING:
    from torchcal.calibration.posterior import Posterior
    from torchcal.emulation.emulator import Emulator
    from torchcal.projection.scores import Scored

QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}
_BLOCK_VALUES = 2**22


class ProjectionConfig(Config):
    """The keys of `configs/project.yaml` that shape a projection."""

    draws: int = pydantic.Field(ge=20, le=100_000)
    thinned: int = pydantic.Field(ge=1, le=100_000)
    exceed: tuple[float, ...] = pydantic.Field(max_length=50)
    fixed: dict[str, float] | None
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


@dataclass(frozen=True, eq=False)
class Projection:
    """The output under a posterior.

    `maps` has `mean`, `sd`, `q05`, `median` and `q95` on the support, and `probability` of
    exceeding each `threshold`. `draws` is a thinned table of settings, to rerun the simulator at.
    """

    maps: xr.Dataset
    draws: pd.DataFrame
    support: Support
    output: Output
    terrain: np.ndarray | None

    def score(
        self, observation: Any, *, wet_depth: float | None = None, **keys: Any
    ) -> list["Scored"]:
        """Compare the mean with each observation, given as for `calibrate`."""
        from torchcal.projection.scores import compare

        options = ProjectionConfig.of({} if wet_depth is None else {"wet_depth": wet_depth})
        seen = read_observations(
            observation, self.support, self.output, terrain=self.terrain, **keys
        )
        mean = Field(
            self.maps["mean"].values, self.support, name=self.output.name, terrain=self.terrain
        )
        return [compare(mean, each, options.wet_depth) for each in seen]

    def save(self, path: FilePath) -> None:
        """Write `projection.nc`, `draws.csv` and, for a grid or mesh, a GeoTIFF of each map."""
        from torchcal.formats.rasters.netcdf import write_netcdf

        with result_folder(path) as folder:
            write_netcdf(folder / "projection.nc", self.maps, self.support)
            write_table(self.draws, folder / "draws.csv")
            if isinstance(self.support, Grid | Mesh):
                self._write_geotiffs(folder, self.support)

    def _write_geotiffs(self, folder: Path, support: Grid | Mesh) -> None:
        from torchcal.formats.rasters.geotiff import write_geotiff
        from torchcal.formats.rasters.rasterising import painted, raster_of

        grid, cells = raster_of(support)
        if grid.crs is None:
            warn(
                "The study states no CRS, so a GIS cannot place the GeoTIFFs by itself. Add 'crs' "
                "to the study, or assign one in the GIS."
            )
        layers = {name: self.maps[name] for name in ("mean", "sd", *QUANTILES)}
        for layer in self.maps["probability"]:
            threshold = f"{float(layer['threshold']):.12g}"
            layers[f"probability_{threshold}"] = layer.assign_attrs(
                long_name=f"probability of {self.output.name} above {threshold}"
            )
        for name, layer in layers.items():
            label, units = layer.attrs["long_name"], layer.attrs.get("units")
            values = painted(layer.values, cells)
            write_geotiff(folder / f"{name}.tif", values, grid, name=label, units=units)


def project(
    emulator: "Emulator", posterior: "Posterior", *, seed: int = 0, **settings: Any
) -> Projection:
    """Carry posterior draws through an emulator, its own error included.

    The emulator may be of another event, if the draws lie within its ranges. `settings` are
    `draws`, `thinned`, `exceed` and `fixed`, as in `torchcal project --help`.
    """
    options = ProjectionConfig.of(settings)
    space, support = emulator.space, emulator.support
    table = _settings(posterior, space, options.draws, options.fixed, "the emulator")
    thinned = _settings(posterior, space, options.thinned, options.fixed, "the emulator")
    _warn_unused(posterior, space, "the emulator")
    matrix = space.matrix(table)
    typical = emulator.coefficient_mean(emulator._tensor(matrix)).mean(dim=0, keepdim=True)
    typical = emulator.to_output(emulator.latent(typical.cpu().numpy()))[0]
    simulated = _Simulated(
        emulator.sampler(matrix, seed=seed),
        posterior.spaced(options.draws),
        typical,
        support,
        emulator.output,
        emulator.terrain,
    )
    maps = _maps(simulated, posterior, options, seed)
    maps.attrs["source"] = "emulator"
    return Projection(maps, thinned, support, emulator.output, emulator.terrain)


def project_simulator(
    study: FilePath,
    posterior: "Posterior",
    folder: FilePath,
    *,
    discharge: float | None = None,
    runner: Choice = "local",
    **settings: Any,
) -> Projection:
    """The same maps from the study's finest simulator, run at the `thinned` draws.

    The runs are kept in `folder`, so the same call resumes. `discharge` replaces the inflow.
    """
    from torchcal.simulation.ensemble import run_settings

    options, file = ProjectionConfig.of(settings), read_study_file(study)
    table = _settings(posterior, file.space, options.thinned, options.fixed, str(file.path))
    _warn_unused(posterior, file.space, str(file.path))
    level = run_settings(study, table, folder, discharge=discharge, runner=runner)
    runs, output = level.matrix(), file.output.output()
    draws = posterior.spaced(options.thinned)
    simulated = _Simulated(
        lambda cells: runs[:, cells], draws, runs.mean(axis=0), level.support, output, level.terrain
    )
    maps = _maps(simulated, posterior, options, 0)
    maps.attrs["source"] = "simulator"
    return Projection(maps, level.design, level.support, output, level.terrain)


class _Simulated(NamedTuple):
    sample: Callable[[slice], np.ndarray]
    draws: np.ndarray
    typical: np.ndarray
    support: Support
    output: Output
    terrain: np.ndarray | None


def _maps(
    s: _Simulated, posterior: "Posterior", options: ProjectionConfig, seed: int
) -> xr.Dataset:
    from torchcal.projection.reality import Reality

    sample = s.sample
    if options.model_error and posterior.model_error:
        reality = Reality(
            posterior.model_error, s.support, s.output, s.terrain, s.typical, s.draws, seed
        )
        sample = lambda cells: reality(s.sample(cells), cells)
    return _summarise(sample, len(s.draws), s.support, s.output, options.exceed)


def _warn_unused(posterior: "Posterior", space: ParameterSpace, owner: str) -> None:
    unused = [name for name in posterior.space.names if not _spelled(name, space.names)]
    if unused:
        warn(f"{listing(unused)} cannot be given to {owner}, so the maps leave that out.")


def _spelled(name: str, names: Sequence[str]) -> str | None:
    return next((each for each in names if each.casefold() == name.casefold()), None)


def _settings(
    posterior: "Posterior",
    space: ParameterSpace,
    count: int,
    fixed: Mapping[str, float] | None,
    owner: str,
) -> pd.DataFrame:
    """Thinned draws of the parameters in `space`, numbered by `run`. `owner` names the space."""
    draws, values = posterior.thinned(count), {}
    for name, value in (fixed or {}).items():
        if not (known := _spelled(name, space.names)):
            raise InputError(f"fixed: {owner} has no '{name}'. {choices(name, space.names)}")
        values[known] = value
    table = pd.DataFrame(index=range(len(draws)))
    for parameter in space:
        name, theirs = parameter.name, _spelled(parameter.name, posterior.space.names)
        if name not in values and theirs is None:
            raise InputError(
                f"The posterior of {listing(posterior.space.names)} has no '{name}', which {owner} "
                f"needs. Give it a value, as in fixed={{{name}:{parameter.low:g}}}."
            )
        table[name] = values[name] if name in values else draws[theirs].to_numpy()
        outside = ~table[name].between(parameter.low, parameter.high)
        if outside.any():
            raise InputError(
                f"{outside.mean():.0%} of the values of {name} ({table[name].min():.5g} to "
                f"{table[name].max():.5g}) lie outside the range of {owner}, {parameter.low:g} to "
                f"{parameter.high:g}. Use a study whose range covers them."
            )
    space.matrix(table, "The posterior's draws")
    if not _spelled("run", space.names):
        table.insert(0, "run", np.arange(1, len(table) + 1))
    return table


def _summarise(
    sample: Callable[[slice], np.ndarray],
    count: int,
    support: Support,
    output: Output,
    exceed: Sequence[float],
) -> xr.Dataset:
    """Statistics over `sample(cells) -> (count, cells)`, a block of cells at a time."""
    thresholds = np.unique(np.asarray(exceed, dtype=float))
    names = ("mean", "sd", *QUANTILES)
    statistics = np.empty((len(names), support.size))
    probability = np.empty((len(thresholds), support.size))
    size = max(1, _BLOCK_VALUES // count)
    with task("Mapping the posterior", support.size) as advance:
        for start in range(0, support.size, size):
            cells = slice(start, start + size)
            draws = sample(cells)
            block, varying = statistics[:, cells], np.ptp(draws, axis=0) > 0
            block[:] = draws[0]
            block[1] *= 0
            spread = np.sort(draws.T[varying], axis=1)
            quantiles = np.quantile(spread, list(QUANTILES.values()), axis=1)
            block[:, varying] = [spread.mean(axis=1), spread.std(axis=1), *quantiles]
            for row, threshold in zip(probability, thresholds, strict=True):
                row[cells] = (draws > threshold).mean(axis=0) + block[1] * 0  # NaN stays NaN
            advance(draws.shape[1])
    units = {"units": output.units} if output.units else {}
    titles = dict(zip(names, ("mean", "sd", "5% quantile", "median", "95% quantile"), strict=True))
    variables = {
        name: (
            support.dims,
            values.reshape(support.shape),
            {"long_name": f"{titles[name]} of {output.name}"} | units,
        )
        for name, values in zip(names, statistics, strict=True)
    }
    variables["probability"] = (
        ("threshold", *support.dims),
        probability.reshape(len(thresholds), *support.shape),
        {"long_name": f"probability that {output.name} exceeds the threshold"},
    )
    coords = support.coords() | {"threshold": ("threshold", thresholds, units)}
    return xr.Dataset(variables, coords, {"draws": count})
