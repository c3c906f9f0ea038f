"""Stands in for LISFLOOD-FP: the same files in and out, and the same habit of exiting with 0.

Its grid is one row: roughness, width, bed and inflow of the first cross section, then `fpfric`.
The keyword `fault` makes it fail in one of the real program's ways.
"""

import sys
from pathlib import Path

lines = [line.split() for line in Path(sys.argv[-1]).read_text().splitlines()]
par = {words[0]: words[-1] for words in lines}
fault, root, end = par.get("fault"), par["resroot"], float(par["sim_time"])
if fault == "abort" or not Path(par["DEMfile"]).exists():
    sys.exit(0)
river = Path(par["riverfile"]).read_text().splitlines()
_, _, width, roughness, bed, _, inflow = next(line.split() for line in river if "QFIX" in line)
cells = ["-nan" if fault == "nan" else roughness, width, bed, inflow, par["fpfric"]]
grid = f"ncols 5\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 10\n{' '.join(cells)}\n"
snapshots = [] if "depthoff" in par else [f"-{step:04d}.wd" for step in range(3)]
for ending in [".max", *snapshots, *([] if fault == "killed" or "fv1" in par else [".mxe"])]:
    Path(root + ending).write_text(grid)
reached = end / 2 if fault in ("killed", "early") else end
volume = "nan" if fault == "diverged" else "5.9e+07"
Path(f"{root}.mass").write_text(
    f"Time Tstep MinTstep NumTsteps Area Vol\n{reached} 2 2 9 1 {volume}\n"
)
