import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import torchcal
from tests import toys
from tests.toys import DRAWS, posterior_of
from torchcal import Level, Mesh, Output, Study, TimeAxis
from torchcal.cli.commands import predict
from torchcal.formats.rasters.geotiff import write_geotiff


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    model = {"name": "default", "input_map": {"warp": False, "mix": False}}
    torchcal.train(toys.valley(30), model=model, levels=["fine"]).save(folder / "emulator")
    posterior_of().save(folder / "posterior")
    return folder


def test_maps_match_the_formula_and_open_in_place(cli, saved, tmp_path):
    truth = toys.depth(DRAWS)
    write_geotiff("seen.tif", truth.mean(axis=0) + 0.5, toys.FINE)
    write_geotiff("wet.tif", np.zeros(toys.FINE.size) + (truth.mean(axis=0) > 0.03), toys.FINE)
    arguments = [f"{key}={saved / key}" for key in ("emulator", "posterior")]
    printed = cli("project", *arguments, "observation=[seen.tif,wet.tif]", "exceed=0.5", "out=p")
    expected = {
        "mean": truth.mean(axis=0),
        "sd": truth.std(axis=0),
        "q05": np.quantile(truth, 0.05, axis=0),
        "q95": np.quantile(truth, 0.95, axis=0),
        "probability_0.5": (truth > 0.5).mean(axis=0),
    }
    for name, values in expected.items():
        with rasterio.open(f"p/{name}.tif") as raster:
            assert raster.crs.to_epsg() == 32618
            assert tuple(raster.transform)[:6] == toys.FINE.transform
            assert abs(raster.read(1).ravel() - values).mean() < 0.005
    depths, extent = json.loads((tmp_path / "p/metrics.json").read_text())["observations"]
    assert depths["rmse"] == pytest.approx(0.5, abs=0.005)
    assert extent["fit"] > 0.98
    assert depths["coverage90"] < 0.1 < depths["crps"]
    assert extent["brier"] < 0.02
    assert sum(row["count"] for row in extent["reliability"]) == toys.FINE.size
    for words in ("percent bias", "CRPS", "seen flooded", "only the simulator's output"):
        assert words in printed
    table = pd.read_csv("p/draws.csv")
    assert (list(table), len(table)) == (["run", "rough", "tilt"], 100)
    assert "Against wet.tif" in (tmp_path / "p/report.html").read_text()
    assert "posterior of 2 chains" in cli("inspect", saved / "posterior")


def test_every_result_says_that_it_is_the_real_flood(cli, saved, wrong, tmp_path):
    wrong.save("cal")
    printed = cli("project", f"emulator={saved / 'emulator'}", "posterior=cal", "draws=50", "out=p")
    for text in (
        printed,
        *((tmp_path / "p" / f).read_text() for f in ("report.html", "metrics.json")),
    ):
        assert "corrected near the observations" in text
    assert xr.load_dataset("p/projection.nc").attrs["model_error"] == "corrected"


@pytest.mark.parametrize(
    "support",
    [
        TimeAxis(np.datetime64("2011-09-01") + np.arange(4)),
        Mesh(np.array([[5.0, 5], [15, 5], [5, 15], [15, 15]]), np.full(4, 100), crs="EPSG:32618"),
        torchcal.Scalar(),
    ],
    ids=lambda support: support.kind,
)
def test_other_outputs(cli, saved, support):
    def model(settings):
        return settings[:, :1] * np.arange(1, support.size + 1) + settings[:, 1:]

    design = toys.design(12, 0)
    level = Level("only", design, model(design), support=support)
    torchcal.train(Study(toys.RANGES, [level], output=Output("$_$"))).save("e")
    expected = model(DRAWS).mean(axis=0)
    np.save("seen.npy", expected)
    cli(
        "project", "emulator=e", f"posterior={saved / 'posterior'}", "observation=seen.npy", "out=p"
    )
    field = torchcal.read("p/projection.nc", variable="mean")
    assert field.support.matches(support)
    np.testing.assert_allclose(field.flat, expected, atol=0.01)
    pd.DataFrame(DRAWS[:2], columns=list(toys.RANGES)).to_csv("design.csv")
    cli("predict", "emulator=e", "design=design.csv", "out=q")
    mean = xr.load_dataset("q/prediction.nc")["mean"]
    assert mean.dims == ("run", *support.dims)
    np.testing.assert_allclose(mean.values.reshape(2, -1), model(DRAWS[:2]), atol=0.01)


