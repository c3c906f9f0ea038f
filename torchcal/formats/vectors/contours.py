"""Outlines of a projected flood, as a GeoPackage."""

import io
from collections.abc import Sequence

import numpy as np
import pyogrio
import shapely
from rasterio import Affine, features

from torchcal.core.crs import parse_crs
from torchcal.core.supports import Grid, Mesh
from torchcal.formats.atomic import atomic_file
from torchcal.formats.locking import exclusive
from torchcal.formats.rasters.rasterising import painter
from torchcal.formats.text import FilePath
from torchcal.formats.vectors.layers import polygons_of

CHANCES = (0.05, 0.5, 0.95)  # the median flood, and the ends of the 90% band that the maps show


def write_outlines(
    path: FilePath, support: Grid | Mesh, thresholds: Sequence[float], probability: np.ndarray
) -> None:
    """Write where each threshold is exceeded with at least each of `CHANCES`.

    `probability` has a map for each threshold. The layer `outline` has a feature for each pair
    that holds anywhere, the widest first so that a GIS draws the others over it. Its edges follow
    the pixels of `painter`, as the GeoTIFFs do.
    """
    grid, paint = painter(support)
    shapes, pairs = [], []
    for index in np.argsort(thresholds):
        pixels = paint(probability[index])
        for chance in CHANCES:
            if (inside := pixels >= chance - 1e-6).any():  # the maps may be float32
                shapes.append(_outline(inside, grid))
                pairs.append((thresholds[index], chance))
    data = io.BytesIO()
    with exclusive():
        pyogrio.raw.write(
            data,
            shapely.to_wkb(np.array(shapes, dtype=object)),
            list(np.array(pairs, dtype=float).reshape(-1, 2).T),
            ["threshold", "probability"],
            layer="outline",
            driver="GPKG",
            geometry_type="MultiPolygon",
            crs=parse_crs(grid.crs).to_wkt() if grid.crs else None,
            dataset_options={"VERSION": "1.2"},  # older GIS warn about later versions
        )
    with atomic_file(path) as temporary:
        temporary.write_bytes(data.getvalue())


def _outline(inside: np.ndarray, grid: Grid) -> shapely.MultiPolygon:
    transform = Affine(*grid.affine.ravel())
    patches = features.shapes(inside.view("uint8"), inside, transform=transform)
    rings = ([np.array(ring) for ring in patch["coordinates"]] for patch, _ in patches)
    polygons = np.array([shapely.Polygon(shell, holes) for shell, *holes in rings], dtype=object)
    return shapely.multipolygons(polygons_of(shapely.make_valid(polygons)))
