import shutil
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

from torchcal.core.errors import InputError, TorchcalWarning
from torchcal.formats.study.levels import read_study
from torchcal.formats.tables.sheets import read_table
from torchcal.simulation.ensemble import run_settings, simulate

ONE = {"workers": 1}
SCRIPT = """\
import json, sys
given = json.load(open("deck/input.json"))
base = float(open("data/base.txt").read())
open("data/base.txt", "w").write("spoilt")
print(given["a"] + base, given["q"], float(sys.argv[1]), sep="\\n", file=open(sys.argv[2], "w"))
open("argument.txt", "w").write(sys.argv[3])
"""


def values(folder, **options):
    return read_study(folder.study, **options).fine.matrix()


def statuses(folder, **options):
    return simulate(folder.study, runner=ONE, **options)["status"].tolist()


def test_only_runs_that_are_missing_changed_or_broken_are_made_again(folder):
    folder.rows(5)
    assert statuses(folder) == ["made"] * 5
    assert statuses(folder) == ["kept"] * 5
    design, runs = folder.path / "design.csv", folder.path / "runs"
    design.write_text(design.read_text().replace("2,2,", "2,20,"))
    with pytest.raises(InputError, match="made with a = 2, but the design has 20"):
        read_study(folder.study)
    (runs / "3.npy").unlink()
    (runs / "4.npy").write_bytes((runs / "4.npy").read_bytes()[:-4])
    assert statuses(folder) == ["kept", "made", "made", "made", "kept"]
    np.testing.assert_array_equal(values(folder)[:, 0], [1, 20, 3, 4, 5])

    folder.rows(5)
    moved = shutil.copytree(folder.path, folder.path.with_name("moved"))
    assert simulate(moved / "study.yaml")["status"].tolist() == ["kept"] * 5
    assert np.load(moved / "runs/2.npy")[0] == 2


def test_a_changed_model_is_not_reused_unless_trusted(folder):
    statuses(folder)
    with (folder.path / "model.py").open("a") as model:
        model.write("# a remark\n")
    assert statuses(folder, trust_finished=True) == statuses(folder) == ["kept"] * 3
    folder.declare({"python": "model.py:run", "options": {"scale": 10}})
    assert statuses(folder) == ["made"] * 3
    np.testing.assert_allclose(values(folder)[:, 0], [10, 20, 30])


def test_failures_are_retried_named_and_left_out_without_shifting_the_rest(folder, cli):
    folder.rows(7)
    for row, fault in {2: "raise", 3: "nan", 4: "crash once", 6: "raise"}.items():
        folder.fault(row, fault)
    printed = cli("simulate", f"study={folder.study}", "runner.workers=1", status=2)
    assert "3 of 7 runs failed" in printed
    assert "rows 2, 6: RuntimeError: unstable" in printed
    assert "Traceback" not in printed
    assert folder.called() == [1, 2, 2, 3, 3, 4, 4, 5, 6, 6, 7]
    table = read_table("outputs/simulate/runs.csv")
    assert table["row"][table["status"] == "failed"].tolist() == [2, 3, 6]
    log = (folder.path / "runs/records/2.npy/run.log").read_text()
    assert log.count("working on 2") == log.count("Traceback") == 2

    with pytest.raises(InputError, match=r"row 2: .*the run failed: RuntimeError: unstable"):
        read_study(folder.study)
    with pytest.warns(TorchcalWarning, match="3 of the 7 runs"):
        study = read_study(folder.study, skip_failed=True)
    np.testing.assert_array_equal(study.fine.matrix()[:, :2], study.inputs(study.fine))
    assert study.fine.design["run"].tolist() == [1, 4, 5, 7]


def test_a_time_out_ends_the_program_and_its_children(folder):
    script = (
        "import subprocess as s, sys; "
        "child = s.Popen([sys.executable, '-c', 'import time; time.sleep(300)']); "
        "print('child', child.pid, flush=True); child.wait()"
    )
    folder.rows(1)
    folder.declare({"command": [sys.executable, "-c", script, "{a}", "{b}"]})
    (run,) = simulate(folder.study, runner={"timeout": 2, "retries": 0}).itertuples()
    assert (run.status, run.reason) == ("failed", "it timed out after 2 s")
    log = (folder.path / run.log).read_text()
    pid = int(log.split("child ")[1].split()[0])
    assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == "zombie"


