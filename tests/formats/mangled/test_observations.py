"""A truncated or mangled file is read or refused, and never raises anything else."""

import gzip
import json
from contextlib import suppress

import pandas as pd
import pytest
import shapely

from tests.formats.mangled.mangling import generators, mangled, mangled_inside, replaced
from tests.formats.observations import samples
from tests.formats.observations.samples import FLOOD, GRID, WET, in_time, on_map, write_vectors
from torchcal import InputError
from torchcal.formats.description import describe

HEADER = "ncols 5\nnrows 4\nxllcorner 500000\nyllcorner 4500000\ncellsize 100\nNODATA_value -9\n"
SERIES = {
    "usgs.rdb": samples.RDB,
    "peaks.rdb": samples.PEAKS,
    "waterml.json": samples.waterml(),
    "features.json": json.dumps({"features": [{"properties": r} for r in samples.water_data()]}),
    "grdc.txt": samples.GRDC,
    "old_grdc.txt": samples.OLD_GRDC,
    "nrfa.csv": samples.NRFA,
    "dated.csv": "date,time,flow (l/s)\n2011-09-01,12:00,1.5\n2011-09-02,12:00,3\n",
    "steps.csv": "year,month,day,flow\n2011,9,1,1.5\n2011,9,2,2.5\n2011,9,3,3\n",
}
MAPS = {
    "depth.asc": HEADER + "0 0.5 -9 1.25 2\n" * 4,
    "depth.asc.gz": gzip.compress((HEADER + "0 0.5 -9 1.25 2\n" * 4).encode(), mtime=0),
    "extent.tif": samples.image(WET, nodata=255, compress="deflate"),
    "depth.tif": samples.image(WET * 1.5, dtype="float32"),
    "marks.csv": "Site,x,y,depth_ft,sd,dry\nA,500050,4500050,1.5,0.1,no\nB,500150,4500050,,,yes\n",
    "stn.csv": pd.DataFrame(samples.stn_rows()).to_csv(index=False),
}
VECTORS = [f"flood.{suffix}" for suffix in ("shp", "shx", "prj", "zip", "gpkg", "geojson", "kmz")]
VECTORS += [f"marks.{suffix}" for suffix in ("shp", "dbf", "geojson", "kml")]
# Any cut takes something that these formats promise. The others may end after any line.
SIZED = [name for name in VECTORS if not name.endswith("prj")]
SIZED += ["waterml.json", "features.json", "depth.asc.gz", "extent.tif", "depth.tif"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("damage")
    for name, contents in (SERIES | MAPS).items():
        (folder / name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
    for name in VECTORS:
        if name.startswith("flood") and not (folder / name).exists():
            write_vectors(folder / name, FLOOD, {"name": ["a", "b"]})
        elif not (folder / name).exists():
            write_vectors(folder / name, shapely.points(GRID.points[:2]), {"depth": [1.5, 2]})
    return folder


def attempt(path, data):
    """Read `data` in place of the file, and say whether it was taken as an observation."""
    with replaced(path, data):
        with suppress(InputError):
            describe(path)
        with suppress(InputError):
            return (in_time if path.name in SERIES else on_map)(path) is not None
    return False


@pytest.mark.parametrize("name", [*SERIES, *MAPS, *VECTORS])
def test_damage_gives_an_input_error_or_a_reading(folder, name):
    path = folder / name
    whole = path.read_bytes()
    for trial, random in enumerate(generators(name, 6)):
        assert not (attempt(path, whole[: random.integers(len(whole) - 2)]) and name in SIZED)
        inside = trial % 2 and name.endswith(("zip", "kmz"))
        data = (mangled_inside if inside else mangled)(whole, random)
        attempt(path, mangled(data, random) if data and not trial % 3 else data)


@pytest.mark.parametrize("name", [*SERIES, *MAPS, *VECTORS])
def test_the_whole_file_is_read(folder, name):
    assert attempt(folder / name, (folder / name).read_bytes())
