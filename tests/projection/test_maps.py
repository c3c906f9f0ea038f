import pytest
import xarray as xr

import torchcal
from tests.toys import DRAWS, posterior_of
from torchcal.projection import maps as projection


def test_blocks_of_cells_do_not_change_the_result(emulator, monkeypatch):
    whole = projection.project(emulator, posterior_of()).maps
    monkeypatch.setattr(projection, "_BLOCK_VALUES", 400 * 77)
    xr.testing.assert_allclose(projection.project(emulator, posterior_of()).maps, whole)


def test_posterior_of_another_study(emulator):
    swapped = projection.project(emulator, posterior_of(DRAWS[:, ::-1], ("TILT", "rough")))
    partial = posterior_of(DRAWS[:, :1], ("rough",))
    filled = projection.project(emulator, partial, fixed={"tilt": 0.2})
    xr.testing.assert_allclose(swapped.maps, filled.maps)
    with pytest.raises(torchcal.InputError, match=r"no 'tilt'.*fixed="):
        projection.project(emulator, partial)
    with pytest.raises(torchcal.InputError, match=r"100% of the values of rough.*outside"):
        projection.project(emulator, posterior_of(DRAWS * 3))
