"""GeoJSON, and plain JSON lists of records. GDAL is not used: it would fetch a linked CRS."""

from typing import Any

import pandas as pd
import shapely
from shapely.geometry import shape

from torchcal.core.crs import checked_crs
from torchcal.core.errors import InputError
from torchcal.formats.text import MAX_TEXT_BYTES, FilePath, read_json
from torchcal.formats.vectors.layers import Layer, layer_of


def read_geojson(path: FilePath) -> Layer:
    """Each feature's geometry and properties, and the CRS if the file names one."""
    document = read_json(path, MAX_TEXT_BYTES)
    try:
        if isinstance(document, list):
            document = {"features": [_feature(each) for each in document]}
        features = document.get("features", [document])
        shapes = [_shape(each, f"{path}, feature {i}") for i, each in enumerate(features, 1)]
        records = [
            ({"id": each["id"]} if "id" in each else {}) | (each.get("properties") or {})
            for each in features
        ]
        crs = ((document.get("crs") or {}).get("properties") or {}).get("name")
    except (TypeError, AttributeError, KeyError):
        raise InputError(
            f"{path} is not GeoJSON. Give a FeatureCollection of points or polygons."
        ) from None
    try:
        crs = None if crs is None else checked_crs(str(crs))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    table = pd.DataFrame(records, index=range(len(records)), dtype=object)
    return layer_of(shapes, table, crs, str(path))


def _feature(record: Any) -> Any:
    return record if record.get("type") == "Feature" else {"geometry": None, "properties": record}


def _shape(feature: Any, place: str) -> Any:
    geometry = feature if {"coordinates", "geometries"} & feature.keys() else feature["geometry"]
    try:
        if geometry and geometry["type"] == "Point":
            return shapely.points([float(each) for each in geometry["coordinates"][:3]])
        return shape(geometry) if geometry else None
    except Exception:  # shapely passes on whatever the nested lists make NumPy or GEOS raise
        raise InputError(
            f"{place} is not one point or a polygon. Correct its geometry, or remove it."
        ) from None
