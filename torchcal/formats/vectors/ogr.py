"""Shapefiles, GeoPackages and KML, through pyogrio.

GDAL picks its driver from a file's name and contents, and some drivers follow paths and addresses.
So it only ever sees a checked copy, under a fixed name, in a folder that holds nothing else.
"""

import html
import re
import shutil
import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pyogrio
import shapely

from torchcal.core.crs import checked_crs
from torchcal.core.errors import InputError
from torchcal.formats.locking import exclusive
from torchcal.formats.rasters.ascii_grid import sidecar_crs
from torchcal.formats.text import MAX_BYTES, MAX_TEXT_BYTES, damaged, read_bytes, read_text
from torchcal.formats.vectors.kinds import SHAPEFILE_MARK, sibling
from torchcal.formats.vectors.layers import Layer, Layers, layer_of

_KML_TAGS = {"kml", "Document", "Folder", "Placemark", "name", "description", "MultiGeometry"}
_KML_TAGS |= {"Schema", "SimpleField", "ExtendedData", "Data", "value", "SchemaData", "SimpleData"}
_KML_TAGS |= {"Point", "LineString", "LinearRing", "Polygon", "coordinates"}
_KML_TAGS |= {"outerBoundaryIs", "innerBoundaryIs"}
_KML_DISPLAY = ["description", "timestamp", "begin", "end", "altitudeMode", "tessellate", "extrude"]
_KML_DISPLAY += ["visibility", "drawOrder", "icon", "snippet", "Description"]
_CELL = r"<t[dh][^<>]*>([^<>]*)</t[dh]>"
_TRIPLE = re.compile(r"([-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(,|$)){2,3}")


@contextmanager
def _reading(source: Path) -> Iterator[None]:
    try:
        with exclusive():
            yield
    except InputError:
        raise
    except Exception as error:  # GDAL, GEOS, SQLite and the text decoders each have their own
        raise damaged(source, re.sub(r"\S*checked\.\w+\S*", "it", str(error))[:200]) from None


def _read(copy: Path, name: str | int, source: Path) -> Layer:
    with _reading(source):
        about, ids, shapes, columns = pyogrio.raw.read(
            copy, layer=name, datetime_as_string=True, return_fids=True
        )
        table = pd.DataFrame(dict(zip(about["fields"], columns, strict=True)), range(len(ids)))
        # A GeoPackage's "undefined" systems are local ones, which cannot be converted.
        known = about["crs"] and not re.search(r"(?i)^(local_cs|engcrs)|undefined", about["crs"])
        crs = checked_crs(about["crs"]) if known else None
        return layer_of(shapely.from_wkb(shapes), table, crs, str(source))


def shapefile_layers(path: Path, scratch: Path) -> Layers:
    """The one layer of a shapefile, given any of its parts."""
    main = sibling(path, ".shp") or path
    return {main.stem: partial(_shapefile, main, scratch / "checked.shp")}


def _shapefile(path: Path, copy: Path) -> Layer:
    index = sibling(path, ".shx")
    if index is None:
        raise InputError(f"{path} lacks its .shx file. Keep all the parts of a shapefile together.")
    for part, suffix in ((path, ".shp"), (index, ".shx")):
        data = read_bytes(part)
        if data[:4] != SHAPEFILE_MARK or len(data) < max(100, 2 * int.from_bytes(data[24:28])):
            raise damaged(part, "it is not the whole part of a shapefile that its header promises")
        copy.with_suffix(suffix).write_bytes(data)
    features = (int.from_bytes(data[24:28]) - 50) // 4
    if attributes := sibling(path, ".dbf"):
        data = read_bytes(attributes)
        rows, start, width = struct.unpack("<IHH", data[4:12].ljust(8))
        if rows != features or len(data) < start + rows * width:
            raise damaged(attributes, f"it does not hold a row for each of the {features} shapes")
        copy.with_suffix(".dbf").write_bytes(data)
    if (page := sibling(path, ".cpg")) and page.stat().st_size:
        copy.with_suffix(".cpg").write_bytes(read_bytes(page, 2**20)[:40])
    return replace(_read(copy, 0, path), crs=sidecar_crs(path))


