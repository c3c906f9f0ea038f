import numpy as np
import pytest
import rasterio
import xarray as xr

import torchcal
from tests.upskilling import toy
from torchcal.examples import events
from torchcal.formats.study.levels import read_study
from torchcal.upskilling.results import ResultWriter


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("events")
    torchcal.train(toy.write_study(folder), model=toy.config()).save(folder / "lsg")
    return folder


def test_train_then_upskill_one_event(cli, trained, tmp_path):
    cli("train", f"study={trained}/study.yaml", "model=lsg", "model.inducing=40", "out=lsg")
    cli("upskill", "emulator=lsg", f"coarse={trained}/coarse/B2/B2-*.wd", "out=b2")
    result = xr.load_dataset(tmp_path / "b2/prediction.nc")
    assert result["sd"].dims == ("time", "y", "x")
    assert abs(result["mean"] - toy.event("fine", 2.3, 0.45).values).mean() < 0.01
    with rasterio.open(tmp_path / "b2/peak.tif") as peak:
        assert peak.crs == "EPSG:32618" and tuple(peak.transform)[:6] == toy.GRIDS["fine"].transform
        np.testing.assert_array_equal(peak.read(1), result["mean"].max("time"))


@pytest.mark.parametrize("coarse", ["{0}/A*/A*-*.wd", "[{0}/A1/*.wd,{0}/A2/*.wd,{0}/A3/A3-*.wd]"])
def test_many_events_get_a_folder_each(cli, trained, tmp_path, coarse):
    cli(
        "upskill", f"emulator={trained}/lsg", f"coarse={coarse.format(trained / 'coarse')}", "out=a"
    )
    peaks = [torchcal.read(tmp_path / f"a/A{n}/peak.tif").values.max() for n in "123"]
    assert peaks == pytest.approx(
        [toy.event("fine", p, 0.3).values.max() for p in (1, 2, 3)], abs=0.05
    )


def test_bad_events_are_named_and_nothing_is_written(cli, trained, tmp_path):
    def refusal(coarse):
        return cli("upskill", f"emulator={trained}/lsg", f"coarse={coarse}", "out=x", status=2)

    for file in (trained / "coarse/A1").iterdir():
        if "0007" not in file.name:
            (tmp_path / file.name).write_bytes(file.read_bytes())
    assert "lacks snapshot 7" in refusal("A1-*.wd")
    assert "not maps through time" in refusal("A1-0003.wd")
    assert "No file matches" in refusal("Z9-*.wd")
    assert "trained on level 'coarse'" in refusal(trained / "fine/A1.nc")
    assert not (tmp_path / "x").exists()


def test_a_mesh_result_has_cells_and_a_raster_of_its_peak(tmp_path):
    upskiller = torchcal.train(toy.study(meshes=True), model=toy.config())
    result = upskiller.upskill(toy.event("coarse", 2.45, support=toy.mesh("coarse")))
    ResultWriter(upskiller.support)(result, tmp_path)
    assert torchcal.read(tmp_path / "prediction.nc").support.matches(toy.mesh("fine"))
    with rasterio.open(tmp_path / "peak.tif") as peak:
        sampled = np.ravel(list(peak.sample(upskiller.support.points)))
    np.testing.assert_array_equal(sampled, result["mean"].max("time"))


def test_the_example_is_a_study_that_upskills(tmp_path, monkeypatch):
    monkeypatch.setattr(events, "_CELL_SIZES", {"coarse": 250.0, "fine": 100.0})
    study = read_study(events.write_events_example(tmp_path))
    assert study.fine.design["group"].nunique() == 5 and study.fine.terrain is not None
    upskiller = torchcal.train(study, model=toy.config(components=30, inducing=150))
    mean = upskiller.upskill(tmp_path / events.UNSEEN_COARSE)["mean"].values
    truth = torchcal.read(tmp_path / events.UNSEEN_FINE).values
    assert (mean - truth).std() < 0.1 * (truth - truth.mean(axis=0)).std()
