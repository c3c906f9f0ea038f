from pathlib import Path

import numpy as np
import pytest

from torchcal.core.errors import InputError
from torchcal.formats.study.events import find_events, read_event


def write(names, shape=(2, 3)):
    for name in names:
        Path(name).parent.mkdir(exist_ok=True, parents=True)
        np.save(name, np.ones(shape))


@pytest.mark.parametrize(
    ("names", "pattern", "expected"),
    [
        ([f"a-{t}.npy" for t in range(12)], "*.npy", {"1-event": 12}),
        (
            [f"e{e}_{t:03}_30m.npy" for e in (1, 10) for t in range(3)],
            "e*.npy",
            {"e1": 3, "e10": 3},
        ),
        ([f"{e}/h{t}.npy" for e in "xy" for t in range(4)], "*/h*.npy", {"x-h": 4, "y-h": 4}),
        ([f"t{t}/h.npy" for t in range(4)], "t*/h.npy", {"h": 4}),
        ([f"h_2024-05-0{d}T0{h}.npy" for d in "12" for h in "06"], "h_*.npy", {"h": 4}),
    ],
)
def test_snapshots_are_grouped_into_events(tmp_path, monkeypatch, names, pattern, expected):
    monkeypatch.chdir(tmp_path)
    write(names)
    found = find_events([pattern])
    assert {name: read_event(path).times.size for name, path in found.items()} == expected


def test_files_with_times_are_an_event_each(tmp_path):
    write([tmp_path / f"storm{n}.npy" for n in (1, 2)], (4, 2, 3))
    assert list(find_events([tmp_path / "*.npy"])) == ["storm1", "storm2"]
    with pytest.raises(InputError, match="several events: storm1, storm2"):
        read_event(tmp_path / "*.npy")
