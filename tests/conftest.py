import gc
import math
import os
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

import torchcal
from tests import toys
from torchcal.cli import terminal
from torchcal.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
# Hypothesis also draws on the literals of whatever modules are loaded, which varies with the order
# of the tests. It has no setting against that.
providers._get_local_constants = lambda: providers._local_constants


def pytest_collection_finish():
    """The libraries are loaded by now, and no later collection need search them for garbage."""
    gc.freeze()
    gc.set_threshold(10_000)


@pytest.fixture(scope="session")
def data():
    """The folder of real simulator runs."""
    folder = os.environ.get("TORCHCAL_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set TORCHCAL_DATA to the reference data")
    return Path(folder).resolve()


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Run a command in an empty folder, check its exit status, and return what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(terminal, "_SECONDS_BETWEEN_LINES", math.inf)  # however slow the machine

    def run(*arguments, status=0):
        capsys.readouterr()
        try:
            main([str(argument) for argument in arguments])
            code = 0
        except SystemExit as stop:
            code = stop.code
        printed = "".join(capsys.readouterr())
        assert code == status, printed
        return printed

    return run


@pytest.fixture(scope="session")
def emulator():
    """The default emulator of the toy valley."""
    return torchcal.train(toys.valley())


@pytest.fixture(scope="session")
def wrong(emulator):
    """A posterior from a map of a flood that the toy valley cannot make."""
    return torchcal.calibrate(emulator, toys.noisy(toys.REAL, 0.03, seed=0), sd=0.03)
