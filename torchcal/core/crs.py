"""Coordinate reference systems, held as WKT or an authority code such as `EPSG:32618`."""

import re
from functools import lru_cache
from typing import Any

import numpy as np

from torchcal.core.errors import InputError

_NOWHERE = 1e30  # finite, as a search for the nearest cell needs, and outside every model
_MOST_FAILURES = 200  # enough to find a few dozen stray points; more suggest a wrong CRS


@lru_cache(maxsize=64)
def parse_crs(crs: str) -> Any:
    """The rasterio CRS for a code or WKT."""
    import rasterio

    try:
        with rasterio.Env():
            return rasterio.CRS.from_user_input(crs)
    except ValueError:
        raise _unknown(crs) from None


def checked_crs(text: str) -> str:
    """A CRS given as a code, WKT or PROJ text. GDAL would also open a path or an address."""
    crs = text.strip()
    code = re.fullmatch(
        r"(?i)(?:urn:ogc:def:crs:)?(?:(epsg|esri|ogc)[ :]+(?:[\d.]*:)?)?(\d+|crs84)", crs
    )
    if code:
        crs = "EPSG:4326" if not code[2].isdigit() else f"{(code[1] or 'epsg').upper()}:{code[2]}"
    elif not re.match(r"\w+\s*\[|\+proj=|(?i:wgs84|nad83)$", crs):
        raise _unknown(crs)
    parse_crs(crs)
    return crs


def crs_text(crs: Any) -> str | None:
    """An EPSG number, or a CRS of rasterio or pyproj, as text."""
    return crs if isinstance(crs, str | None) else checked_crs(str(crs))


def _unknown(crs: str) -> InputError:
    return InputError(f"'{crs[:60]}' is not a coordinate system. Give a code such as EPSG:32618.")


@lru_cache(maxsize=64)
def same_crs(first: str | None, second: str | None) -> bool:
    """False only when both are known and differ."""
    if first is None or second is None or first == second:
        return True
    one, other = parse_crs(first), parse_crs(second)
    if any('DATUM["undefined"' in each.to_wkt() for each in (one, other)):
        return _projection(one) == _projection(other)  # a CF grid mapping need not name a datum
    code = one.to_authority()
    return bool(one == other or (code is not None and code == other.to_authority()))


def _projection(crs: Any) -> dict[str, str]:
    """PROJ's parameters, without those of the datum."""
    datum = ("datum", "ellps", "towgs84", "a", "b", "rf", "R", "no_defs")
    words = (word.partition("=") for word in crs.to_proj4().replace("+", "").split())
    return {key: value[:10] for key, _, value in words if key not in datum}


@lru_cache(maxsize=64)
def crs_name(crs: str | None) -> str:
    """A short name for messages."""
    if crs is None:
        return "no CRS"
    parsed = parse_crs(crs)
    code = parsed.to_authority()
    return ":".join(code) if code else parsed.to_wkt().split('"')[1]


def reproject(points: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """`(points, 2)` x and y (longitude first) in another CRS; unchanged if either is unknown.

    Points that the target cannot show, as on the far side of the globe, land outside any map.
    """
    if source is None or target is None or same_crs(source, target):
        return points
    from rasterio.warp import transform

    systems = parse_crs(source), parse_crs(target)
    moved = np.full(points.shape, np.nan)
    parts = [np.arange(len(points))]
    failures: list[Exception] = []
    while parts and len(failures) < _MOST_FAILURES:
        rows = parts.pop()
        try:
            moved[rows] = np.column_stack(transform(*systems, *points[rows].T))
        except Exception as error:  # GDAL's error classes are not public
            failures.append(error)  # one bad point fails the whole call, so it is found by halving
            parts += np.array_split(rows, 2) if len(rows) > 1 else []
    placed = np.isfinite(moved).all(axis=1, keepdims=True)
    if parts or (failures and not placed.any()):
        raise InputError(
            f"Coordinates in {crs_name(source)} cannot be put in {crs_name(target)}: "
            f"{str(failures[-1])[:80]}. Check the CRS and the order of the coordinates."
        )
    return np.where(placed, moved, _NOWHERE)
