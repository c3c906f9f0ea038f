"""Maps of any kind as rasters, for GeoTIFFs."""

import numpy as np
from rasterio import Affine
from rasterio.features import rasterize

from torchcal.core.resampling import locate
from torchcal.core.supports import Grid, Mesh

_MOST_PIXELS = 4_000_000


def raster_of(support: Grid | Mesh) -> tuple[Grid, np.ndarray]:
    """A grid over the support, and the cell under each pixel `(rows, columns)`, or -1 for none.

    A grid is its own raster. A mesh gets pixels half as wide as its smaller cells.
    """
    if isinstance(support, Grid):
        return support, np.arange(support.size).reshape(support.shape)
    if support.outlines is None:
        reach = np.sqrt(support.areas)[:, None] / 2
        corners = np.concatenate([support.points - reach, support.points + reach])
    else:
        corners = support.outlines.reshape(-1, 2)
    (west, south), (east, north) = np.nanmin(corners, axis=0), np.nanmax(corners, axis=0)
    least = (east - west) * (north - south) / _MOST_PIXELS
    pixel = float(np.sqrt(max(np.quantile(support.areas, 0.1) / 4, least)))
    rows, columns = (int(np.ceil(side / pixel - 1e-6)) for side in (north - south, east - west))
    grid = Grid.north_up(rows, columns, west=west, north=north, cell=pixel, crs=support.crs)
    if support.outlines is None:
        return grid, locate(support, grid.points).reshape(grid.shape)
    rings = (outline[~np.isnan(outline[:, 0])].tolist() for outline in support.outlines)
    shapes = (
        ({"type": "Polygon", "coordinates": [[*ring, ring[0]]]}, cell)
        for cell, ring in enumerate(rings)
        if len(ring) > 2
    )
    transform = Affine(*grid.affine.ravel())
    return grid, rasterize(shapes, grid.shape, fill=-1, transform=transform, dtype="int32")


def painted(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A map's values on the pixels of `raster_of`; NaN where there is no cell."""
    return np.where(cells >= 0, values.ravel()[cells], np.nan)
