import json
import pickle
from dataclasses import replace

import gpytorch
import numpy as np
import pytest
import xarray as xr

import torchcal
from tests import toys
from tests.toys import DRAWS, posterior_of
from torchcal import InputError, Output, TorchcalWarning
from torchcal.calibration.errors.field import quantity, same_quantity
from torchcal.projection import ensemble
from torchcal.projection import maps as projection


def test_blocks_of_cells_do_not_change_the_result(emulator, monkeypatch):
    whole = projection.project(emulator, posterior_of()).maps
    monkeypatch.setattr(ensemble, "_BLOCK_VALUES", 400 * 77)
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


def test_the_real_flood_is_mapped_by_default(emulator, wrong):
    real, simulated = (
        torchcal.project(emulator, wrong, draws=200, model_error=added).maps
        for added in (True, False)
    )
    assert (real.attrs["model_error"], simulated.attrs["model_error"]) == ("corrected", "none")
    assert "model_error=false" in simulated.attrs["description"]
    misses = [(maps["mean"].values.ravel() - toys.REAL).std() for maps in (real, simulated)]
    assert misses[0] < 0.7 * misses[1]


def test_without_model_error_the_maps_are_the_emulators_own_draws(emulator, wrong):
    runs = emulator.sample(wrong.thinned(50).to_numpy(), seed=3)
    for posterior, added in ((wrong, False), (replace(wrong, floods=()), True)):
        maps = torchcal.project(
            emulator, posterior, draws=50, seed=np.int8(3), model_error=added
        ).maps
        np.testing.assert_allclose(maps["q95"].values.ravel(), np.quantile(runs, 0.95, axis=0))
        assert "only the simulator's output" in maps.attrs["description"]


@pytest.mark.parametrize(
    ("learned", "projected", "same"),
    [
        (Output("depth", "m"), Output("Max_Water_Depth (m)", "metres"), True),
        (Output("depth", "m"), Output(), True),
        (Output(None), Output("flow", "m3/s"), True),
        (Output("WSE", "m"), Output("water level", "m"), True),
        (Output("depth", "m"), Output("depth", "ft"), False),
        (Output("depth", "m"), Output("water level", "m"), False),
        (Output("depth"), Output("velocity"), False),
        (Output("depth", "m"), Output("depth", "m", transform="log"), False),
    ],
)
def test_quantities_are_told_apart_but_not_spellings(learned, projected, same):
    assert same_quantity(quantity(learned), quantity(projected)) == same


def test_the_error_of_another_quantity_is_left_out(emulator, wrong):
    speeds = replace(emulator, output=Output("speed", "m/s", lower=0))
    with pytest.warns(TorchcalWarning, match="error is left out.*depth.*speed"):
        maps = torchcal.project(speeds, wrong, draws=50).maps
    assert "another quantity" in maps.attrs["description"]
    xr.testing.assert_equal(maps, torchcal.project(speeds, wrong, draws=50, model_error=False).maps)


def test_the_simulator_on_other_cells_with_a_failed_run(wrong, tmp_path):
    failing = wrong.thinned(4)["rough"][1]
    (tmp_path / "model.py").write_text(
        f"def run(rough, tilt):\n    assert abs(rough - {failing}) > 1e-7\n    return [1, 1]\n"
    )
    level = {"name": "a", "design": "d.csv", "outputs": "{run}.npy"}
    levels = [level | {"simulator": {"python": "model.py:run"}}]
    (tmp_path / "study.yaml").write_text(json.dumps({"parameters": toys.RANGES, "levels": levels}))
    arguments = (tmp_path / "study.yaml", wrong, tmp_path / "runs")
    with pytest.warns(TorchcalWarning, match="left out"):
        one, other = (
            projection.project_simulator(*arguments, thinned=4, runner={"workers": 1}, seed=seed)
            for seed in (1, 2)
        )
    assert (one.maps.attrs["model_error"], one.maps.attrs["draws"]) == ("uncorrected", 3)
    np.testing.assert_array_equal(one.ensemble.places, wrong.spaced(4)[[0, 2, 3]])
    assert (abs(one.maps["mean"] - 1) < 0.15 * one.maps["sd"]).all()
    assert (one.maps["sd"] != other.maps["sd"]).all()


def test_a_pickled_projection_scores_alike(emulator, wrong):
    projected = torchcal.project(emulator, wrong, draws=50, seed=None)
    copy = pickle.loads(pickle.dumps(projected))
    assert copy.score(toys.REAL)[0].scores == projected.score(toys.REAL)[0].scores


def test_a_projection_pickles_even_if_its_emulator_does_not():
    class Local(gpytorch.kernels.RBFKernel):
        pass

    projected = torchcal.project(torchcal.train(toys.curves(), kernel=Local()), posterior_of())
    with pytest.warns(TorchcalWarning, match="only its mean"):
        copy = pickle.loads(pickle.dumps(projected))
    assert copy.score(copy.maps["mean"].values + 1)[0].scores["rmse"] == pytest.approx(1)


def test_folders_stand_for_the_objects(emulator, wrong, tmp_path):
    emulator.save(tmp_path / "e")
    wrong.save(tmp_path / "p")
    loaded = torchcal.project(tmp_path / "e", str(tmp_path / "p"), draws=50)
    xr.testing.assert_allclose(loaded.maps, torchcal.project(emulator, wrong, draws=50).maps)


@pytest.mark.parametrize(
    "bad",
    [{"emulator": 3}, {"posterior": {}}, {"seed": -1}, {"seed": 0.5}, {"model_error": "perhaps"}],
)
def test_bad_arguments_are_named(emulator, bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        torchcal.project(**{"emulator": emulator, "posterior": posterior_of()} | bad)


@pytest.mark.parametrize("bad", [{"study": 3}, {"folder": None}, {"discharge": "9"}, {"seed": "1"}])
def test_bad_arguments_of_the_simulator_are_named(bad):
    given = {"study": "study.yaml", "posterior": posterior_of(), "folder": "runs"}
    with pytest.raises(InputError, match=f"^{next(iter(bad))}"):
        projection.project_simulator(**given | bad)


def test_scores_take_the_wet_depth_of_their_projection(emulator, tmp_path):
    projection = torchcal.project(emulator, toys.posterior_of(), draws=50, wet_depth=0.5)
    projection.save(tmp_path)
    ours, real = projection.maps["mean"].values.ravel(), toys.REAL
    for each in (projection, torchcal.Projection.load(tmp_path)):
        for depth, given in ((0.5, None), (0.0, 0)):
            expected = ((ours > depth) & (real > depth)).sum() / (np.fmax(ours, real) > depth).sum()
            assert each.score(real, wet_depth=given)[0].scores["fit"] == pytest.approx(expected)
