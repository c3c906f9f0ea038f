"""GeoTIFF rasters."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
import rasterio
from rasterio.errors import RasterioError

from torchcal.core.crs import parse_crs
from torchcal.core.errors import InputError, choices
from torchcal.core.fields import Field
from torchcal.core.supports import Grid, TimeAxis
from torchcal.formats.atomic import atomic_file
from torchcal.formats.locking import exclusive
from torchcal.formats.rasters.ascii_grid import sidecar_crs
from torchcal.formats.text import (
    TIFF_MARKS,
    FilePath,
    check_size,
    damaged,
    is_gzip,
    read_bytes,
    read_head,
)


def read_geotiff(path: FilePath, variable: str | None = None, *, gaps: bool = False) -> Field:
    """Read a raster; several bands are time steps, unless `variable` names or numbers one.

    With `gaps`, NaN is no data even if the file declares another value.
    """
    for mask in (Path(f"{path}.msk"), Path(f"{path}.MSK")):  # GDAL opens these with any driver
        if mask.is_file() and not read_head(mask, 4).startswith(TIFF_MARKS):
            raise InputError(f"{mask} is not a TIFF mask. Remove it.")
    try:
        with exclusive(), ExitStack() as stack:
            if is_gzip(path):
                opened = stack.enter_context(rasterio.MemoryFile(read_bytes(path))).open("GTiff")
            else:
                opened = rasterio.open(Path(path).resolve(), driver="GTiff")
            return _field(stack.enter_context(opened), path, variable, gaps)
    except RasterioError as error:
        raise damaged(path, error.__cause__ or error) from None


def _field(
    raster: rasterio.DatasetReader, path: FilePath, variable: str | None, gaps: bool
) -> Field:
    bands = _bands(raster, path, variable)
    check_size(len(bands) * raster.height * raster.width, path)
    stored = raster.read(bands, masked=True)
    values = stored.astype(float).filled(np.nan)
    undeclared = raster.nodata is not None and not np.isnan(raster.nodata) and not gaps
    bad = np.isinf(values) | (np.isnan(values) & ~np.ma.getmaskarray(stored) & undeclared)
    for band, row, column in np.argwhere(bad)[:1]:
        raise InputError(
            f"{path}, row {row + 1}, column {column + 1}: '{values[band, row, column]}' is not a "
            "finite number. If the run diverged, run it again; otherwise set such cells to nodata."
        )
    for layer, band in zip(values, bands, strict=True):
        layer *= raster.scales[band - 1]
        layer += raster.offsets[band - 1]
    transform = None if raster.transform.is_identity else tuple(raster.transform)
    crs = raster.crs.to_wkt() if raster.crs else sidecar_crs(path)
    return Field(
        values,
        Grid(raster.height, raster.width, transform, crs),
        times=TimeAxis(np.arange(len(bands))) if len(bands) > 1 else None,
        name=raster.descriptions[bands[0] - 1],
        units=raster.units[bands[0] - 1] or raster.tags(bands[0]).get("units"),
        source=str(path),
    )


def _bands(raster: rasterio.DatasetReader, path: FilePath, variable: str | None) -> list[int]:
    colours = [colour.name for colour in raster.colorinterp]
    bands = [band for band in raster.indexes if colours[band - 1] != "alpha"]
    if variable is not None and len(bands) > 1:
        names = {raster.descriptions[band - 1] or str(band): band for band in bands}
        lookup = {str(band): band for band in bands} | {k.casefold(): v for k, v in names.items()}
        if variable.casefold() not in lookup:
            raise InputError(f"{path} has no band '{variable}'. {choices(variable, names)}")
        return [lookup[variable.casefold()]]
    if colours[:3] == ["red", "green", "blue"]:
        raise InputError(
            f"{path} is a colour picture. Export the values themselves as one band, or pick a "
            "band with variable=1."
        )
    return bands


def write_geotiff(
    path: FilePath,
    values: np.ndarray,
    grid: Grid,
    *,
    name: str | None = None,
    units: str | None = None,
) -> None:
    """Write one float32 band with the grid's place and CRS; NaN becomes nodata."""
    with (
        atomic_file(path) as temporary,
        exclusive(),
        rasterio.open(
            temporary.resolve(),
            "w",
            driver="GTiff",
            height=grid.rows,
            width=grid.columns,
            count=1,
            dtype="float32",
            nodata=-9999,
            crs=parse_crs(grid.crs) if grid.crs else None,
            transform=rasterio.Affine(*grid.transform) if grid.transform else None,
            compress="deflate",
        ) as raster,
    ):
        raster.write(np.where(np.isnan(values), -9999, values).reshape(grid.shape), 1)
        raster.descriptions, raster.units = (name or "",), (units or "",)
