"""What lies beside the runs: terrain, a coordinate system and observations."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from torchcal.core.crs import crs_name
from torchcal.core.errors import InputError, listing
from torchcal.core.fields import Field
from torchcal.core.observations import Extent, Marks
from torchcal.core.study import Output
from torchcal.core.supports import Grid, Mesh, Support
from torchcal.formats.observations.kinds import read_observations
from torchcal.formats.observations.marks import has_positions
from torchcal.formats.tables.sheets import read_sheet
from torchcal.guessing.draft import Draft
from torchcal.guessing.folder import Folder
from torchcal.guessing.levels import overlap
from torchcal.guessing.names import DESIGN, OBSERVED, TERRAIN, own_tokens, tokens
from torchcal.guessing.tables import TABLE

_RASTER = re.compile(r"(?i)\.(asc|ascii|tiff?|dem|grd|nc|npy)(\.gz)?$")
_VECTOR = re.compile(r"(?i)\.(shp|gpkg|geojson|kml|kmz)$")
_MOST_TRIED = 12  # files read as terrain, and as many as observations; each may be large


class Surroundings:
    """The files that are not `taken` as runs or designs. `models` are terrains that a simulator's
    own input names."""

    def __init__(self, folder: Folder, taken: Collection[str], models: Sequence[str]) -> None:
        self.folder, self._models = folder, models
        self.names = [name for name in folder.names if name not in taken]

    @cached_property
    def terrains(self) -> dict[str, Field]:
        """The grids that are called terrain."""
        named = [name for name in self.names if _RASTER.search(name) and _is_terrain(name)]
        names = [*self._models, *sorted(named, key=lambda name: not own_tokens(name) & TERRAIN)]
        fields = {}
        for name in list(dict.fromkeys(names))[:_MOST_TRIED]:
            with suppress(InputError):
                fields[name] = self.folder.read(name, gaps=True)
        return {name: field for name, field in fields.items() if isinstance(field.support, Grid)}

    def terrain(self, draft: Draft, level: str, run: Field) -> str | None:
        """The terrain on a run's cells, if there is no doubt which it is."""
        support = run.support
        if run.terrain is not None or not isinstance(support, Grid | Mesh):
            return None
        fitting = [name for name, each in self.terrains.items() if _fits(each.support, support)]
        fitting = (
            [name for name in fitting if name in self._models]
            or [name for name in fitting if own_tokens(name) & TERRAIN]
            or fitting
        )
        grounds = [self.terrains[name].values for name in fitting]
        if fitting and all(np.array_equal(grounds[0], each, equal_nan=True) for each in grounds):
            return fitting[0]
        cause = f"may be any of {listing(fitting)}" if fitting else "was not found"
        draft.checks["levels"].append(
            f"The terrain of level {level} {cause}. Give it as 'terrain': marks that are water "
            "elevations need it, and maps are drawn over it."
        )
        return None

    def guess_crs(self, draft: Draft, supports: list[Support]) -> None:
        """`supports` has each level's cells, or its terrain's if the runs state no CRS."""
        placed = [each for each in supports if isinstance(each, Grid | Mesh) and not each.bare]
        stated = [each.crs for each in placed if each.crs]
        if stated:
            draft.facts.append(("crs", f"{crs_name(stated[0])}, as the files state"))
            draft.crs = _code(stated[0]) if len(stated) < len(placed) else None
        elif placed:
            for name, other in self._rasters():
                if other.crs and overlap(other, placed[0]):
                    draft.crs = _code(other.crs)
                    draft.checks["crs"].append(f"The runs state no CRS. This is that of {name}.")
                    return
            draft.checks["crs"].append(
                "No file states a CRS. Add one, such as 'crs: EPSG:32618', to use longitudes and "
                "latitudes, and to place the results in a GIS."
            )

    def _rasters(self) -> Iterator[tuple[str, Support]]:
        yield from ((name, field.support) for name, field in self.terrains.items())
        others = [name for name in self.names if _RASTER.search(name) and name not in self.terrains]
        for name in others[:_MOST_TRIED]:
            with suppress(InputError):
                yield name, self.folder.read(name, gaps=True).support

    def find_observations(
        self, draft: Draft, support: Support, output: Output, terrain: np.ndarray | None
    ) -> None:
        """The files that calibration reads as observations: marks, then extents, then others."""
        names = [
            name
            for name in self.names
            if any(kind.search(name) for kind in (TABLE, _RASTER, _VECTOR))
            and name not in self.terrains
            and not own_tokens(name) & DESIGN
        ]
        names.sort(key=lambda name: not tokens(name) & OBSERVED)
        ranks, unclear = {}, {}
        for name in names[:_MOST_TRIED]:
            path, called = self.folder.root / name, bool(tokens(name) & OBSERVED)
            try:
                (seen,) = read_observations(path, support, output, terrain=terrain)
            except InputError as error:
                with suppress(InputError):
                    if called or (TABLE.search(name) and has_positions(read_sheet(path))):
                        unclear[name] = str(error)
                continue
            if called or isinstance(seen, Marks) or (isinstance(seen, Extent) and _floods(name)):
                ranks[name] = (
                    not called,
                    not isinstance(seen, Marks),
                    not isinstance(seen, Extent),
                )
        draft.observations = sorted(ranks, key=ranks.__getitem__) or list(unclear)[:1]
        if unclear and not ranks:
            draft.observation_problem = unclear[draft.observations[0]]


def _is_terrain(name: str) -> bool:
    own = own_tokens(name)
    heights = own & {"elevation", "elev", "z", "zb", "dep"} and not own & {"water", "max", "peak"}
    return bool(tokens(name) & TERRAIN or heights) and not tokens(name) & OBSERVED


def _floods(name: str) -> bool:
    """Masks of buildings and catchments are wet/dry images too, by their contents."""
    return bool(re.search("(?i)flood|inund|wet|water|sentinel|radar|emsr", name))


def _fits(ground: Support, runs: Support) -> bool:
    if isinstance(runs, Mesh):
        return overlap(ground, runs)
    return ground.shape == runs.shape if runs.bare or ground.bare else ground.matches(runs)


def _code(crs: str) -> str:
    name = crs_name(crs)
    return name if re.fullmatch(r"[A-Z]+:\d+", name) else crs
