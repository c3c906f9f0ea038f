"""What a simulator is given for integers and categories, and keeping all the files it writes."""

import json
import sys

import numpy as np
import pytest

from torchcal.core.errors import InputError
from torchcal.formats.study.levels import read_study
from torchcal.formats.study.schema import read_study_file
from torchcal.simulation.ensemble import _Ensemble, run_settings, simulate

ODD = "$(x); {layers} 'q'"
MODEL = """\
import json, pathlib

def run(**given):
    pathlib.Path("rate.txt").write_text("1\\n2\\n%d\\n" % len(given))
    with open(pathlib.Path(__file__).with_name("calls.txt"), "a") as calls:
        print(json.dumps(given), file=calls)
    return {"Depth": [given["n"], 0.0]}
"""
RUNNER = {"workers": 1}


def declare(folder, simulator, choices=("Roe", ODD), flow="{run}.csv"):
    def level(name, **keys):
        files = {"depth": f"{name}/{{run}}.npy", "flow": f"{name}/{flow}"}
        return {"name": name, "design": "d.csv", "outputs": files, "simulator": simulator, **keys}

    study = {
        "parameters": {
            "n": [0, 9],
            "layers": {"low": 1, "high": 4, "integer": True},
            "scheme": {"choices": choices},
        },
        "outputs": {"depth": None, "flow": {"units": "m3/s"}},
        "levels": [level("coarse", absent=["scheme"]), level("fine")],
    }
    (folder / "study.yaml").write_text(json.dumps(study))
    (folder / "d.csv").write_text(f"run,N,layers,Scheme\n1.0,0.5,3.0,ROE\n2.0,2,1,{ODD}\n")
    (folder / "model.py").write_text(MODEL)
    return folder / "study.yaml"


def job(path, level, row):
    study = read_study_file(path)
    return _Ensemble(study, study.levels[level]).job(row)


def test_every_file_is_kept_and_none_is_lost(tmp_path):
    simulator = {"python": "model.py:run", "output": {"flow": "rate.txt"}}
    path = declare(tmp_path, simulator)
    (tmp_path / "fine").mkdir()
    (tmp_path / "fine/1.csv").write_text("mine")
    assert set(simulate(path, runner=RUNNER)["status"]) == {"made"}
    assert sorted((tmp_path / "calls.txt").read_text().splitlines())[:2] == [
        '{"n": 0.5, "layers": 3, "scheme": "Roe"}',
        '{"n": 0.5, "layers": 3}',
    ]
    assert [file.read_text() for file in tmp_path.glob("fine/records/**/1.csv")] == ["mine"]
    coarse, fine = read_study(path, output="flow").levels
    assert (coarse.matrix()[0].tolist(), fine.matrix()[1].tolist()) == ([1, 2, 2], [1, 2, 3])
    assert read_study(path).fine.matrix()[:, 0].tolist() == [0.5, 2]

    declare(tmp_path, simulator, choices=(ODD, "new", "Roe"))  # the runs are known by their text
    (tmp_path / "fine/2.csv").unlink()
    with pytest.raises(InputError, match=r"2\.csv does not exist"):
        read_study(path, output="flow")
    assert list(simulate(path, runner=RUNNER)["status"]) == ["kept", "kept", "kept", "made"]
    level = run_settings(path, np.array([[1, 2, 2]]), tmp_path / "x", output="flow", runner=RUNNER)
    assert level.matrix().tolist() == [[1, 2, 3]]
    assert (tmp_path / "calls.txt").read_text().endswith('"layers": 2, "scheme": "Roe"}\n')


def test_a_run_fails_if_any_of_its_files_is_broken(tmp_path):
    path = declare(tmp_path, {"python": "model.py:run", "output": {"flow": "rate.txt"}})
    (tmp_path / "model.py").write_text(MODEL.replace("n2", "ninf"))
    (tmp_path / "fine").mkdir()
    np.save(tmp_path / "fine/1.npy", [1.0, 2.0])  # made by hand
    (tmp_path / "fine/1.csv").write_text("1\ninf\n3\n")
    runs = simulate(path, runner=RUNNER | {"retries": 0})
    assert set(runs["status"]) == {"failed"}
    assert runs["reason"].str.contains(r"^\d\.csv is not finite").all()


def test_a_command_gets_text_and_whole_numbers(tmp_path):
    (tmp_path / "in.txt").write_text("{scheme}|{layers}|{layers:03d}|{run}")
    command = [sys.executable, "{n}", "{scheme}", "-k{layers}", "{output}", "{output.flow}"]
    path = declare(tmp_path, {"command": command, "templates": "in.txt"})
    recipe = job(path, 1, 1).recipe
    assert recipe.arguments == ["2", ODD, "-k1", "2.npy", "2.csv"]
    assert recipe.texts == {"in.txt": f"{ODD}|1|001|2"}
    with pytest.raises(InputError, match="uses 'scheme', which that level lacks"):
        job(path, 0, 0)
    declare(tmp_path, {"command": command, "templates": "in.txt", "options": {"scheme": "fixed"}})
    assert job(path, 0, 0).recipe.texts == {"in.txt": "fixed|3|003|1"}


@pytest.mark.parametrize(
    ("simulator", "flow", "message"),
    [
        ({"python": "model.py:run"}, "more/{run}.csv", "one folder"),
        ({"python": "model.py:run"}, "all.csv", "would write the same file"),
        ({"python": "model.py:run", "output": {"flo": "x"}}, "{run}.csv", "no file 'flo'"),
        ({"python": "model.py:run", "options": {"s": "scheme"}}, "{run}.csv", "level lacks"),
        ({"builtin": "flood"}, "{run}.csv", "writes one file"),
        ({"lisflood": "a.par"}, "{run}.stage", "has no stagefile"),
    ],
)
def test_mistakes_are_named_before_any_run(tmp_path, simulator, flow, message):
    (tmp_path / "a.par").write_text("DEMfile d.csv\n")
    with pytest.raises(InputError, match=message):
        simulate(declare(tmp_path, simulator, flow=flow))


def test_lisflood_keeps_its_gauges(tmp_path):
    (tmp_path / "a.par").write_text("DEMfile d.csv\ngaugefile d.csv\nfpfric {n}\nk {layers}\n")
    path = declare(tmp_path, {"lisflood": "a.par"}, flow="{run}.discharge.gz")
    recipe = job(path, 0, 0).recipe
    assert recipe.made == {"depth": "run.max", "flow": "run.discharge"}
    assert recipe.names == {"depth": "1.npy", "flow": "1.discharge.gz"}
    (tmp_path / "a.par").write_text("DEMfile d.csv\ngaugefile d.csv\nfv1\n")
    with pytest.raises(InputError, match=r"sets fv1, with which .* no \.discharge"):
        job(path, 0, 0)
