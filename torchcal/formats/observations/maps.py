"""Observed rasters and meshes: maps of values, and images of wet and dry."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from torchcal.core.crs import crs_name, reproject
from torchcal.core.errors import InputError, warn
from torchcal.core.fields import Field
from torchcal.core.observations import Extent, Measured, Observation, known_offset
from torchcal.core.resampling import locate
from torchcal.core.supports import Grid, Mesh, Support
from torchcal.core.units import is_elevation
from torchcal.formats.agencies.codings import (
    PLAIN,
    Coding,
    classes_in,
    codes_text,
    given_coding,
    is_mask,
    usual_coding,
)
from torchcal.formats.observations.keys import FileKeys
from torchcal.formats.text import FilePath

_DEEPEST = 50  # metres: marks this far from the ground are in other units, or on another datum
_FEW, _SEVERAL = 4, 16  # so few whole numbers may well be classes, and so many might be
_MARGIN = 2  # pixels around a window, for an edge that bends between the points that trace it


def read_window(path: FilePath, keys: FileKeys, support: Support) -> Field:
    """The part of a GeoTIFF that the model covers."""
    from torchcal.formats.rasters.geotiff import read_geotiff

    by_pixel = not isinstance(keys.get("sd"), float | None)
    whole = keys.whole or support.bare or by_pixel
    window = None if whole else partial(_window, support=support, keys=keys)
    listed = keys.listed_classes
    return read_geotiff(path, keys.get("variable"), gaps=True, window=window, classes=listed)


def _window(grid: Grid, support: Support, keys: FileKeys) -> tuple[slice, slice]:
    """The rows and columns of `grid` that lie over the support."""
    lattice = np.stack(np.meshgrid(*[np.linspace(0, 1, 21)] * 2), axis=-1).reshape(-1, 2)
    if isinstance(support, Grid):
        points = support.to_world(lattice * support.shape[::-1])
    else:
        reach = np.sqrt(support.areas)[:, None]
        low, high = (support.points - reach).min(axis=0), (support.points + reach).max(axis=0)
        points = low + lattice * (high - low)
    places = grid.to_position(reproject(points, support.crs, keys.get("crs", grid.crs)))[:, ::-1]
    low, high = np.floor(places.min(axis=0)), np.ceil(places.max(axis=0))
    if not ((low < grid.shape) & (high > 0)).all():
        raise InputError(
            f"{keys.source} ({grid.describe()}) does not overlap the emulator's "
            f"{support.describe()}. Check the file, and the key 'crs'."
        )
    ends = np.clip([low - _MARGIN, high + _MARGIN], 0, grid.shape).astype(int).T.tolist()
    return slice(*ends[0]), slice(*ends[1])


def located(field: Field, keys: FileKeys, support: Support) -> Field:
    """A map with a place: its own, or the emulator's cells if it is a bare array."""
    if field.times is not None:
        keys.note(f"its {field.times.size} bands or times are reduced to each cell's maximum.")
        field = field.peak()
    own = field.support
    if not isinstance(own, Grid | Mesh) or own.bare:
        if own.shape not in (support.shape, (support.size,)):
            raise InputError(
                f"{keys.source} has shape {own.shape} and no coordinates, but the emulator "
                f"predicts a {support.describe()}. Give it that shape, or save it with coordinates."
            )
        return replace(field, support=support)
    crs = keys.get("crs", own.crs)
    if crs is None and support.crs is not None:
        keys.note(
            f"no CRS is stated; taken as the emulator's, {crs_name(support.crs)} (the key 'crs' "
            "changes that)."
        )
    return replace(field, support=replace(own, crs=crs or support.crs))


def may_be_classes(classes: np.ndarray, most: int = _FEW) -> bool:
    """Whether a map's different values are a few whole numbers."""
    return bool(0 < len(classes) <= most and not (classes % 1).any())


