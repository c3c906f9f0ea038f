"""High-water marks from the USGS Short-Term Network (STN), which its Flood Event Viewer exports."""

import numpy as np
import pandas as pd

from torchcal.core.crs import reproject
from torchcal.core.units import run_together
from torchcal.formats.tables.cells import column_numbers, to_numbers

ELEVATION, HEIGHT = "elev_ft", "height_above_gnd"

# Feet, by class and by its number. The last class says only "more than 0.40", so the doubling of
# the others is continued.
_QUALITIES = {"excellent": 0.05, "good": 0.1, "fair": 0.2, "poor": 0.4, "vp": 0.8}
_QUALITIES |= {str(number): sd for number, sd in enumerate(_QUALITIES.values(), 1)}
_SHAPEFILE_LETTERS = 10  # of a column's name


def is_stn(table: pd.DataFrame) -> bool:
    """Whether a table has the columns of an STN export."""
    own = ("hwm_id", "hwmQualityName", "hwm_quality_id")
    return all(_name(table, *names) for names in (own, (ELEVATION, HEIGHT)))


def _name(table: pd.DataFrame, *names: str) -> str | None:
    """The first of these columns that the table has, by its whole name or a shapefile's."""
    columns = {run_together(name): name for name in reversed(table.columns)}
    spellings = (run_together(name[:end]) for name in names for end in (None, _SHAPEFILE_LETTERS))
    return next((columns[each] for each in spellings if each in columns), None)


def _column(table: pd.DataFrame, *names: str) -> pd.Series:
    """Each row's text in the first of these columns that has any there."""
    cells = pd.Series("", table.index, dtype=object, name=names[0])
    for name in filter(None, (_name(table, each) for each in names)):
        cells = cells.mask(cells.str.casefold().isin(("", "na", "nan", "null")), table[name])
    return cells


def plain_marks(table: pd.DataFrame, value: str, source: str, placed: bool) -> pd.DataFrame:
    """An export as an ordinary table of marks with the column `value`, which is empty if unknown.

    `placed` says that the rows have positions already, so that none are taken from the columns.
    """
    values = column_numbers(_column(table, value), source)
    # -1000 stands for no elevation. A height of 0 does too, or for a mark that lay on the ground.
    known = values > (0 if value == HEIGHT else -998)
    marks = pd.DataFrame(
        {
            "id": _column(table, "hwm_id").str.removesuffix(".0"),
            value: _column(table, value).where(known, ""),
            "units": "ft",
            "sd_ft": _errors(table).astype(str),
            "event": _column(table, "eventName"),
        }
    )
    if value == ELEVATION:
        marks["vertical datum"] = _column(table, "verticalDatumName")
        if marks["vertical datum"].eq("").all():
            numbers = _column(table, "vdatum_id").str.removesuffix(".0")
            marks["vertical datum"] = ("vdatum_id " + numbers).where(numbers != "", "")
    if not placed:
        marks["longitude"], marks["latitude"] = _positions(table, source).astype(str).T
    return marks.astype(object)


def _errors(table: pd.DataFrame) -> np.ndarray:
    """How well each mark shows the water's level. `uncertainty` is only that of its survey."""
    names = _column(table, "hwmQualityName", "hwm_quality_id").str.casefold()
    classes = names.str.replace("very poor", "vp").str.extract(r"^(\w+)")[0]
    sd = classes.map(_QUALITIES).to_numpy(dtype=float)
    own = to_numbers(_column(table, "hwm_uncertainty"))[0]
    return np.where(~(sd < _QUALITIES["vp"]) & (own > 0), own, sd)


def _positions(table: pd.DataFrame, source: str) -> np.ndarray:
    """The mark's own position, and not its site's, which may lie hundreds of metres away."""
    columns = (_column(table, f"{axis}_dd", axis) for axis in ("longitude", "latitude"))
    points = np.column_stack([column_numbers(column, source) for column in columns])
    points[~(abs(points) <= (360, 90)).all(axis=1)] = np.nan
    # NAD83 is within two metres of WGS 84, but NAD27 is up to a hundred away.
    old = _column(table, "horizontalDatumName").str.contains(r"(?i)NAD ?(?:19)?27").to_numpy()
    old = old & np.isfinite(points).all(axis=1)
    points[old] = reproject(points[old], "EPSG:4267", "EPSG:4326")
    return points