def geopackage_layers(path: Path, scratch: Path) -> Layers:
    """The tables of features. Views are removed unread, since they are programs."""
    copy = scratch / "checked.gpkg"
    copy.write_bytes(read_bytes(path))
    pending = Path(f"{path}-wal")  # edits that a GIS which has the file open has not merged yet
    if pending.is_file() and pending.stat().st_size <= MAX_BYTES:
        shutil.copyfile(pending, f"{copy}-wal")
    with _reading(path), closing(sqlite3.connect(copy, isolation_level=None)) as database:
        database.executescript("PRAGMA trusted_schema = OFF; PRAGMA synchronous = OFF")
        for kind, name, sql in database.execute(
            "SELECT lower(type), name, sql FROM sqlite_master"
        ).fetchall():
            quoted = name.replace('"', '""')
            if kind in ("view", "trigger"):
                database.execute(f'DROP {kind} IF EXISTS "{quoted}"')
            elif kind == "table" and not re.match(r"(?i)create table ", sql):
                index = (
                    r'(?i)create virtual table ("[^"]+"|[][\w\']+)\s+using rtree\s*\([\w,"\s]+\)'
                )
                if not re.fullmatch(index, sql):
                    raise InputError(f"{path} has the virtual table {name}. Export a plain copy.")
        if (verdict := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise damaged(path, verdict.splitlines()[-1])
        database.execute("PRAGMA journal_mode = DELETE").fetchall()
        tables = database.execute(
            "SELECT name FROM sqlite_master JOIN gpkg_contents ON lower(name) = lower(table_name) "
            "WHERE type = 'table' AND data_type = 'features'"
        ).fetchall()
    return {name: partial(_read, copy, name, path) for (name,) in tables}


def kml_layers(path: Path, scratch: Path) -> Layers:
    """A layer for each folder that holds placemarks. Links and styles are left out of the copy."""
    copy, text = scratch / "checked.kml", read_text(path, MAX_TEXT_BYTES)
    if "<!ENTITY" in text:
        raise InputError(f"{path} defines XML entities, which are not read. Export it again.")
    # The text is decoded already, and ArcGIS uses the prefix xsi without declaring it.
    text = re.sub(r'^\s*<\?xml[^>]*>|\sxsi:schemaLocation="[^"]*"', "", text)
    with _reading(path):
        root = _plain_kml(ElementTree.fromstring(text), path)
        if root.find(".//Placemark") is None:
            return {}
        root.tag, root.attrib = "kml", {"xmlns": "http://www.opengis.net/kml/2.2"}
        ElementTree.ElementTree(root).write(copy, "utf-8", xml_declaration=True)
        names = [str(name).replace("checked", path.stem) for name, _ in pyogrio.list_layers(copy)]
    layers = {name: _read(copy, index, path) for index, name in enumerate(names)}
    return {name: partial(_described, each) for name, each in layers.items() if len(each.shapes)}


def _plain_kml(element: ElementTree.Element, path: Path) -> ElementTree.Element:
    attributes = {key: element.attrib[key] for key in ("name", "type", "id") if element.get(key)}
    if schema := element.get("schemaUrl"):
        attributes["schemaUrl"] = "#" + schema.rpartition("#")[2]
    plain = ElementTree.Element(element.tag.rpartition("}")[2], attributes)
    plain.text = element.text
    if plain.tag == "coordinates":  # GDAL would make numbers of anything
        plain.text = re.sub(r" ?, ?", ",", " ".join((element.text or "").split()))
        for place in plain.text.split():
            if len(place) > 100 or not _TRIPLE.fullmatch(place):
                raise damaged(path, f"'{place[:40]}' is no longitude and latitude")
    plain.extend(_plain_kml(e, path) for e in element if e.tag.rpartition("}")[2] in _KML_TAGS)
    return plain


def _described(layer: Layer) -> Layer:
    """ArcGIS writes a placemark's attributes as an HTML table in its description."""
    texts = layer.table.get("description", layer.table.get("Description", [""] * len(layer.table)))
    pairs = [re.findall(rf"(?i)<tr[^<>]*>\s*{_CELL}\s*{_CELL}", text) for text in texts]
    rows = [{key: html.unescape(value).replace("<Null>", "") for key, value in p} for p in pairs]
    own = layer.table.drop(columns=_KML_DISPLAY, errors="ignore")
    table = pd.concat([own.loc[:, own.ne("").any()], pd.DataFrame(rows, own.index)], axis=1)
    return layer_of(layer.shapes, table, "EPSG:4326", layer.source)
