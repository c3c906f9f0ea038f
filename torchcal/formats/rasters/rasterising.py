"""Maps of any kind as rasters, for GeoTIFFs."""

from collections.abc import Callable

import numpy as np
from rasterio import Affine
from rasterio.features import rasterize

from torchcal.core.resampling import locate
from torchcal.core.supports import Grid, Mesh

_MOST_PIXELS = 4_000_000


def painter(support: Grid | Mesh) -> tuple[Grid, Callable[[np.ndarray], np.ndarray]]:
    """A grid over the support, and what puts a map on it, with NaN where there is no cell.

    A grid is its own raster. A mesh gets pixels half as wide as its smaller cells.
    """
    if isinstance(support, Grid):
        return support, lambda values: values.reshape(support.shape)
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
    cells = cells_under(support, grid)
    return grid, lambda values: np.where(cells >= 0, values.ravel()[cells], np.nan)


def cells_under(mesh: Mesh, grid: Grid) -> np.ndarray:
    """The cell under each pixel `(rows, columns)`, or -1 for none."""
    if mesh.outlines is None:
        return locate(mesh, grid.points).reshape(grid.shape)
    rings = (outline[~np.isnan(outline[:, 0])].tolist() for outline in mesh.outlines)
    shapes = (
        ({"type": "Polygon", "coordinates": [[*ring, ring[0]]]}, cell)
        for cell, ring in enumerate(rings)
        if len(ring) > 2
    )
    transform = Affine(*grid.affine.ravel())
    return rasterize(shapes, grid.shape, fill=-1, transform=transform, dtype="int32")