def coding_of(field: Field, classes: np.ndarray, keys: FileKeys) -> Coding | None:
    """How an image with these `classes` codes wet and dry, or None for a map of values."""
    own, shared = keys.own, keys.shared
    if own.kind == "map":
        return None
    if own.wet is not None or own.dry is not None:
        return given_coding(keys.get("wet"), keys.get("dry"), classes, keys.source)
    if classes.tolist() in ([0, 1], [1]):
        return PLAIN
    kind = own.kind or shared.kind
    usual = None if kind == "map" else usual_coding(field, classes)
    if usual or kind == "map" or not (own.kind or may_be_classes(classes, _SEVERAL)):
        return usual
    if shared.wet is not None or shared.dry is not None:
        return given_coding(shared.wet, shared.dry, classes, keys.source)
    if not own.kind and not may_be_classes(classes):
        if field.values.size > _SEVERAL**2:
            warn(
                f"{keys.source} holds only the values {codes_text(classes)}, and is read as a map "
                "of them. If they are classes, give the keys 'wet' and 'dry'; if not, kind=map."
            )
        return None
    if kind == "extent" and len(classes) == 2 and classes[0] == 0:
        return Coding((classes[1],), (0,))
    if kind == "extent" and not classes[~is_mask(classes)].any():
        return PLAIN
    if kind == "extent":
        raise InputError(
            f"{keys.source} is not a wet/dry image in a usual coding: it holds "
            f"{codes_text(classes)}. Say what they mean, as in wet=[1,2] dry=[0]."
        )
    raise InputError(
        f"{keys.source} holds only the values {codes_text(classes)}, so it may be a wet/dry image "
        "or a map of values. Say which with kind=extent or kind=map, or name its classes, as in "
        "wet=[1,2] dry=[0]."
    )


def mapped(
    field: Field,
    classes: np.ndarray,
    sd: Any,
    keys: FileKeys,
    support: Support,
    terrain: np.ndarray | None,
) -> Observation:
    """A located map as an extent or as values. `classes` are its file's different values."""
    coding = coding_of(field, classes, keys)
    if coding is None:
        return _measured(within_area(field, keys), sd, keys, support, terrain)
    if coding != PLAIN or len(classes) > 2 or is_mask(classes).any():
        keys.note(f"read with {coding.describe(classes)}.")
    return extent(replace(field, values=coding.apply(field.values)), keys)


def within_area(field: Field, keys: FileKeys) -> Field:
    """The field with gaps outside the key `area`."""
    if keys.get("area") is None:
        return field
    from torchcal.formats.observations.outlines import surveyed

    inside = surveyed(keys.get("area"), field.support, keys)
    return replace(field, values=np.where(inside, field.flat, np.nan))


def extent(field: Field, keys: FileKeys) -> Extent:
    """A field of ones and zeros as an observation."""
    field = within_area(field, keys)
    seen = classes_in(field.values).tolist()
    if seen == [1]:
        warn(
            f"{keys.source} has no dry pixel, so it cannot show that a flood is too large. "
            "If its nodata value marks dry land, add dry=nodata."
        )
    elif seen == [0]:
        warn(f"{keys.source} has no wet pixel over the model. Check its date, and the key 'wet'.")
    return Extent(field, keys.get("error_rate"), keys.get("threshold") or 0.0)


def _measured(
    field: Field, sd: Any, keys: FileKeys, support: Support, terrain: np.ndarray | None
) -> Measured:
    field, offset = keys.scaled(field), keys.get("datum_offset")
    stated = "elevation" if is_elevation(field.name) else None
    if (keys.own.quantity or stated) == "elevation" and not is_elevation(keys.output.name):
        if terrain is None:
            raise InputError(
                f"{keys.source} holds water elevations, and the emulator has no terrain to turn "
                "them into depths. Give depths, or add 'terrain' to the study and train again."
            )
        cell = locate(field.support, reproject(support.points, support.crs, field.support.crs))
        # A known offset is added here, since it decides which cells are dry.
        above = np.where(cell >= 0, field.flat[cell], np.nan) - terrain.ravel()
        above, offset = above + known_offset(offset), offset if offset == "infer" else None
        if offset != "infer":
            check_heights(above, keys.source)
        keys.note("water elevations are turned into depths over the emulator's terrain.")
        field = replace(field, values=np.maximum(above, 0), support=support, terrain=None)
        sd = sd[cell] if np.ndim(sd) else sd
    return Measured(field, sd, offset)


def check_heights(above_ground: np.ndarray, source: str) -> None:
    """Refuse water elevations that are nowhere near the ground."""
    known = above_ground[~np.isnan(above_ground)]
    if known.size and abs(typical := np.median(known)) > _DEEPEST:
        raise InputError(
            f"The water elevations in {source} lie about {abs(typical):.0f} "
            f"{'above' if typical > 0 else 'below'} the model's ground. Check their datum, and "
            "the keys 'units' (such as units=ft), 'quantity' and 'datum_offset'."
        )
