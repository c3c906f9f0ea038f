"""Writing upskilled events."""

from pathlib import Path

import xarray as xr

from torchcal.core.supports import Grid, Mesh, Support
from torchcal.formats.rasters.geotiff import write_geotiff
from torchcal.formats.rasters.netcdf import write_netcdf
from torchcal.formats.rasters.rasterising import painter


class ResultWriter:
    """Writes `prediction.nc`, and each cell's highest mean and probability as GeoTIFFs."""

    def __init__(self, support: Support) -> None:
        assert isinstance(support, Grid | Mesh)
        self._support = support
        self._grid, self._paint = painter(support)

    def __call__(self, result: xr.Dataset, folder: Path) -> None:
        write_netcdf(folder / "prediction.nc", result, self._support)
        for file, name in (("peak.tif", "mean"), ("probability.tif", "probability")):
            peak, attrs = self._paint(result[name].values.max(axis=0)), result[name].attrs
            title = f"highest {attrs.get('long_name', name)}"
            write_geotiff(folder / file, peak, self._grid, name=title, units=attrs.get("units"))