def test_true_simulator_at_another_discharge(cli, saved, tmp_path):
    (tmp_path / "model.py").write_text(
        "def run(rough, tilt, discharge):\n    return [rough * discharge, tilt]\n"
    )
    simulator = {"python": "model.py:run", "options": {"discharge": 1}}
    level = {"name": "a", "design": "d.csv", "outputs": "{run}.npy", "simulator": simulator}
    (tmp_path / "study.yaml").write_text(json.dumps({"parameters": toys.RANGES, "levels": [level]}))
    keys = ["simulate=true", "study=study.yaml", "discharge=7", "thinned=4", "runner.workers=1"]
    cli("project", f"posterior={saved / 'posterior'}", *keys, "out=p")
    rough = pd.read_csv("p/draws.csv")["rough"]
    np.testing.assert_allclose(xr.load_dataset("p/projection.nc")["mean"], [7 * rough.mean(), 0.2])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ([], "'emulator' is not set"),
        (["simulate=true"], "Add study=FILE"),
        (["discharge=5"], "Add simulate=true"),
        (["draws=0"], "draws"),
    ],
)
def test_project_names_the_missing_key(cli, saved, keys, message):
    assert message in cli("project", f"posterior={saved / 'posterior'}", *keys, status=2)


def test_predict_keeps_the_order_and_labels_across_blocks(cli, saved, tmp_path, monkeypatch):
    monkeypatch.setattr(predict, "_BLOCK_RUNS", 2)
    rows = ["Run;TILT;rough;x;a/b", "9;0,5;1,5;a;1", "3;0;1;Süd;2", "5;-0,5;0,75;c;3,5"]
    (tmp_path / "design.csv").write_text("\n".join(rows), encoding="utf-16")
    cli("predict", f"emulator={saved / 'emulator'}", "design=design.csv", "out=p")
    written = xr.load_dataset("p/prediction.nc")
    expected = torchcal.load(saved / "emulator").predict([[1.5, 0.5], [1, 0], [0.75, -0.5]])
    for name in ("mean", "sd", "rough", "x"):
        np.testing.assert_allclose(written[name], expected[name], atol=1e-9)
    labels = [written[name].values.tolist() for name in ("run", "label_x", "a_b")]
    assert labels == [[9, 3, 5], ["a", "Süd", "c"], [1, 2, 3.5]]
    with rasterio.open("netcdf:p/prediction.nc:mean") as raster:
        assert (raster.crs.to_epsg(), raster.bounds.top) == (32618, 4_000_240)
    assert "runs:    3" in cli("inspect", "p/prediction.nc")
    assert "rough, tilt" in cli("inspect", saved / "emulator")


def test_predict_names_a_value_outside_its_range(cli, saved, tmp_path):
    (tmp_path / "design.csv").write_text("rough,tilt\n1,0\n7,0\n")
    printed = cli("predict", f"emulator={saved / 'emulator'}", "design=design.csv", status=2)
    assert "design.csv, row 2: rough = 7 is outside" in printed


def test_predict_names_the_choice_of_a_category(cli, tmp_path):
    (tmp_path / "design.csv").write_text("a,b,scheme,c\n0.3,0.8,Q,0.5\n")
    emulator = Path(__file__).parents[1] / "fixtures/gp-3-grid"
    cli("predict", f"emulator={emulator}", "design=design.csv", "out=p")
    assert xr.load_dataset("p/prediction.nc")["scheme"].item() == "q"
    assert "b = 0.8, scheme = q" in (tmp_path / "p/report.html").read_text()
