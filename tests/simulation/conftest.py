import json
from pathlib import Path

import pytest

# Notes each call in calls.txt. A file named after a value of `a` makes that run misbehave.
MODEL = """\
import os, pathlib, time
HOME = pathlib.Path(__file__).parent

def run(a, b, scale=1):
    with open(HOME / "calls.txt", "a") as calls:
        print(a, os.getpid(), file=calls)
    print("working on", a)
    flag = HOME / f"{a:g}.flag"
    fault = flag.read_text() if flag.exists() else ""
    if fault.endswith("once"):
        flag.unlink()
    if fault.startswith("hang"):
        time.sleep(300)
    if fault.startswith("crash"):
        os._exit(3)
    if fault.startswith("raise"):
        raise RuntimeError("unstable")
    return [float("nan")] * 3 if fault == "nan" else [a * scale, b * scale, a + b]
"""


class Folder:
    """A study of one level whose row `n` has a = n and b = n / 10."""

    def __init__(self, path):
        self.path, self.study = path, path / "study.yaml"
        (path / "model.py").write_text(MODEL)
        self.rows(3)
        self.declare({"python": "model.py:run"})

    def rows(self, count):
        lines = [f"{n},{n},{n / 10}\n" for n in range(1, count + 1)]
        (self.path / "design.csv").write_text("run,a,b\n" + "".join(lines))

    def declare(self, simulator, outputs="runs/{run}.npy"):
        level = {"name": "only", "design": "design.csv", "outputs": outputs, "simulator": simulator}
        study = {"parameters": {"a": [0, 100], "b": [0, 10]}, "levels": [level]}
        self.study.write_text(json.dumps(study, indent=1))

    def fault(self, row, kind):
        (self.path / f"{row}.flag").write_text(kind)

    def calls(self):
        """The row and process id of every call so far."""
        file = self.path / "calls.txt"
        lines = file.read_text().split("\n")[:-1] if file.exists() else []
        return [(int(float(a)), int(pid)) for a, pid in map(str.split, lines)]

    def called(self):
        return sorted(row for row, _ in self.calls())


@pytest.fixture
def folder(tmp_path):
    place = Path(tmp_path, "Flüsse (2)")
    place.mkdir()
    return Folder(place)
