"""Only a process of torchcal's own forks, so these run in one."""

import subprocess
import sys
from pathlib import Path

import pytest

from torchcal.core import forks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks only on Linux")

START = """
import gc, multiprocessing, os, pytest
from torchcal.core import forks, process
from torchcal.core.errors import InputError, held_warnings, warn
forks.cores = lambda: 2
process.claim()
"""
PARTS = """
assert forks.possible()
with held_warnings() as said, forks.forked(lambda n: (warn(str(n)), os.getpid()), range(5)) as got:
    processes = [each for _, each in got]
assert said == list("01234") and len({*processes, os.getpid()}) == 3
# The first item lasts until the last has begun, so the other copy must take all the rest.
begun = multiprocessing.Event()
def held_up(n):
    assert n != 0 or begun.wait(60)
    return n == 4 and begun.set() or (n, os.getpid())
with forks.forked(held_up, range(5)) as got:
    order, processes = zip(*got)
assert order == (0, 1, 2, 3, 4) and processes.count(processes[0]) == 1
with pytest.raises(ZeroDivisionError), forks.forked(lambda n: 1 / n, [1, 0, 2]) as got:
    list(got)
with pytest.raises(InputError, match="died"), forks.forked(os._exit, [1]) as got:
    list(got)
assert not multiprocessing.active_children()
assert process.imported("colorsys").ONE_THIRD == 1 / 3 and gc.isenabled() and gc.get_freeze_count()
"""
WHOLE = """
import numpy as np, torchcal
from tests import toys
from torchcal.api import models
models._WORTH_A_COPY, study, made, forked = 0, toys.curves(), [], forks.forked
forks.forked = lambda function, items: made.append(len(items)) or forked(function, items)
def results():
    emulator, checked = torchcal.train(study), torchcal.validate(study, folds=2, truths=2)
    return emulator.fine_coefficients, checked.runs, checked.recovery.mean
apart = results()
forks.possible = lambda: False
for one, other in zip(apart, results(), strict=True):
    np.testing.assert_allclose(one, other, rtol=1e-3)
assert made == [1, 4]
"""
PAGE = """
import pathlib, tempfile
from torchcal.reporting.maps import panels
from torchcal.reporting.page import Page
def written():
    page = Page("Lines")
    for count in (3, 1, 2):
        page.figure(panels(count)[0], f"{count} panels")
    with tempfile.TemporaryDirectory() as folder:
        page.write(path := pathlib.Path(folder, "report.html"))
        return path.read_text()
apart = written()
forks.possible = lambda: False
assert apart == written() and apart.count("base64,iVBOR") == 3
"""


def test_another_program_is_never_copied():
    assert not forks.possible()


@pytest.mark.parametrize("script", [PARTS, WHOLE, PAGE], ids=["parts", "whole", "page"])
def test_copies_give_what_one_process_does(script):
    call, root = [sys.executable, "-c", START + script], Path(__file__).parents[2]
    done = subprocess.run(call, cwd=root, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr[-2000:]
