"""Observations in files of geometries: points are marks, and polygons a flood's outline."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely

from torchcal.core.checks import find_name
from torchcal.core.crs import crs_name, reproject
from torchcal.core.errors import InputError, listing
from torchcal.core.fields import Field
from torchcal.core.supports import Support
from torchcal.formats.observations.keys import FileKeys
from torchcal.formats.text import FilePath
from torchcal.formats.vectors.files import opened
from torchcal.formats.vectors.layers import Layer, Layers, merged

# Layers, as Copernicus EMS and UNOSAT name them. Permanent water is cut out of their floods.
_AREA = r"area.?of.?interest|analysis.?extent|(^|[\W_])aoi$|survey(ed)?.?area"
_UNSEEN = r"not.?analy[sz]ed|cloud.?obstruction|hydrography.?(a|poly)(\b|_)|permanent.?water"
_FLOOD = (r"observed.?event.?a|crisis.?information.?poly", r"flood|inundat|water|hwm|mark")
_CLASSES = ("dn", "gridcode", "class", "value", "probability")


@dataclass(frozen=True)
class Outline:
    """The `flood`, the `area` that was surveyed if its file says, and what was `unseen` in that."""

    flood: Layer
    area: list[Layer]
    unseen: list[Layer]

    def on(self, support: Support, keys: FileKeys) -> Field:
        """Each cell as its centre is: 1 in the flood, 0 outside it, NaN where nobody looked."""
        crs = keys.own.crs
        wet = covered([located(self.flood, keys, crs)], support)
        if not wet.any():
            raise InputError(
                f"No polygon of {keys.source} lies on the emulator's {support.describe()}: it "
                "does not overlap. Check the file, and the key 'crs'."
            )
        seen = ~covered([located(each, keys, crs) for each in self.unseen], support) | wet
        if self.area and keys.own.area is None:
            seen &= covered([located(each, keys, crs) for each in self.area], support)
        elif keys.get("area") is None:
            keys.note("all ground outside it is taken as dry (the key 'area' gives what was seen).")
        return Field(np.where(seen, wet, np.nan), support, source=keys.source)


def read_vectors(path: FilePath, keys: FileKeys) -> Outline | Layer:
    """An outline, or else the layer of marks."""
    with opened(path) as layers:
        names = _chosen(layers, keys)
        layer = _joined([layers[name]() for name in names], keys.source)
        if keys.own.kind == "marks" and len(layer.polygons):
            layer = layer.rows(shapely.get_dimensions(layer.shapes) == 0)
        if not len(layer.shapes):
            raise InputError(f"{path} has no features to use. Add a point for each mark.")
        if not len(layer.polygons):
            return layer
        area, unseen = (
            [name for name in _named(layers, pattern) if name not in names]
            for pattern in (_AREA, _UNSEEN)
        )
        if area:
            keys.note(f"{listing(area)} is taken as the area that was surveyed.")
        if unseen:
            keys.note(f"what lies in {listing(unseen)} is left out.")
        others = ([layers[name]() for name in group] for group in (area, unseen))
        return Outline(_flooded(layer, keys), *others)


def surveyed(path: FilePath, support: Support, keys: FileKeys) -> np.ndarray:
    """Which cells `(cells,)` lie in the polygons that the key `area` names."""
    with opened(path) as layers:
        names = _named(layers, _AREA) or list(layers)
        if len(names) > 1:
            raise InputError(
                f"The area {path} has several layers: {listing(names)}. Give a file with one."
            )
        layer = layers[names[0]]()
    inside = covered([located(layer, replace(keys, source=str(path)), None)], support)
    if not inside.any():
        raise InputError(
            f"The area {path} has no polygon that overlaps the {support.describe()}. Check the "
            "file and its CRS."
        )
    return inside


def _named(layers: Layers, pattern: str) -> list[str]:
    return [name for name in layers if re.search(pattern, name, re.IGNORECASE)]


def _chosen(layers: Layers, keys: FileKeys) -> list[str]:
    """The layers that the key `layer` names, or else the one that can be meant."""
    if keys.own.layer is not None or (keys.shared.layer is not None and len(layers) > 1):
        return [find_name(n, layers, f"{keys.source} has no layer") for n in keys.get("layer")]
    names = [name for name in layers if name not in _named(layers, f"{_AREA}|{_UNSEEN}")]
    likely = ([name for name in _named(layers, pattern) if name in names] for pattern in _FLOOD)
    names = next(filter(None, likely), names) or list(layers)
    if len(names) > 1:
        raise InputError(
            f"{keys.source} has several layers: {listing(names, 30)}. Pick one, or a list of "
            "them, with the key 'layer'."
        )
    if len(layers) > 1:
        keys.note(
            f"of its {len(layers)} layers, {names[0]} is read (the key 'layer' changes that)."
        )
    return names


def _joined(layers: list[Layer], source: str) -> Layer:
    if len({layer.crs for layer in layers}) > 1:
        raise InputError(f"The layers of {source} are in different systems. Give one at a time.")
    table = pd.concat([layer.table for layer in layers]).fillna("")
    shapes = np.concatenate([layer.shapes for layer in layers])
    return Layer(shapes, table.set_axis(range(1, len(table) + 1)), layers[0].crs, source)


def _flooded(layer: Layer, keys: FileKeys) -> Layer:
    """The features that show water."""
    layer = layer.rows(keys.selected(layer.table))
    areas = shapely.get_dimensions(layer.shapes) == 2
    if not areas.all():
        keys.note(f"{(~areas).sum()} features that are no polygons are left out.")
        layer = layer.rows(areas)
    for name, column in layer.table.items():
        flood = column.str.contains("flood", case=False).to_numpy(dtype=bool)
        if keys.get("where") is not None or column.nunique() < 2:
            continue
        if str(name).casefold() == "event_type" and 0 < flood.sum() < len(flood):
            keys.note(
                f"{(~flood).sum()} polygons of {listing(column[~flood].unique())} are left out."
            )
            return layer.rows(flood)
        if str(name).casefold() in _CLASSES:
            raise InputError(
                f"The polygons of {keys.source} have several values of {name}: "
                f"{listing(column.unique())}. Say which are flooded, as in "
                f"where={{{name}:[{max(column)}]}}."
            )
    return layer


def located(layer: Layer, keys: FileKeys, own: str | None) -> Layer:
    """The layer with its CRS, which stays None if it is the emulator's. `own` overrules it."""
    crs = own or layer.crs or keys.get("crs")
    if crs is None and len(layer.polygons):
        degrees = (abs(shapely.total_bounds(layer.polygons)) <= (360, 90, 360, 90)).all()
        crs = "EPSG:4326" if degrees else None
        taken = "WGS 84" if degrees else "the emulator's"
        keys.note(f"no CRS is stated; taken as {taken} (the key 'crs' changes that).")
    return replace(layer, crs=crs)


def covered(layers: list[Layer], support: Support) -> np.ndarray:
    """Which cells `(cells,)` have their centre in a polygon."""
    inside = np.zeros(support.size, bool)
    for layer in layers:
        # The centres are moved and not the polygons, whose long edges would have to bend.
        points = reproject(support.points, support.crs, layer.crs)
        polygons, window = layer.polygons, shapely.box(*points.min(axis=0), *points.max(axis=0))
        near = polygons[shapely.STRtree(polygons).query(window)]
        if layer.crs and support.crs is None and len(polygons) and not len(near):
            raise InputError(
                f"{layer.source} is in {crs_name(layer.crs)}, but the emulator has no CRS to "
                "convert it to. Add 'crs' to the study and train again."
            )
        whole = merged(near)
        shapely.prepare(whole)
        inside |= shapely.intersects_xy(whole, *points.T)
    return inside
