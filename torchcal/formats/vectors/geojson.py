"""GeoJSON points, as a table."""

import json
from typing import Any

import numpy as np

from torchcal.core.crs import checked_crs
from torchcal.core.errors import InputError
from torchcal.formats.tables.cells import plain_numbers
from torchcal.formats.tables.sheets import Sheet
from torchcal.formats.text import FilePath, damaged, read_text

POSITION = ("geometry x", "geometry y")


def read_points(path: FilePath) -> tuple[Sheet, str | None]:
    """Each feature's position and properties as a row, and the CRS if the file names one."""
    try:
        document = json.loads(read_text(path, 2**26))
        features = document.get("features", [document])
        records = [_record(each, f"{path}, feature {i}") for i, each in enumerate(features, 1)]
        crs = ((document.get("crs") or {}).get("properties") or {}).get("name")
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise damaged(path, f"it is not valid JSON ({error})") from None
    except (TypeError, AttributeError, KeyError):
        raise InputError(f"{path} is not GeoJSON. Give a FeatureCollection of points.") from None
    if not records:
        raise InputError(f"{path} has no features. Add a point for each mark.")
    names = list(dict.fromkeys(name for record in records for name in record))
    rows = [[record.get(name, "") for name in names] for record in records]
    lines = list(range(1, len(rows) + 1))
    plain_numbers(rows, lines, "", str(path))
    try:
        crs = None if crs is None else checked_crs(str(crs))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Sheet(np.array(rows, dtype=object), lines, names, str(path)), crs


def _record(feature: Any, place: str) -> dict[str, str]:
    geometry = feature["geometry"] or {}
    position = geometry.get("coordinates") or []
    if geometry.get("type") == "MultiPoint" and len(position) == 1:
        position = position[0]
    elif geometry.get("type") != "Point":
        position = []
    if len(position) < 2:
        raise InputError(
            f"{place} is not one point. Give marks as points, and a flood outline as a wet/dry "
            "raster."
        )
    values = dict(zip((*POSITION, "z"), position, strict=False))
    values |= {"id": feature["id"]} if "id" in feature else {}
    values |= feature.get("properties") or {}
    return {
        key.strip(): "" if value is None else str(value).strip() for key, value in values.items()
    }
