"""A small HEC-RAS plan file."""

import h5py
import numpy as np

AREAS = "Geometry/2D Flow Areas"
OUTPUT = "Results/Unsteady/Output/Output Blocks/Base Output"
SERIES = f"{OUTPUT}/Unsteady Time Series"
LEVELS = f"{SERIES}/2D Flow Areas/upper/Water Surface"


def write_plan(path):
    """Version 5.0, in feet: a square and a triangle in two areas, each with a ghost cell."""
    with h5py.File(path, "w") as file:
        file.attrs.update({"File Type": b"HEC-RAS Results", "Units System": b"US Customary"})
        file[f"{AREAS}/Names"] = np.array([b"upper  ", b"lower"], dtype="S16")
        file[f"{SERIES}/Time"] = [0, 1 / 48]
        file[f"{SERIES}/Time Date Stamp"] = [b"31Dec1999 24:00:00", b"01JAN2000 00:30:00"]
        for name, floor, corners in (("upper", 20, [0, 1, 2, 3]), ("lower", 10, [1, 4, 2])):
            area = file.create_group(f"{AREAS}/{name}")
            area["FacePoints Coordinate"] = [(0, 0), (6, 0), (6, 6), (0, 6), (12, 0.0)]
            area["Cells FacePoint Indexes"] = [corners, [0, 1] + [-1] * (len(corners) - 2)]
            area["Cells Center Coordinate"] = [(3, 3) if name == "upper" else (8, 2), (0, 0)]
            area["Cells Minimum Elevation"] = [floor, np.nan]
            file[f"{SERIES}/2D Flow Areas/{name}/Water Surface"] = [[floor, 0], [1.5 * floor, 0]]
            peak = f"{OUTPUT}/Summary Output/2D Flow Areas/{name}/Maximum Water Surface"
            file[peak] = [[1.5 * floor, 0], [0.02, 0]]
    return path