def test_a_program_gets_its_own_folder_filled_templates_and_no_shell(folder):
    for name, text in {
        "script.py": SCRIPT,
        "deck/input.json": '{"a": {A:6.2f}, "q": {{discharge}}, "keep": {"x": "${a}"}}',
        "data/base.txt": "100",
    }.items():
        (folder.path / name).parent.mkdir(exist_ok=True)
        (folder.path / name).write_text(text)
    simulator = {
        "command": [sys.executable, "script.py", {"b": None}, "{output}", "$(ls); {run} > x"],
        "templates": "deck/input.json",
        "files": ["data"],
        "output": "result/flow.txt",
        "options": {"discharge": 50},
    }
    folder.declare(simulator, "runs/{run}/flow.txt.gz")
    assert statuses(folder) == ["made"] * 3
    np.testing.assert_allclose(values(folder), [[100 + n, 50, n / 10] for n in (1, 2, 3)])
    assert (folder.path / "data/base.txt").read_text() == "100"
    (work,) = folder.path.glob("runs/2/records/*/*/work")
    assert (work / "argument.txt").read_text() == "$(ls); 2 > x"
    assert (work / "deck/input.json").read_text() == '{"a":   2.00, "q": 50, "keep": {"x": "${a}"}}'

    level = run_settings(folder.study, [[7, 1]], folder.path / "lee", discharge=80)
    np.testing.assert_allclose(level.matrix(), [[107, 80, 1]])
    (folder.path / "deck/input.json").write_text('{"a": -{a}, "q": {discharge}}')
    assert statuses(folder) == ["made"] * 3
    np.testing.assert_allclose(values(folder)[:, 0], [99, 98, 97])


def test_outputs_of_unknown_origin_are_used_but_never_destroyed(folder):
    runs = folder.path / "runs"
    runs.mkdir()
    np.save(runs / "1.npy", [9.0, 9.0, 9.0])
    (runs / "2.npy").write_text("cut sh")
    with pytest.warns(TorchcalWarning, match="not made by torchcal"):
        assert statuses(folder) == ["found", "made", "made"]
    assert values(folder)[0, 0] == 9
    assert (runs / "records/2.npy/found-1/outputs/2.npy").read_text() == "cut sh"


def test_other_settings_run_in_their_own_folder_and_resume(folder):
    folder.fault(8, "raise")
    for _ in range(2):
        with pytest.warns(TorchcalWarning, match="1 of the 3 runs"):
            level = run_settings(
                folder.study, [[7, 1], [8, 1], [9, 2]], folder.path / "{x}", runner=ONE
            )
        np.testing.assert_allclose(level.matrix(), [[7, 1, 8], [9, 2, 11]])
    assert folder.called() == [7, 8, 8, 8, 8, 9]


def test_a_function_may_take_one_dictionary_and_write_its_own_file(folder):
    source = (
        "def go(p):\n    open('sum.txt', 'w').write(str(p['a'] + p['b']))\n    return 'sum.txt'"
    )
    (folder.path / "other.py").write_text(source)
    folder.declare({"python": "other:go"}, "runs/{run}.txt")
    statuses(folder)
    np.testing.assert_allclose(values(folder).ravel(), [1.1, 2.2, 3.3])


def test_runs_recorded_by_version_1_still_count_as_finished(folder):
    shutil.copytree(Path(__file__).parents[1] / "fixtures/run_v1", folder.path / "runs")
    folder.rows(1)
    folder.declare({"command": ["model", "{a}", "{b}"]}, "runs/{run}.txt")
    assert statuses(folder) == ["kept"]


def test_reading_a_study_never_runs_its_simulator(folder):
    statuses(folder)
    (folder.path / "model.py").write_text("raise SystemExit('imported')")
    assert values(folder).shape == (3, 3)


@pytest.mark.parametrize(
    ("simulator", "outputs", "message"),
    [
        (None, "{run}.npy", "needs a 'simulator'"),
        ({"python": "model.py:run", "builtin": "flood"}, "{run}.npy", "exactly one"),
        ({"python": "model.py"}, "{run}.npy", "does not name a function"),
        ({"python": "lost.py:run"}, "{run}.npy", "lost.py, which does not exist"),
        ({"python": "model.py:walk"}, "{run}.npy", "cannot be loaded"),
        ({"python": "model.py:run", "options": {"c": 1}}, "{run}.npy", "cannot be called with"),
        ({"python": "model.py:run", "template": "x"}, "{run}.npy", "Did you mean 'templates'"),
        ({"python": "model.py:run", "files": "."}, "runs/{run}.npy", "holds the level's outputs"),
        ({"python": "model.py:run", "output": "../x"}, "{run}.npy", "outside the run's own"),
        ({"python": "model.py:run"}, "all.npy", "the same file"),
        ({"python": "model.py:run"}, "{run}*.npy", "apart from any column"),
        ({"builtin": "flod"}, "{run}.npy", "Did you mean 'flood'"),
        ({"builtin": "flood", "options": {"cellsize": 5}}, "{run}.npy", "'cell_size'"),
        ({"builtin": "flood"}, "{run}.npy", "Every run would be the same"),
        ({"command": "model {a}"}, "{run}.npy", "no shell"),
        ({"command": ["model", "{a}", "{bb}"]}, "{run}.npy", "Correct the placeholder {bb}"),
        ({"command": ["model", "{a:q}"]}, "{run}.npy", "cannot show"),
        ({"command": ["model", "{q}"], "options": {"q": ""}}, "{run}.npy", "which is empty"),
        ({"command": ["no-such-model", "{a}", "{b}"]}, "{run}.npy", "was not found"),
    ],
)
def test_a_bad_declaration_gets_one_message(folder, cli, simulator, outputs, message):
    folder.rows(1)
    folder.declare(simulator, outputs)
    printed = cli("simulate", f"study={folder.study}", status=2)
    assert message in printed
    assert "study.yaml" in printed
