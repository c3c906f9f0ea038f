import errno
import gc
import os
import shutil
import tempfile
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from torchcal import InputError, TorchcalWarning
from torchcal.core import blocks, forks
from torchcal.emulation.basis.stack import Stack
from torchcal.formats import scratch
from torchcal.formats.scratch import Scratch, Spool, scratch_folder

ARRAY = np.random.default_rng(0).normal(size=(3, 500))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHCAL_SCRATCH", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("gap", [1, 200, 10**6])
def test_any_cells_come_back_as_they_were_written(on_disk, gap, monkeypatch):
    monkeypatch.setattr(scratch, "_GAP", gap)
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 200)
    spool, random = Spool(3, 600, np.float32, on_disk=on_disk), np.random.default_rng(gap)
    for block in np.split(ARRAY, [1, 130], axis=1):
        spool.append(block)
    for cells in (slice(None), slice(3, None, 70), random.integers(500, size=90)):
        np.testing.assert_array_equal(spool.matrix()[:, cells], ARRAY[:, cells].astype("f4"))


def test_a_file_goes_with_its_last_matrix(folder):
    store = Scratch()
    matrix, file = store.append(ARRAY), store._file
    del store
    np.testing.assert_array_equal(matrix, ARRAY)
    del matrix
    gc.collect()
    assert file.closed
    assert not list(folder.iterdir())


def test_too_little_room_is_noticed_at_the_second_run(monkeypatch):
    monkeypatch.setattr(blocks, "MOST_IN_MEMORY", 0)
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 1)
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(free=10**9))
    runs = iter(ARRAY)
    with pytest.raises(InputError, match=r"needs 8\.0 GB .* has 1\.0 GB free.*TORCHCAL_SCRATCH"):
        Stack.of(runs, 10**6, 500)
    assert len(list(runs)) == 1


def test_a_full_disk_or_a_missing_folder_is_explained(folder, monkeypatch):
    def full(data):
        raise OSError(errno.ENOSPC, "No space left on device")

    store = Scratch()
    store._file = SimpleNamespace(seek=int, write=full)
    with pytest.raises(InputError, match=r"No space left on device\. Free some space"):
        store.append(ARRAY)
    monkeypatch.setenv("TORCHCAL_SCRATCH", str(folder / "nowhere"))
    with pytest.raises(InputError, match=r"nowhere.*TORCHCAL_SCRATCH"):
        Scratch()


def test_a_temporary_folder_in_memory_is_avoided(folder, monkeypatch):
    def mounted(*kinds):
        mounts = [SimpleNamespace(mountpoint=str(at), fstype=kind) for at, kind in kinds]
        monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)

    monkeypatch.delenv("TORCHCAL_SCRATCH")
    monkeypatch.chdir(folder)
    (usual := folder.resolve() / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(usual))
    mounted((usual.anchor, "tmpfs"), (usual, "ext4"))
    assert scratch_folder() == usual
    mounted((usual.anchor, "tmpfs"), (usual.parent, "ext4"), (usual, "tmpfs"))
    assert scratch_folder() == usual.parent
    mounted((usual.anchor, "tmpfs"))
    with pytest.warns(TorchcalWarning, match="takes memory"):
        assert scratch_folder() == usual


@pytest.mark.skipif(not hasattr(os, "preadv"), reason="only Linux shares work with copies")
def test_copies_of_the_process_read_side_by_side(monkeypatch):
    monkeypatch.setattr(forks, "cores", lambda: 2)
    matrix = Scratch().append(ARRAY)

    def misread(seed):
        cells = np.random.default_rng(seed).integers(500, size=10_000)
        return sum((matrix[:, cell] != ARRAY[:, cell]).any() for cell in cells)

    with forks.forked(misread, [0, 1]) as counts:
        assert list(counts) == [0, 0]


def test_a_system_without_reads_at_a_position_seeks(monkeypatch):
    monkeypatch.delattr(os, "preadv", raising=False)
    np.testing.assert_array_equal(Scratch().append(ARRAY)[:, 7:], ARRAY[:, 7:])
