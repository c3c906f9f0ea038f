import errno
import itertools
import shutil
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from torchcal.core.errors import InputError
from torchcal.formats.hydraulic.lisflood import rescale_grid
from torchcal.formats.outputs import read
from torchcal.formats.study.ledger import Ledger, run_problem

FIXTURE = Path(__file__).parents[2] / "fixtures/run_v1"
MASS = "Time Tstep MinTstep NumTsteps Area Vol\n{} 2 2 9 1 1\n"


def make(ledger, key, value):
    attempt = ledger.new_attempt()
    for step in range(3):
        np.save(attempt / "outputs" / f"1-{step}.npy", np.full((2, 2), value))
    ledger.finish(attempt, key, {"a": value}, 0.0)


def test_a_record_of_version_1_is_understood():
    assert run_problem(FIXTURE / "1.txt", {"A": 1.0, "b": 0.1 + 1e-16}) is None
    assert "b = 0.1, but the design has 0.2" in run_problem(FIXTURE / "1.txt", {"a": 1, "b": 0.2})


@pytest.mark.parametrize("text", ["", "[]", '{"version": 1}', "../../1.txt"])
def test_a_damaged_record_is_not_trusted_and_its_output_is_kept(tmp_path, text):
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    record = tmp_path / "records/1.txt/run.json"
    record.write_text(record.read_text().replace("1.txt", text) if "/" in text else text)
    assert "damaged" in run_problem(tmp_path / "1.txt", {})
    assert Ledger(tmp_path / "1.txt").settle("key", {}) == "replaced"
    assert (record.parent / "found-1/outputs/1.txt").read_text() == "0.5\n"


def test_a_newer_record_is_refused(tmp_path):
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    (tmp_path / "records/1.txt/run.json").write_text('{"version": 2}')
    with pytest.raises(InputError, match="Upgrade"):
        run_problem(tmp_path / "1.txt", {})


@pytest.mark.parametrize("moves", range(14))
def test_a_crash_at_any_move_loses_and_mixes_nothing(tmp_path, monkeypatch, moves):
    ledger, counter, replace = Ledger(tmp_path / "1-*.npy"), itertools.count(), Path.replace
    make(ledger, "old", 1.0)

    def crashing(source, target):
        if next(counter) == moves:
            raise KeyboardInterrupt
        return replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", crashing)
        ledger.settle("new", {"a": 2.0})
        make(ledger, "new", 2.0)
        ledger.settle("old", {"a": 1.0})
    for value in (1.0, 2.0):
        if ledger.files() and run_problem(ledger.output, {"a": value}) is None:
            np.testing.assert_array_equal(read(ledger.output).values, np.full((3, 2, 2), value))
    for key, value in {"new": 2.0, "old": 1.0}.items():
        if key == "old" or moves > 3:  # by then the new run had been given its name
            assert ledger.settle(key, {"a": value}) == "finished"
            np.testing.assert_array_equal(read(ledger.output).values, np.full((3, 2, 2), value))


@pytest.mark.parametrize("output", ["r.max", "r.maxb", "r.max.gz", "r-*.wd"])
def test_lisflood_runs_made_by_hand_are_checked_by_what_lies_beside_them(tmp_path, output):
    assert run_problem(tmp_path / output, {}) is None
    (tmp_path / "r.mass").write_text(MASS.format(500))
    assert "no .mxe" in run_problem(tmp_path / output, {})
    (tmp_path / "r.mxe").touch()
    assert run_problem(tmp_path / output, {}) is None
    (tmp_path / "r.par").write_text("resroot r\nsim_time 900\n")
    assert "stopped at 500 s" in run_problem(tmp_path / output, {})
    (tmp_path / "r.mass").write_text(MASS.format(800.4))
    assert run_problem(tmp_path / output, {}) is None


def test_rescaling_a_grid_spares_its_header_and_nodata(tmp_path):
    header = "ncols 3\nnrows 1\nxllcorner 5\nyllcorner 5\ncellsize 2\nNODATA_value -1\n"
    (tmp_path / "bed.asc").write_text(header + "4 -1 -3\n")
    rescale_grid(tmp_path / "bed.asc", 2, 0.5)
    assert (tmp_path / "bed.asc").read_text() == header + "8.5 -1 -5.5\n"


@pytest.mark.parametrize("windows", [False, True])
def test_a_run_has_one_owner_at_a_time(tmp_path, monkeypatch, windows):
    if windows and sys.platform != "win32":
        import fcntl

        def locking(descriptor, mode, size):
            try:
                fcntl.flock(descriptor, mode)
            except BlockingIOError:
                raise PermissionError(errno.EACCES, "locked") from None

        modes = {"LK_NBLCK": fcntl.LOCK_EX | fcntl.LOCK_NB, "LK_UNLCK": fcntl.LOCK_UN}
        monkeypatch.setitem(sys.modules, "fcntl", None)
        monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, **modes))
    ledger, order = Ledger(tmp_path / "1.txt"), []

    def second():
        with ledger.locked(wait=True):
            order.append("second")

    thread = threading.Thread(target=second)
    with ledger.locked(wait=True):
        with ledger.locked(wait=False) as free:
            assert not free
        thread.start()
        thread.join(0.3)
        order.append("first")
    thread.join()
    with ledger.locked(wait=False) as free:
        assert free and order == ["first", "second"]


def test_a_category_is_recorded_by_its_text(tmp_path):
    ledger = Ledger(tmp_path / "1.npy")
    attempt = ledger.new_attempt()
    np.save(attempt / "outputs/1.npy", [1.0])
    ledger.finish(attempt, "key", {"soil": "Clay"}, 0.0)
    assert run_problem(ledger.output, {"soil": "clay"}) is None
    assert "soil = Clay, but the design has sand" in run_problem(ledger.output, {"soil": "sand"})
