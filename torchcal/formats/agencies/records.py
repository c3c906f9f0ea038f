"""One series of a gauge file, and choosing among several."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchcal.core.errors import InputError, listing, note, warn
from torchcal.core.fields import Field
from torchcal.core.output import Output
from torchcal.core.supports import TimeAxis
from torchcal.core.units import is_elevation, si_unit, words
from torchcal.formats.tables.cells import MISSING, column_dates, column_numbers
from torchcal.formats.tables.series import sorted_rows, spreadsheet_dates

FLOW, HEIGHT, ELEVATION = "discharge", "gauge height", "water elevation"

# Hours ahead of UTC, as the USGS abbreviates them: its CST is not China's, and its GST is Guam's.
_ZONES = {"UTC": 0, "GMT": 0, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5}
_ZONES |= {"MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10}
_ZONES |= {"HDT": -9, "SST": -11, "GST": 10, "CHST": 10, "": 0}
_HAS_OFFSET = r":\d\d(?:\.\d+)? ?(?:Z|[-+]\d\d(?::?\d\d)?)$"


@dataclass(frozen=True)
class Record:
    """`times`, `values` and each time's zone as text, indexed by line.

    The key `variable` may give any of the `codes`. `gap` is the number that stands for no value.
    """

    name: str
    units: str | None
    times: pd.Series
    values: pd.Series
    site: str = ""
    codes: tuple[str, ...] = ()
    gap: float = np.nan
    zones: pd.Series | None = None

    @property
    def label(self) -> str:
        return f"{':'.join(filter(None, (self.site, *self.codes[:1])))} ({self.name})".strip()

    @property
    def filled(self) -> bool:
        return not self.values.str.casefold().isin(MISSING).all()

    def answers_to(self, variable: str) -> bool:
        """Whether every part of `site:parameter`, or of a name, is one of the record's own."""
        own = " ".join((self.site, self.name, *self.codes))
        return bool(words(variable)) and _keys(variable) <= _keys(own)

    def field(self, source: str, date_format: str | None = None) -> Field:
        """The series in its own units, with times in UTC if their zone is stated."""
        text = self.values.mask(self.values.str.casefold() == "zfl", "0")  # zero flow
        remarks = text.str.fullmatch(r"(?i)(?!inf)[a-z]{2,3}|\*+") & ~text.str.casefold().isin(
            MISSING
        )
        if remarks.any():
            kinds = listing(text[remarks].unique())
            note(f"{source}: {remarks.sum()} readings marked {kinds} are taken as gaps.")
        values = column_numbers(text.mask(remarks, "").rename(self.name), source)
        times = self._in_utc(self._dates(source, date_format), source)
        order = sorted_rows(times, self.times, source)
        values = np.where(values == self.gap, np.nan, values)[order]
        name, units = self.name, self.units
        return Field(values, TimeAxis(times[order]), name=name, units=units, source=source)

    def _dates(self, source: str, date_format: str | None) -> np.ndarray:
        if self.times.str.fullmatch(r"\d{5}(\.\d*)?").all():
            return spreadsheet_dates(column_numbers(self.times, source))
        return column_dates(self.times, source, date_format)

    def _in_utc(self, times: np.ndarray, source: str) -> np.ndarray:
        stated = self.times.str.contains(_HAS_OFFSET)
        # Days keep their date. A spreadsheet may write a midnight among other times as a bare day.
        timed = ~stated & self.times.str.contains(r":|^\d{5}\.").any()
        zones = pd.Series("" if self.zones is None else self.zones, timed.index).where(timed, "")
        if stated.any() or zones.ne("").any():
            note(f"{source}: times are put in UTC, as the study's 'start' is if it names its zone.")
        for zone in zones.unique():
            rows = (zones == zone).to_numpy()
            if zone.upper() in _ZONES:
                times = times - rows * np.timedelta64(_ZONES[zone.upper()], "h")
                continue
            try:
                local = pd.DatetimeIndex(times[rows]).tz_localize(_place(zone), ambiguous="infer")
            except Exception:  # which error depends on the time zone library that pandas uses
                raise InputError(
                    f"{source}, line {zones.index[rows][0]}: times in the zone '{zone[:40]}' "
                    "cannot be put in UTC. Write the zone as EST, EDT or UTC."
                ) from None
            times = times.copy()
            times[rows] = local.tz_convert(None).to_numpy()
        return times


def _place(zone: str) -> str:
    """A zone such as America/New_York. pandas would take other text for the name of a file."""
    return zone if re.fullmatch(r"[A-Z][a-z]+(/[A-Z]\w+)+", zone) else "unknown"


def _keys(text: str) -> set[str]:
    """Words without leading zeros, which command lines and spreadsheets drop."""
    return {word.lstrip("0").replace("gage", "gauge") for word in words(text)}


def choose(records: list[Record], variable: str | None, output: Output, source: str) -> Record:
    """The record that `variable` names, or else the one that measures the `output`."""
    filled = [record for record in records if record.filled]
    if not filled:
        raise InputError(f"{source} holds no readings. Download a period that has some.")
    found = filled
    if variable is not None:
        found = [each for each in filled if variable.casefold() in map(str.casefold, each.codes)]
        found = found or [each for each in filled if each.answers_to(variable)]
    if not found:
        raise InputError(
            f"{source} has no series '{variable}'. Give the key 'variable' one of: "
            f"{listing((each.label for each in filled), 20)}."
        )
    for name in _wanted(output):
        if fitting := [each for each in found if each.name == name]:
            found = fitting
            break
    found = [each for each in found if "mean" in each.codes] or found
    if len({each.name for each in found}) > 1:
        raise InputError(
            f"{source} holds {listing((each.label for each in found), 20)}. Pick one with the key "
            "'variable'."
        )
    if len(found) > 1:
        warn(
            f"{source} holds {len(found)} such series, and the first is read: {found[0].label}. "
            f"The key 'variable' picks another: {listing(each.label for each in found[1:])}."
        )
    elif len(filled) > 1:
        note(f"{source}: of its {len(filled)} series, {found[0].label} is read.")
    return found[0]


def _wanted(output: Output) -> tuple[str, ...]:
    """What a gauge may have measured of this output, best first."""
    named = set(words(output.name))
    level = is_elevation(output.name) or bool(named & {"depth", "height"})
    if si_unit(output.units) != "m" and (output.units is not None or not level):
        return FLOW, HEIGHT, ELEVATION
    above_sea = is_elevation(output.name) and "stage" not in named
    return (ELEVATION, HEIGHT, FLOW) if above_sea else (HEIGHT, ELEVATION, FLOW)
