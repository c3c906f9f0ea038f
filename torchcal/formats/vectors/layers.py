"""A layer of geometries with their attributes, however it was stored."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely

from torchcal.core.errors import InputError
from torchcal.formats.tables.cells import plain_numbers
from torchcal.formats.tables.sheets import Sheet
from torchcal.formats.vectors.kinds import POSITION


@dataclass(frozen=True)
class Layer:
    """`shapes (features,)`, None where one has no place, and a `table` of text indexed from 1."""

    shapes: np.ndarray
    table: pd.DataFrame
    crs: str | None
    source: str

    def rows(self, kept: np.ndarray) -> "Layer":
        return replace(self, shapes=self.shapes[kept], table=self.table[kept])

    @property
    def polygons(self) -> np.ndarray:
        """The single polygons among the shapes."""
        return polygons_of(self.shapes)

    def points(self) -> Sheet:
        """A row for each feature: its position, any height as `z`, and its attributes."""
        counts = shapely.get_num_coordinates(self.shapes)
        for feature in self.table.index[counts > 1][:1]:
            raise InputError(
                f"{self.source}, feature {feature} is not one point or a polygon. Give marks as "
                "points, and a flood's outline as polygons."
            )
        places = np.full((len(counts), 3), np.nan)
        places[counts == 1] = shapely.get_coordinates(self.shapes, include_z=True)
        names = [*POSITION, "z"] if np.nan_to_num(places[:, 2]).any() else [*POSITION]
        table = pd.DataFrame(places[:, : len(names)], self.table.index, names).map(repr)
        table = table if counts.any() else table[[]]  # plain records have columns of positions
        table = table.assign(**{name: self.table[name] for name in self.table})
        rows, lines = table.to_numpy(dtype=object).tolist(), list(table.index)
        plain_numbers(rows, lines, "", self.source)
        cells = np.array(rows, dtype=object).reshape(table.shape)
        return Sheet(cells, lines, list(table.columns), self.source)


Layers = dict[str, Callable[[], Layer]]  # by name, each read when it is called


def polygons_of(shapes: np.ndarray) -> np.ndarray:
    """The polygons in any geometries, with collections taken apart."""
    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes = shapely.get_parts(shapes)
    polygons = shapes[shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON]
    return polygons[~shapely.is_empty(polygons)]


def merged(polygons: np.ndarray) -> shapely.Geometry:
    """The ground in any of the polygons, which may overlap or cross themselves."""
    return shapely.union_all(polygons_of(shapely.make_valid(polygons)))


def layer_of(shapes: object, table: pd.DataFrame, crs: str | None, source: str) -> Layer:
    """A layer with its attributes as text, which is empty where one has no value."""
    text = table.astype(object).where(table.notna(), "").map(lambda cell: str(cell).strip())
    text = text.rename(columns=lambda name: str(name).strip()).astype(object)
    text = text.loc[:, ~text.columns.duplicated()].set_axis(range(1, len(text) + 1))
    layer = Layer(np.asarray(shapes, dtype=object), text, crs, source)
    places, owners = shapely.get_coordinates(layer.shapes, return_index=True)
    for feature in owners[~(abs(places) < 1e10).all(axis=1)][:1]:
        raise InputError(f"{source}, feature {feature + 1} has impossible coordinates. Correct it.")
    return layer
