"""Recognising a file of geometries, without loading the libraries that read it."""

import re
from pathlib import Path, PurePosixPath

from torchcal.formats.rasters.arrays import zip_members
from torchcal.formats.text import FilePath, head_text, read_head

VECTORS = ("shapefile", "GeoPackage", "GeoJSON", "KML", "KMZ", "zipped vectors")
POSITION = ("geometry x", "geometry y")  # the columns that points get in a table
SHAPEFILE_MARK = b"\0\0\x27\x0a"
SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")

# Packages hold each layer in several formats. The first of these that a zip file has is read.
_ZIPPED = ((".shp", ".gpkg"), (".geojson",), (".kml",), (".kmz",), (".json",))


def vector_kind(path: FilePath) -> str | None:
    """Which of `VECTORS` a file is, if any."""
    head, path = read_head(path, 16), Path(path)
    part = path.suffix.lower() in SHAPEFILE_PARTS and sibling(path, ".shp")
    if part or (head.startswith(SHAPEFILE_MARK) and not any(head[4:])):
        return "shapefile"
    if head == b"SQLite format 3\0":
        return "GeoPackage"
    if head.startswith(b"PK\x03\x04"):
        members = zipped_vectors(path)
        return None if not members else "KMZ" if _suffix(members[0]) == ".kml" else "zipped vectors"
    text = head_text(path)
    if re.match(r"\s*<", text) and re.search(r"<(\w+:)?kml[\s>]", text):
        return "KML"
    return "GeoJSON" if re.match(r'\s*(```\w*\s*|//.*\n\s*)?(\[\s*)?\{\s*"', text) else None


def zipped_vectors(path: FilePath) -> list[str]:
    """The members of a zip file that are read as layers."""
    names = [name for name in zip_members(path) if not re.search(r"(^|/)(__MACOSX/|\._)", name)]
    if "xl/workbook.xml" in names or any(name.endswith(".npy") for name in names):
        return []
    found = ([name for name in names if _suffix(name) in suffixes] for suffixes in _ZIPPED)
    return next(filter(None, found), [])


def _suffix(name: str) -> str:
    return PurePosixPath(name).suffix.lower()


def sibling(path: Path, suffix: str) -> Path | None:
    """The file of the same name with another suffix, in either letter case."""
    names = (path.with_suffix(suffix), path.with_suffix(suffix.upper()))
    return next((name for name in names if name.is_file()), None)
