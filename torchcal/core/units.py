"""Units and quantities, as files and column names spell them."""

import re
import unicodedata
from dataclasses import replace

from torchcal.core.errors import InputError
from torchcal.core.fields import Field

_CUBIC_METRES = "cubicmetrespersecond cubicmeterspersecond"
_SURVEY_FEET = "usft ftus footus usfoot usfeet ussurveyft ussurveyfoot ussurveyfeet"
# Each unit's SI unit, its size in that, and its spellings without spaces or punctuation.
_UNITS = {
    "m": ("m", 1.0, "m metre metres meter meters maod masl mamsl"),
    "km": ("m", 1000.0, "km kilometre kilometres kilometer kilometers"),
    "dm": ("m", 0.1, "dm"),
    "yd": ("m", 0.9144, "yd yard yards"),
    "cm": ("m", 0.01, "cm centimetre centimetres centimeter centimeters"),
    "mm": ("m", 0.001, "mm millimetre millimetres millimeter millimeters"),
    "ft": ("m", 0.3048, "ft foot feet internationalft internationalfoot internationalfeet"),
    "us-ft": ("m", 1200 / 3937, _SURVEY_FEET),
    "in": ("m", 0.0254, "in inch inches"),
    "m3/s": ("m3/s", 1.0, "m3s m3s1 m3sec m3pers cms cumec cumecs " + _CUBIC_METRES),
    "l/s": ("m3/s", 0.001, "ls ls1 lps"),
    "kcfs": ("m3/s", 1000 * 0.3048**3, "kcfs"),
    "m3/day": ("m3/s", 1 / 86_400, "m3d m3day"),
    "m3/h": ("m3/s", 1 / 3600, "m3h m3h1 m3hr m3hour"),
    "ft3/s": ("m3/s", 0.3048**3, "ft3s ft3s1 ft3sec cfs cusec cusecs cubicfeetpersecond"),
}
_SECONDS = {"s": 1, "sec": 1, "second": 1, "h": 3600, "hr": 3600, "hour": 3600}
_SECONDS |= {"d": 86_400, "day": 86_400, "yr": 31_557_600, "year": 31_557_600}
_SPELLINGS = {word: unit for unit, (_, _, words) in _UNITS.items() for word in words.split()}


def words(text: object) -> list[str]:
    """The lower-case words of a name: `WaterDepth (ft)` gives water, depth, ft."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", str(text)))
    return re.findall(r"[^\W_]+", spaced.replace("^", "").casefold())


def run_together(name: object) -> str:
    """A name without its case, spaces and punctuation: `Elev Ft` and `elev_ft` give elevft."""
    return "".join(words(name))


def known_unit(text: str | None) -> str | None:
    """The standard spelling of a unit, or None if it is not one of length or flow."""
    return None if text is None else _spelt(words(text))


def _spelt(parts: list[str]) -> str | None:
    # Run together, cm/s would spell the cms of hydrologists, and m/m a length.
    return None if _rate(parts) or parts == ["m", "m"] else _SPELLINGS.get("".join(parts))


def _rate(parts: list[str]) -> float | None:
    """The size in m/s of a length over a time, such as cm/s, mm per day or m s-1."""
    match [word for word in parts if word != "per"]:
        case [length, time] | [length, time, "1"] if length in _SPELLINGS and time in _SECONDS:
            family, size, _ = _UNITS[_SPELLINGS[length]]
            return size / _SECONDS[time] if family == "m" else None
    return None


def _size(units: str | None) -> tuple[str, float] | None:
    """A unit's SI unit and its size in that, if it is a length, a flow or a rate."""
    if unit := known_unit(units):
        return _UNITS[unit][:2]
    rate = _rate(words(units or ""))
    return ("m/s", rate) if rate else None


def unit_in(name: str) -> str | None:
    """The unit that a column's name states, as in `elev_ft` or `Flow (m3/s)`."""
    parts = words(name)
    for start in range(1, len(parts)):
        for stop in range(len(parts), start, -1):
            unit = _spelt(parts[start:stop])
            per = next((word for word in parts[stop : stop + 2] if word != "per"), None)
            if unit and per in _SECONDS:
                return f"{unit}/{per}"  # a rate, such as mm/day, is no length
            if unit and (unit != "in" or stop == len(parts)):
                return unit
    return None


def factor(units: str | None, target: str | None, source: str) -> float:
    """What turns values in `units` into `target`; 1 if either is not stated."""
    if units is None or target is None or words(units) == words(target):
        return 1.0
    one, other = _size(units), _size(target)
    if one is None or other is None or one[0] != other[0]:
        raise InputError(
            f"{source} is in '{units}', which cannot be converted to the output's '{target}'. "
            f"Convert the values, or correct the units; known ones are {', '.join(_UNITS)}."
        )
    return one[1] / other[1]


def si_unit(units: str | None) -> str | None:
    """Metres for a length and m3/s for a flow; anything else as it is."""
    unit = known_unit(units)
    return _UNITS[unit][0] if unit else units


def converted(field: Field, target: str | None) -> Field:
    """The field in the `target` units, if both state lengths or flows, or both rates."""
    one, other = _size(field.units), _size(target)
    if one is None or other is None or (one[0] == "m/s") != (other[0] == "m/s"):
        return field
    scale = factor(field.units, target, field.source)
    if scale == 1:
        return replace(field, units=target)
    terrain = None if field.terrain is None else field.terrain * scale
    return replace(field, values=field.values * scale, terrain=terrain, units=target)


def is_elevation(name: str | None) -> bool:
    """Whether a name speaks of the water's elevation, and not of its depth."""
    parts = set(words(name or ""))
    levels = {"elev", "elevation", "wse", "wsel", "wsl", "level", "surface", "stage", "zs", "zsmax"}
    return bool(parts & (levels | {"waterlevel", "wl"})) and "depth" not in parts
