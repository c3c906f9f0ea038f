"""A file that is cut short or mangled is either read or refused with an `InputError`."""

import gzip
import shutil
import struct
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tests.formats.hydraulic.maps import quadtree, regular, write
from tests.formats.hydraulic.plans import write_plan
from tests.formats.mangled.mangling import generators, mangled, replaced
from torchcal.calibration.posterior import Posterior
from torchcal.core.crs import parse_crs
from torchcal.core.errors import InputError
from torchcal.core.supports import Grid, Mesh
from torchcal.formats.hydraulic import lisflood
from torchcal.formats.hydraulic.lisflood_runs import reached, unfinished
from torchcal.formats.outputs import read
from torchcal.formats.rasters.netcdf import write_netcdf
from torchcal.formats.results.models import load_model
from torchcal.formats.study.ledger import Ledger, run_problem
from torchcal.formats.text import read_text

FIXTURES = Path(__file__).parents[2] / "fixtures"
GRID = Grid.north_up(2, 3, west=3e5, north=4e6, cell=10, crs="EPSG:32618")
TEXTS = {
    "r.par": "resroot r\nsim_time 900\nmassint 10\nsteady\nkill 1\nsteadytol 1\nDEMfile a.asc\n",
    "r.mass": "Time Rain-(Inf+Evap)\n500.0 2 2 9 1 1 5.0 0 4.7 0 0 0\n",
    "r.river": "Tribs 2\n2\n5 95 40 .03 8 QVAR up\n95 5 60 .04 7\n1\n5 5 9 .03 9 QFIX 20\n",
    "r.bdy": "remark\nup\n# flow\n2 hours\n50 0\n100 1\n",
    "r.asc": "ncols 2\nnrows 1\nxllcorner 5\nyllcorner 5\ncellsize 2\nNODATA_value -1\n4 -1\n",
    "r.prj": parse_crs(GRID.crs).to_wkt(),
    "r.max": "",
}


def words(path):
    return lisflood.split(read_text(path))


def by_hand(path):
    return unfinished(path.with_name("r.max")), reached(path.with_name("r.max"))


def record(path):
    ledger = Ledger(path.parents[2] / "1.txt")
    run_problem(ledger.output, {"a": 1.0})
    scratch = shutil.copytree(ledger.place, ledger.place.with_name("copy"))
    try:
        Ledger(scratch / "1.txt").settle("other", {"a": 1.0, "b": 0.1}, trust=True)
    finally:
        shutil.rmtree(scratch)


READERS = {
    **dict.fromkeys(["4.nc", "classic.nc", "data.nc", "classic.nc.gz", "plan.hdf"], read),
    **dict.fromkeys(["sfincs3.nc", "sfincs4.nc", "a.npy", "a.npy.gz", "a.npz", "zipped.npz"], read),
    **dict.fromkeys(["quadtree.nc", "mesh.nc", "a.maxb", "r.asc.gz"], read),
    "r.prj": lambda path: read(path.with_name("r.asc.gz")),
    "r.par": by_hand,
    "r.mass": by_hand,
    "r.river": lambda path: list(lisflood.river_points(words(path), "r.river")),
    "r.bdy": lambda path: lisflood.boundary_series(words(path), "r.bdy"),
    "r.asc": lambda path: lisflood.rescale_grid(path, 2, 1),
    "run_v1/records/1.txt/run.json": record,
    "gp-2/emulator.json": lambda path: load_model(path.parent, "gp", 2),
    "gp-2/emulator.safetensors": lambda path: load_model(path.parent, "gp", 2),
    "posterior-v2/posterior.nc": Posterior.load,
    "posterior-v3/posterior.nc": Posterior.load,
}


def write_all(folder):
    values = np.arange(12.0).reshape(2, 2, 3)
    times = {"time": np.array(["2011-09-08", "2011-09-09"], "M8[ms]")}
    depth = (("time", *GRID.dims), values, {"units": "m", "valid_min": 0.0})
    write_netcdf(folder / "4.nc", xr.Dataset({"depth": depth}, GRID.coords() | times), GRID)
    stored = xr.load_dataset(folder / "4.nc").drop_encoding()
    for name, form in (("classic.nc", "NETCDF3_CLASSIC"), ("data.nc", "NETCDF3_64BIT_DATA")):
        stored.to_netcdf(folder / name, format=form, engine="netcdf4", unlimited_dims=["time"])
    write_plan(folder / "plan.hdf")
    write(folder / "sfincs3.nc", *regular())
    write(folder / "sfincs4.nc", *regular(), "NETCDF4")
    np.save(folder / "a.npy", values)
    np.savez(folder / "a.npz", values)
    np.savez_compressed(folder / "zipped.npz", values)
    write(folder / "quadtree.nc", *quadtree(), "NETCDF4")
    mesh = Mesh(GRID.points, GRID.areas, crs=GRID.crs)
    cells = xr.Dataset({"depth": (mesh.dims, values[0].ravel())}, mesh.coords())
    write_netcdf(folder / "mesh.nc", cells, mesh)
    (folder / "a.maxb").write_bytes(struct.pack("<2i10d", 3, 2, 5, 5, 10, -9999, *range(6)))
    for name, text in TEXTS.items():
        (folder / name).write_text(text)
    for name in ("classic.nc", "a.npy", "r.asc"):
        (folder / f"{name}.gz").write_bytes(gzip.compress((folder / name).read_bytes(), mtime=0))
    for name in ("run_v1", "gp-2", "posterior-v2", "posterior-v3"):
        shutil.copytree(FIXTURES / name, folder / name)
    return folder


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = write_all(tmp_path_factory.mktemp("whole"))
    for name, reader in READERS.items():
        reader(folder / name)
    return folder


@pytest.mark.parametrize("name", READERS)
def test_only_an_input_error_is_raised(files, name):
    whole = (files / name).read_bytes()
    for random in generators(name, 25):
        with replaced(files / name, mangled(whole, random)) as path, suppress(InputError):
            READERS[name](path)


@pytest.mark.parametrize("name", [name for name in READERS if not name.startswith(("r.", "run"))])
def test_a_binary_file_that_is_cut_short_is_refused(files, name):
    whole = (files / name).read_bytes()
    for share in (0, 0.98, *(random.uniform(0, 0.98) for random in generators(name, 6))):
        cut = whole[: int(share * len(whole))]
        with replaced(files / name, cut) as path, pytest.raises(InputError):
            READERS[name](path)


def test_heaps_on_which_the_libraries_would_loop_or_crash_are_refused(files, saved):
    data = (files / "sfincs4.nc").read_bytes()
    first = data.index(b"GCOL") + 16
    with pytest.raises(InputError, match="heap is corrupt"):
        read(saved(data[:first] + bytes(16) + data[first + 16 :]))
    with pytest.raises(InputError, match="cannot be read"):
        read(saved((files / "plan.hdf").read_bytes().replace(b"GCOL", b"GC7L")))
