"""Opening any file of geometries."""

import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath

from torchcal.core.errors import InputError
from torchcal.formats.text import FilePath, damaged
from torchcal.formats.vectors.geojson import read_geojson
from torchcal.formats.vectors.kinds import SHAPEFILE_PARTS, vector_kind, zipped_vectors
from torchcal.formats.vectors.layers import Layer, Layers

_MOST_MEMBERS = 200  # a mapping service's package has a few dozen layers
_MOST_ZIPS = 2  # one within another: a package may hold KMZ files


@contextmanager
def opened(path: FilePath) -> Iterator[Layers]:
    """A file's layers, which can be read until the block ends."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        layers = _layers(Path(path), Path(scratch), _MOST_ZIPS)
        if not layers:
            raise InputError(f"{path} holds no points or polygons. Links to others are not read.")
        yield layers


def _layers(path: Path, scratch: Path, zips: int) -> Layers:
    kind = vector_kind(path)
    if kind == "GeoJSON":
        return {path.stem: partial(read_geojson, path)}
    if kind in ("KMZ", "zipped vectors") and zips:
        return _zipped(path, scratch, zips - 1)
    from torchcal.formats.vectors import ogr

    readers = {
        "shapefile": ogr.shapefile_layers,
        "GeoPackage": ogr.geopackage_layers,
        "KML": ogr.kml_layers,
    }
    if kind not in readers:
        raise InputError(
            f"{path} is damaged, or in no format that holds points or polygons. Give a shapefile, "
            "GeoPackage, GeoJSON, KML or KMZ file."
        )
    return readers[kind](path, scratch)


def _zipped(path: Path, scratch: Path, zips: int) -> Layers:
    members, layers = zipped_vectors(path), Layers()
    if len(members) > _MOST_MEMBERS:
        raise InputError(f"{path} holds over {_MOST_MEMBERS} layers. Unzip the one to use.")
    for number, member in enumerate(members):
        folder, name = scratch / str(number), PurePosixPath(member)
        (folder / "scratch").mkdir(parents=True)
        file = _unzip(path, member, folder)
        with _naming(file, path / name.name):
            inner = _layers(file, folder / "scratch", zips)
        for key, read in inner.items():
            label = name.stem if key == file.stem else key
            label = f"{member}:{label}" if label in layers else label
            layers[label] = partial(_member, read, file, path, name.name)
    return layers


def _unzip(path: Path, member: str, folder: Path) -> Path:
    """Unpack a member, with the other parts of a shapefile, under names of our own."""
    stem, _, suffix = member.lower().rpartition(".")
    wanted = SHAPEFILE_PARTS if suffix == "shp" else (f".{suffix}",)
    try:
        with zipfile.ZipFile(path) as archive:
            names = {name.lower(): name for name in archive.namelist()}
            for part in wanted:
                if name := names.get(stem + part):
                    with archive.open(name) as data, (folder / f"member{part}").open("wb") as file:
                        shutil.copyfileobj(data, file)
    except Exception as error:  # zipfile passes on whatever its decompressors raise
        raise damaged(path, error) from None
    return folder / f"member.{suffix}"


def _member(read: Callable[[], Layer], file: Path, path: Path, name: str) -> Layer:
    with _naming(file, path / name):
        return replace(read(), source=str(path))


@contextmanager
def _naming(file: Path, shown: Path) -> Iterator[None]:
    """Have messages speak of the zip file's member, and not of its unpacked copy."""
    try:
        yield
    except InputError as error:
        old, new = (str(each).removesuffix(each.suffix) for each in (file, shown))
        raise InputError(str(error).replace(old, new)) from None
