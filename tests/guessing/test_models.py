import json
import re

import numpy as np
import pytest

from tests.guessing.test_pairing import checks
from tests.simulation.simulators.test_lisflood import ONE, PAR, RIVER, STAND_IN
from torchcal.core.errors import InputError
from torchcal.formats.study.levels import read_study
from torchcal.formats.study.schema import read_study_file
from torchcal.simulation.designs.tables import design
from torchcal.simulation.ensemble import simulate


@pytest.fixture
def model(site):
    site.path("my model.par").write_text(PAR)
    site.path("a.river").write_text(RIVER)
    # The cells that the stand-in writes.
    site.path("DEM.asc").write_text(
        "ncols 5\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 10\n1 2 3 4 5\n"
    )
    return site


def test_a_par_file_alone_is_ready_to_design_and_simulate(model):
    model.path("design_10m.csv").write_text("mine")
    path = model.init().path
    text = re.sub(r"#discharge", "discharge", path.read_text())
    path.write_text(f"{text}      executable: {json.dumps(STAND_IN)}\n")
    design(path, runs=3)
    simulate(path, runner=ONE)
    study = read_study(path)
    assert {p.name: (p.low, p.high) for p in study.space} == {
        "channel_roughness": (0.018, 0.07),
        "floodplain_roughness": (0.022, 0.09),
        "discharge": (150, 250),
    }
    np.testing.assert_allclose(study.fine.matrix()[:, [0, 4, 3]], study.inputs(study.fine))
    assert model.path("design_10m.csv").read_text() == "mine"


def test_a_coarser_terrain_is_a_level_unless_other_inputs_depend_on_the_cells(model):
    model.grid("dem20.asc", cell=20)
    model.grid("dem5.asc", cell=5)
    draft = model.init()
    assert [level["terrain"] for level in draft.levels] == ["dem20.asc", "DEM.asc"]
    assert draft.levels[0]["simulator"]["keywords"] == {"DEMfile": "dem20.asc"}
    assert "dem5.asc has other cells" in checks(draft)
    model.path("my model.par").write_text(PAR + "manningfile DEM.asc\n")
    draft = model.init(name="b.yaml")
    assert (len(draft.levels), list(draft.parameters)) == (1, ["channel_roughness"])


def test_models_that_cannot_run_or_be_told_apart_are_refused(model):
    model.path("b.par").write_text(PAR.replace("a.river", "lost.river"))
    with pytest.raises(InputError, match=r"b.par, my model.par.*'lisflood'"):
        model.init()
    with pytest.raises(InputError, match=r"needs lost.river"):
        model.init(lisflood="b.par")
    assert not model.init(lisflood="my model.par").has_runs
    model.path("b.par").unlink()
    model.path("my model.par").write_text(PAR + "fpfric 0,03\n")
    with pytest.raises(InputError, match="'0,03' is not a number"):
        model.init(name="b.yaml")


def test_a_terrain_outside_the_folder_is_found_in_any_letter_case(model):
    model.path("DEM.asc").rename(model.root.parent / "ground.ASC")
    model.path("my model.par").write_text(PAR + "DEMfile ..\\Ground.asc\n")
    assert model.init().levels[0]["terrain"] == "../ground.ASC"


def test_what_a_model_has_no_use_for_is_said(model):
    with pytest.raises(InputError, match="'parameters' does not apply"):
        model.init(parameters="discharge")
    model.design()
    assert "not used: design.csv" in checks(model.init())


def test_a_models_own_series_are_not_taken_for_runs(model):
    model.path("inflow.csv").write_text("time,flow,stage\n0,1.5,2.2\n1,2.5,3.1\n2,2.1,2.6\n")
    model.path("rain.csv").write_text("time,rain\n0,1.5\n1,2.5\n2,2.1\n")
    assert not model.init().has_runs


@pytest.mark.parametrize("name", ["Q", "loss"])
def test_runs_get_their_simulator_only_if_every_parameter_is_understood(model, name):
    model.grid("DEM.asc")
    table = model.design(None)
    model.runs("{run}.max", table)
    table.set_axis(["run", "n_fp", name], axis=1).to_csv(model.path("design.csv"), index=False)
    simulator = read_study_file(model.init().path).levels[0].simulator
    options = {"floodplain_roughness": "n_fp", "discharge": "Q"}
    assert simulator == ({"lisflood": "my model.par", "options": options} if name == "Q" else None)
