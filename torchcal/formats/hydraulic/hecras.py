"""Depths in the 2D flow areas of a HEC-RAS plan file (`Project.p01.hdf`), version 5 and later."""

import os
import re
from pathlib import Path

import h5py
import numpy as np

from torchcal.core.errors import InputError
from torchcal.core.fields import Field
from torchcal.core.supports import Mesh, TimeAxis
from torchcal.formats.containers import LIBRARY_ERRORS, guarded, open_hdf5
from torchcal.formats.hydraulic import common as hydraulic

_AREAS = "Geometry/2D Flow Areas"
_OUTPUT = "Results/Unsteady/Output/Output Blocks/Base Output"
_SERIES = f"{_OUTPUT}/Unsteady Time Series"
_METRES = {"si units": 1.0, "us customary": 0.3048}
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


def is_hecras(path: str | os.PathLike[str]) -> bool:
    """Whether HEC-RAS wrote this file, with or without results."""
    try:
        with open_hdf5(path) as file:
            marks = [_text(file.attrs.get(key, "")) for key in ("File Type", "File Version")]
            return any("HEC-RAS" in mark for mark in marks) or {"Geometry", "Results"} <= set(file)
    except LIBRARY_ERRORS:
        return False


def read_hecras(path: str | os.PathLike[str]) -> Field:
    """Depth `(times, cells)` in metres above each cell's lowest point, over all 2D flow areas.

    Areas follow one another in the geometry's order, without their ghost cells. Coordinates and
    cell areas stay in the plan's units. A plan without snapshots gives its maximum `(cells,)`.
    """
    guard = guarded(path, "a HEC-RAS plan", "Restore it, or run the plan again.")
    with guard, open_hdf5(path) as file:
        return _Plan(file, Path(path)).field()


