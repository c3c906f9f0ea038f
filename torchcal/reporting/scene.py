"""What a report shows of one flood: the estimate, how sure it is, and what was observed."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import PurePath
from typing import TYPE_CHECKING

import numpy as np

from torchcal.core.crs import reproject
from torchcal.core.fields import Field
from torchcal.core.observations import Extent, Marks, Observation
from torchcal.core.resampling import locate, same_cells
from torchcal.core.supports import Grid, Mesh, Support
from torchcal.core.units import is_elevation, si_unit, words
from torchcal.projection.maps import Projection, ProjectionConfig
from torchcal.projection.scores import compare
from torchcal.reporting.pixels import blocks

if TYPE_CHECKING:
    from torchcal.calibration.likelihoods.rows import Comparison
    from torchcal.calibration.posterior import Fit, Posterior


@dataclass(frozen=True, eq=False)
class SeenMarks:
    """Marks at `points (marks, 2)` of the map, of which calibration may have `left_out` some."""

    name: str
    points: np.ndarray
    labels: Sequence[str]
    observed: np.ndarray
    modelled: np.ndarray
    left_out: np.ndarray


@dataclass(frozen=True, eq=False)
class SeenCells:
    """`at(cells)` gives the observed and the modelled values there; of an `extent`, 1 for wet."""

    name: str
    at: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    extent: bool = False


@dataclass(frozen=True, eq=False)
class Scene:
    """The `best` estimate, with flat arrays of its 90% `band` and of the `reality`, where known.

    `chances` are those of exceeding each threshold. Water deeper than `wet_depth` is a flood.
    `fitted_to` names those of the `seen` that calibration used.
    """

    best: Field
    wet_depth: float
    band: tuple[np.ndarray, np.ndarray] | None = None
    chances: dict[float, np.ndarray] = field(default_factory=dict)
    seen: tuple[SeenMarks | SeenCells, ...] = ()
    reality: np.ndarray | None = None
    fitted_to: frozenset[str] = frozenset()

    @property
    def support(self) -> Support:
        return self.best.support

    @property
    def name(self) -> str:
        return self.best.name or "output"

    @property
    def marks(self) -> list[SeenMarks]:
        return [each for each in self.seen if isinstance(each, SeenMarks)]

    @cached_property
    def is_depth(self) -> bool:
        """By its name or its units; without units, by ground that is exactly dry."""
        told = "depth" in words(self.name) or si_unit(self.best.units) == "m"
        dry = not self.best.units and np.fmin.reduce(self.best.flat) == 0
        return bool(told or dry) and not is_elevation(self.name)

    @property
    def floods(self) -> bool:
        """Whether it is a map that tells wet ground from dry."""
        grounded = is_elevation(self.name) and self.best.terrain is not None
        return isinstance(self.support, Grid | Mesh) and (self.is_depth or grounded)

    def depth(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The depth that `values` of the output mean at `cells`, as far as that can be told."""
        if is_elevation(self.name) and self.best.terrain is not None:
            return values - self.best.terrain.ravel()[cells]
        return values

    def wet(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Which of `values` at `cells` mean a flood; all that are known, if none can mean dry."""
        return self.depth(values, cells) > self.wet_depth if self.floods else np.isfinite(values)


def fitted_scene(fit: "Fit") -> Scene:
    """That of a calibration alone."""
    seen = tuple(_compared(each, fit.mean.support) for each in fit.comparisons)
    names = frozenset(each.name for each in seen)
    return Scene(fit.mean, ProjectionConfig.of({}).wet_depth, seen=seen, fitted_to=names)


def projected_scene(
    projection: Projection,
    observations: Sequence[Observation] = (),
    posterior: "Posterior | None" = None,
) -> Scene:
    """The `posterior` knows which of the observations' marks it left out, and their datums."""
    maps, output = projection.maps, projection.output
    best = Field(
        maps["median"].values,
        projection.support,
        name=output.name,
        units=output.units,
        terrain=projection.terrain,
    )
    scene = Scene(
        best,
        maps.attrs.get("wet_depth", ProjectionConfig.of({}).wet_depth),
        (maps["q05"].values.ravel(), maps["q95"].values.ravel()),
        {float(each["threshold"]): each.values.ravel() for each in maps["probability"]},
    )
    sources = [each.source for each in observations]
    placed = (
        _on_datum(each, posterior, sources[:index].count(each.source))
        for index, each in enumerate(observations)
    )
    seen = (_observed(each, scene, posterior) for each in placed if each)
    return replace(scene, seen=tuple(seen), fitted_to=files_used(posterior))


def files_used(posterior: "Posterior | None") -> frozenset[str]:
    """The names of the files that were calibrated against."""
    floods = posterior.floods if posterior else ()
    return frozenset(PurePath(source).name for flood in floods for source in flood.sources)


def _compared(each: "Comparison", support: Support) -> SeenMarks | SeenCells:
    name = PurePath(each.source).name
    if each.kind == "marks":
        assert each.labels is not None
        labels = each.labels.tolist()
        left_out = _named(labels, each.suspects)
        return SeenMarks(name, each.points, labels, each.observed, each.fitted, left_out)

    def at(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reading = np.full(support.size + 1, -1, np.int32)  # the last place takes those outside
        for block in blocks(len(each.points)):
            reading[locate(support, each.points[block])] = block
        rows = reading[cells]
        return np.where(rows >= 0, each.observed[rows], np.nan), each.fitted[rows]

    return SeenCells(name, at, each.kind == "extent")


def _observed(
    observation: Observation, scene: Scene, posterior: "Posterior | None"
) -> SeenMarks | SeenCells:
    name, support, best = PurePath(observation.source).name, scene.support, scene.best
    if not isinstance(support, Grid | Mesh):
        observed = compare(best, observation, scene.wet_depth).observed
        return SeenCells(name, lambda cells: (observed[cells], best.flat[cells]))
    if not isinstance(observation, Marks):
        at = partial(_sampled, observation, scene, support)
        return SeenCells(name, at, isinstance(observation, Extent))
    cells, values = observation.on(support, best.terrain, elevations=is_elevation(best.name))
    inside = np.flatnonzero((cells >= 0) & np.isfinite(best.flat[cells] + values))
    labels = np.array(observation.labels)[inside].tolist()
    return SeenMarks(
        name,
        reproject(observation.points, observation.crs, support.crs)[inside],
        labels,
        values[inside].clip(0) if scene.is_depth else values[inside],
        best.flat[cells[inside]],
        _named(labels, _suspects(posterior, observation.source) if posterior else ()),
    )


def _sampled(
    observation: Observation, scene: Scene, support: Grid | Mesh, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A map or an image at the centres of `cells`, beside the best estimate."""
    assert not isinstance(observation, Marks)
    modelled = scene.best.flat[cells]
    if isinstance(observation, Extent):
        seen, least = observation.field.peak(), max(scene.wet_depth, observation.threshold)
        modelled = np.where(np.isnan(modelled), np.nan, scene.depth(modelled, cells) > least)
    else:
        seen = observation.shifted(scene.name).peak()
    if not same_cells(seen.support, support):
        points = (support.points_at(cells[block]) for block in blocks(len(cells)))
        moved = (reproject(each, support.crs, seen.support.crs) for each in points)
        cells = np.concatenate([locate(seen.support, each) for each in moved])
    return np.where(cells >= 0, seen.flat[cells], np.nan), modelled


def _on_datum(
    observation: Observation, posterior: "Posterior | None", earlier: int
) -> Observation | None:
    """With the datum that calibration inferred for it; None if that cannot be told from others.

    So many `earlier` observations came from the same file.
    """
    if isinstance(observation, Extent) or observation.datum_offset != "infer" or not posterior:
        return observation
    rows = posterior.summary["errors"]
    names = [name for name in rows if name.startswith("datum_offset")]
    if len(names) > 1 and len(posterior.floods) == 1:
        sources = enumerate(posterior.floods[0].sources, start=1)
        names = [f"datum_offset_{n}" for n, source in sources if source == observation.source]
        names = names[earlier : earlier + 1]
    if len(names) != 1 or names[0] not in rows:
        return None
    return replace(observation, datum_offset=rows[names[0]]["mean"])


def _suspects(posterior: "Posterior", source: str) -> list[str]:
    """Texts that name the readings of a file that were left out. Only the warning is saved.

    A path that calibration did not see may be the same file from another folder, so goes by name.
    """
    known = any(source in flood.sources for flood in posterior.floods)

    def ours(other: str) -> bool:
        return other == source if known else PurePath(other).name == PurePath(source).name

    compared = (each for flood in posterior.floods if flood.fit for each in flood.fit.comparisons)
    found = (re.match(r"(.*?): \d+ of \d+ .*?left out: (.*)", each) for each in posterior.warnings)
    warned = [each[2] for each in found if each and ours(each[1])]
    return [text for each in compared if ours(each.source) for text in each.suspects] or warned


def _named(labels: Sequence[str], suspects: Sequence[str]) -> np.ndarray:
    """Which labels stand in a list of suspects such as `M7 (2.3 where the fit has 1.2)`."""
    after = r" \([^()]+ where the fit has [^()]+\)(?:, )?"
    names = {name for each in suspects for name in re.split(after, each)[:-1]}
    return np.array([label in names for label in labels], dtype=bool)
