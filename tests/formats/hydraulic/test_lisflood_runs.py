"""Runs made by hand, laid out as versions 5.9 and 8 leave them."""

import pytest

from torchcal.formats.hydraulic.lisflood_runs import reached, unfinished
from torchcal.formats.outputs import snapshot_numbers

OLD, NEW = "Rain-Inf+Evap", "Rain-(Inf+Evap)"


@pytest.mark.parametrize(
    ("heading", "par", "files", "end", "problem"),
    [
        (NEW, None, ".max", 900, None),
        (NEW, None, ".max.asc .mxe.asc", 900, None),
        (NEW, None, "-0000.wd", 500, "no .max file"),
        (OLD, None, ".max", 900, "no .mxe file"),
        (OLD, "FV1", ".max", 900, None),
        (NEW, "dg2", ".maxb", 500, "short of its sim_time"),
        (NEW, "fv1\nsteady", ".max", 500, "short of its sim_time"),
        (NEW, "simtime 500", ".max", 500, None),
        (NEW, "maxdepthonly\nsteady", ".max", 500, None),
        (OLD, "steady", ".max", 500, "no .mxe file"),
        (NEW, "steady\nkill 2", ".max .mxe", 500, "short of its sim_time"),
        (NEW, "steady\nkill 2\nsteadytol 0.5", ".max .mxe", 500, None),
    ],
)
def test_what_counts_as_finished(tmp_path, heading, par, files, end, problem):
    (tmp_path / "r.mass").write_text(f"Time {heading}\n{end} 2 2 9 1 1 5.000 0 4.700 0 0 0\n")
    if par:
        (tmp_path / "r.par").write_text(f"resroot r\nsim_time 900\n{par}\n")
    for ending in files.split():
        (tmp_path / f"r{ending}").touch()
    for output in (tmp_path / "r.max.asc", tmp_path / "r-*.wd", tmp_path / "r.stage"):
        assert problem in unfinished(output) if problem else unfinished(output) is None
        assert reached(output) == (None if par else end)


def test_the_snapshot_of_a_steady_state_is_the_next(tmp_path):
    files = [tmp_path / f"r-{number:04d}.wd" for number in (0, 1, 2, 9999)]
    assert list(snapshot_numbers(files, "r-*.wd")) == [0, 1, 2, 3]