class _Plan:
    def __init__(self, file: h5py.File, path: Path) -> None:
        self.file, self.path = file, path

    def field(self) -> Field:
        finished = self._finished()
        areas = self._area_names()
        series = [f"{_SERIES}/2D Flow Areas/{area}" for area in areas]
        peaks = [f"{_OUTPUT}/Summary Output/2D Flow Areas/{a}/Maximum Water Surface" for a in areas]
        timed = any(
            f"{group}/{key}" in self.file for group in series for key in ("Water Surface", "Depth")
        )
        if not timed and not any(name in self.file for name in peaks):
            raise InputError(
                f"{self.path} has no 2D results. Run the plan's unsteady flow simulation with a "
                "2D flow area, and give its plan file, such as Project.p01.hdf."
            )
        metres = self._metres()
        floors = [self._array(f"{_AREAS}/{area}/Cells Minimum Elevation") for area in areas]
        real = [np.isfinite(floor) for floor in floors]

        def joined(parts: list[np.ndarray]) -> np.ndarray:
            kept = [part[..., cells] for part, cells in zip(parts, real, strict=True)]
            return np.concatenate(kept, axis=-1) * metres

        maximum = None
        if not timed or all(name in self.file for name in peaks):
            rows = [self._above(name, floor)[0] for name, floor in zip(peaks, floors, strict=True)]
            maximum = depths = joined(rows)
        if timed:
            depths = joined([self._depths(*each) for each in zip(series, floors, strict=True)])
        if not np.isfinite(depths).all():
            raise InputError(
                f"{self.path} has water levels that are not finite, so the plan probably went "
                "unstable or was stopped. Run it again."
            )
        times = self._times() if timed else None
        if times is not None and not finished:
            self._check_end(times)
        if timed and maximum is not None:
            hydraulic.check_peak(depths, maximum, self.path)
        return Field(
            depths,
            self._mesh(areas, real),
            times,
            name="depth",
            units="m",
            terrain=joined([floor.astype(float) for floor in floors]),
            source=str(self.path),
        )

    def _attributes(self, *groups: str) -> dict[str, str]:
        present = (self.file[name].attrs for name in groups if name in self.file)
        return {key: _text(value) for attrs in present for key, value in attrs.items()}

    def _finished(self) -> bool:
        """Whether the plan says that it finished. One that says otherwise is refused."""
        summary = self._attributes("Results/Summary", "Results/Unsteady/Summary")
        solution = summary.get("Solution", "")
        stamp = summary.get("Time Stamp Solution Went Unstable", "")
        days = float(summary.get("Time Solution Went Unstable") or "nan")
        if "unstable" in solution.lower() or days >= 0 or _date(stamp) is not None:
            when = stamp if _date(stamp) is not None else f"day {days:g}" if days >= 0 else ""
            raise hydraulic.failed(self.path, f"HEC-RAS went unstable{when and ' at '}{when}")
        if solution and not re.search(r"(?i)(?<!not )finished success", solution):
            raise hydraulic.failed(self.path, f"HEC-RAS stopped, and reports '{solution}'")
        return bool(solution)

    def _check_end(self, times: TimeAxis) -> None:
        """A plan that was ended by force has no summary, and lacks its last snapshots."""
        plan = self._attributes("Plan Data/Plan Information")
        window = plan.get("Time Window", "").rpartition(" to ")[2]
        end, last = _date(plan.get("Simulation End Time", window)), times.times[-1]
        if end is not None and times.dated:
            step = max([np.timedelta64(1, "s"), *np.diff(times.times)])
            if last + step <= end:
                reached, due = np.array([last, end], "datetime64[s]")
                raise hydraulic.failed(self.path, f"HEC-RAS stopped at {reached}, short of {due}")

    def _array(self, name: str) -> np.ndarray:
        if name not in self.file:
            raise InputError(
                f"{self.path} lacks '{name}'. Give the whole plan file as HEC-RAS wrote it."
            )
        hydraulic.check_size(self.path, name, self.file[name].shape)
        return np.asarray(self.file[name][()])

    def _area_names(self) -> list[str]:
        if _AREAS not in self.file:
            return list(self.file.get(f"{_SERIES}/2D Flow Areas", ()))
        group = self.file[_AREAS]
        present = [name for name in group if isinstance(group[name], h5py.Group)]
        listed = []
        if "Attributes" in group:  # from 5.0.5
            listed = [_text(name) for name in self._array(f"{_AREAS}/Attributes")["Name"]]
        elif "Names" in group:
            listed = [_text(name) for name in self._array(f"{_AREAS}/Names")]
        return sorted(present, key=lambda name: [*listed, name].index(name))

    def _metres(self) -> float:
        system = _text(self.file.attrs.get("Units System", ""))
        if system.lower() not in _METRES:
            raise InputError(
                f"{self.path} gives its 'Units System' as '{system}', not 'SI Units' or "
                "'US Customary'. Run the plan again in HEC-RAS 5 or later."
            )
        return _METRES[system.lower()]

    def _above(self, name: str, floor: np.ndarray) -> np.ndarray:
        levels = np.atleast_2d(self._array(name))
        if levels.shape[-1] != len(floor):
            raise InputError(
                f"{self.path}: '{name}' has {levels.shape[-1]} cells, but the geometry has "
                f"{len(floor)}. Run the plan again with its present geometry."
            )
        return np.maximum(levels - floor, 0)

    def _depths(self, group: str, floor: np.ndarray) -> np.ndarray:
        if f"{group}/Water Surface" not in self.file and f"{group}/Depth" in self.file:
            return self._above(f"{group}/Depth", np.zeros_like(floor))
        return self._above(f"{group}/Water Surface", floor)

    def _times(self) -> TimeAxis:
        """Dates where the plan has a start date, and seconds from its start otherwise."""
        days = self._array(f"{_SERIES}/Time").astype(float)
        elapsed = np.round((days - days[0]) * 86_400_000)
        if not (np.diff(elapsed) > 0).all():
            raise InputError(
                f"The times in {self.path} do not increase, so the plan was probably stopped. "
                "Run it again."
            )
        stamps = self.file.get(f"{_SERIES}/Time Date Stamp", ())
        start = _date(_text(stamps[0])) if len(stamps) else None
        return TimeAxis(elapsed / 1000 if start is None else start + elapsed.astype("m8[ms]"))

    def _mesh(self, areas: list[str], real: list[np.ndarray]) -> Mesh:
        centres, sizes, outlines = [], [], []
        for area, cells in zip(areas, real, strict=True):
            group = f"{_AREAS}/{area}"
            centres.append(self._array(f"{group}/Cells Center Coordinate")[cells])
            parts = [f"{group}/FacePoints Coordinate", f"{group}/Cells FacePoint Indexes"]
            drawn = all(part in self.file for part in parts)
            if drawn:
                nodes, corners = map(self._array, parts)
                outlines.append(hydraulic.outlines_of(nodes, corners[cells], self.path))
            if drawn and f"{group}/Cells Surface Area" not in self.file:
                sizes.append(hydraulic.centres_and_areas(outlines[-1])[1])
            else:
                sizes.append(self._array(f"{group}/Cells Surface Area")[cells])
        return Mesh(
            np.concatenate(centres),
            np.concatenate(sizes),
            _stacked(outlines) if len(outlines) == len(areas) else None,
            _text(self.file.attrs.get("Projection", "")) or None,
        )


def _stacked(outlines: list[np.ndarray]) -> np.ndarray:
    most = max(each.shape[1] for each in outlines)
    return np.concatenate(
        [
            np.pad(each, ((0, 0), (0, most - each.shape[1]), (0, 0)), constant_values=np.nan)
            for each in outlines
        ]
    )


def _date(stamp: str) -> np.datetime64 | None:
    """A stamp such as `02JAN1900 24:00:00`."""
    try:
        month = _MONTHS.index(stamp[2:5].upper()) + 1
        day = np.datetime64(f"{stamp[5:9]}-{month:02}-{stamp[:2]}", "ms")
        hours, minutes, seconds = map(int, stamp[10:18].split(":"))
    except ValueError:
        return None
    return day + np.timedelta64(3600 * hours + 60 * minutes + seconds, "s")


def _text(value: object) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return text.strip("\0 ")
