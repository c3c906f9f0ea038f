"""A CRS as the attributes of a CF grid mapping, and back."""

import contextlib
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from pyproj import CRS, Transformer
from pyproj.crs import GeographicCRS
from pyproj.crs.coordinate_system import Ellipsoidal2DCS
from pyproj.exceptions import ProjError

from torchcal.core.crs import parse_crs
from torchcal.core.units import factor, si_unit
from torchcal.formats.locking import exclusive

_CF_UNITS = {"m": "m", "km": "km", "ft": "ft", "us-ft": "US_survey_foot"}
_WKT = ("crs_wkt", "spatial_ref")
_FAULTS = (ProjError, LookupError, TypeError, ValueError, AttributeError)
_WGS84_AXES = (6378137.0, 6356752.314245)  # metres
_SAME_BUT_FOR_NAMES = 50  # PROJ's confidence in a CRS that differs only in names and axis order
_SAME_PLACE = 1e-7  # degrees, about a centimetre


def metres_in(units: str) -> float:
    """The size of a coordinate's unit; a metre unless it says otherwise."""
    if si_unit(units) == "m":
        return factor(units, "m", "A coordinate")
    scaled = re.fullmatch(r"(\d*\.?\d+) (m|metre|meter)s?", units.strip())
    return (float(scaled[1]) if scaled else 0) or 1.0


def stated_crs(attrs: Mapping[Any, Any], metres: float) -> str | None:
    """The CRS of a grid mapping's parameters, or None if they make none.

    The file's coordinates, and so its false easting, count in units of so many `metres`. The CRS
    is in metres, or in feet if they are.
    """
    try:
        return _identified(_built(attrs, metres).to_wkt())
    except _FAULTS:
        return None


def _built(attrs: Mapping[Any, Any], metres: float) -> CRS:
    plain = {key: np.asarray(value).tolist() for key, value in attrs.items() if key not in _WKT}
    for key in plain.keys() & {"false_easting", "false_northing"}:
        plain[key] = float(plain[key]) * metres
    crs = CRS.from_cf(plain)
    degrees_only = plain["grid_mapping_name"] == "latitude_longitude"
    if crs.datum and crs.datum.name == "undefined" and crs.ellipsoid:
        axes = (crs.ellipsoid.semi_major_metre, crs.ellipsoid.semi_minor_metre)
        if degrees_only or np.allclose(axes, _WGS84_AXES, 0, 5e-5):  # GRS 1980 is 0.1 mm off
            crs = CRS.from_cf(plain | {"horizontal_datum_name": "WGS84"})
    if degrees_only and not crs.is_bound:  # in the order of axes that EPSG has
        return GeographicCRS(crs.name, crs.datum, Ellipsoidal2DCS("LATITUDE_LONGITUDE"))
    if metres < 1 and crs.type_name == "Projected CRS":
        parts = crs.to_json_dict()
        for axis in parts["coordinate_system"]["axis"]:
            axis["unit"] = {"type": "LinearUnit", "name": "foot", "conversion_factor": metres}
        return CRS.from_json_dict(parts)
    return crs


@lru_cache(maxsize=16)  # a search of the register takes a second
def _identified(wkt: str) -> str:
    """The EPSG code if only one fits, since that brings the datum's shift with it."""
    known = CRS(wkt).list_authority("EPSG", _SAME_BUT_FOR_NAMES)
    best = [each for each in known if each.confidence == known[0].confidence]
    return f"EPSG:{best[0].code}" if len(best) == 1 else wkt


def mapping_attributes(crs: str, points: np.ndarray) -> dict[str, Any]:
    """WKT, and CF's own parameters if they put these `(points, 2)` where the CRS does."""
    wkt = parse_crs(crs).to_wkt()
    attrs = dict.fromkeys(_WKT, wkt)
    with contextlib.suppress(*_FAULTS), exclusive():
        whole = CRS(wkt)
        own = {key: value for key, value in whole.to_cf().items() if key != "crs_wkt"}
        metres = whole.axis_info[0].unit_conversion_factor if whole.is_projected else 1.0
        again = _built(own, metres).to_wkt()
        if np.allclose(degrees(again, points), degrees(crs, points), 0, _SAME_PLACE):
            attrs |= own
    return attrs


def degrees(crs: str, points: np.ndarray) -> np.ndarray:
    """Longitude and latitude `(2, points)` on the CRS's own datum; NaN if it is not on Earth."""
    with contextlib.suppress(ProjError):
        if transformer := _to_degrees(crs):
            return np.array(transformer.transform(*points.T))
    return np.full(points.T.shape, np.nan)


@lru_cache(maxsize=16)  # to find one takes longer than to write a small file
def _to_degrees(crs: str) -> Transformer | None:
    source = CRS(parse_crs(crs).to_wkt())
    if not (source.datum and source.ellipsoid and source.geodetic_crs):
        return None
    target = GeographicCRS(datum=source.geodetic_crs.datum)
    return Transformer.from_crs(source, target, always_xy=True)


def axis_attributes(crs: str | None, rotated_pole: bool) -> list[dict[str, str]]:
    """What CF asks of the x and the y coordinate. Without a CRS their units are not known."""
    if crs is None:
        return [{"long_name": f"{axis} coordinate"} for axis in "xy"]
    parsed = parse_crs(crs)
    if rotated_pole:
        pairs = [("grid_longitude", "degrees"), ("grid_latitude", "degrees")]
    elif parsed.is_geographic:
        pairs = [("longitude", "degrees_east"), ("latitude", "degrees_north")]
    else:
        metres = parsed.units_factor[1]
        same = (cf for own, cf in _CF_UNITS.items() if np.isclose(metres_in(own), metres, 1e-8))
        units = next(same, "")
        pairs = [(f"projection_{axis}_coordinate", units or f"{metres!r} m") for axis in "xy"]
    return [{"standard_name": n, "long_name": n.replace("_", " "), "units": u} for n, u in pairs]
