"""What people's names for files and columns say about them."""

import re
from enum import IntEnum

from torchcal.core.units import is_elevation, words


def any_of(text: str) -> frozenset[str]:
    return frozenset(text.split())


DESIGN = any_of("design designs doe lhs param params parameter parameters samples settings inputs")
TERRAIN = any_of("dem dtm dsm terrain topo topography ground lidar bathymetry")
OBSERVED = any_of(
    "obs observed observation observations measured survey marks hwm extent outline satellite sar"
)
HELD_BACK = any_of("holdout heldout held test tests testing validation truth old backup")
FLOW = any_of("flow flows discharge q outflow inflow hydrograph hydrographs")

_DEPTH = any_of("depth depths wd h hmax maxdepth depthmax waterdepth")
_OTHER = any_of("velocity vel speed hazard arrival duration mass log")
_INPUT = TERRAIN | any_of("manning mannings roughness friction landuse")
_FIDELITY = (
    any_of("coarse cheap low lowres lofi lf"),
    any_of("medium mid middle"),
    any_of("fine expensive high highres hifi hf"),
)
# Words that a number gives another meaning: a storm of 6h, a study's level 2.
_COUNTED = re.compile(r"(?i)(?<=[\d}])h(?![a-z])|(?<!water)(?<!water.)(level|stage)[ _-]?\d+")
_ENDING = re.compile(r"\.(\w+?)b?(?:\.asc|\.bin)?(?:\.gz)?$")


class Quantity(IntEnum):
    """What a file of a run holds, with the likeliest to be emulated first."""

    DEPTH = 0
    SNAPSHOTS = 1  # of depth
    ELEVATION = 2
    UNKNOWN = 3
    OTHER = 4
    INPUT = 5


_LISFLOOD = {
    "max": Quantity.DEPTH,
    "wd": Quantity.SNAPSHOTS,
    **dict.fromkeys(("mxe", "elev"), Quantity.ELEVATION),
    **dict.fromkeys(("maxtm", "inittm", "totaltm", "op", "mass"), Quantity.OTHER),
    **dict.fromkeys(("maxvx", "maxvy", "maxvc", "maxvcd", "maxhaz"), Quantity.OTHER),
    **dict.fromkeys(("vx", "vy", "qx", "qy", "qcx", "qcy", "wdfp", "velocity"), Quantity.OTHER),
    **dict.fromkeys(("dem", "par", "river", "bci", "bdy", "weir", "inp"), Quantity.INPUT),
}
# Elsewhere h is a depth, so TUFLOW's grids are known by their exact spelling.
_TUFLOW = {
    r"_d(_HR)?_Max\b": Quantity.DEPTH,
    r"_h(_HR)?_Max\b": Quantity.ELEVATION,
    r"_(V|Z\w{1,5})_Max\b|_T(Max|Dur|Exc)_": Quantity.OTHER,
}


def tokens(name: str) -> set[str]:
    """The words and numbers of a name, without a pattern's columns: `dem10_{run}` gives dem, 10."""
    literal = re.sub(r"\{[^{}]*\}|(?<=[a-z]{2})(?=[A-Z])", " ", name)
    return {part for word in words(literal) for part in re.findall(r"\d+|\D+", word)}


def own_tokens(path: str) -> set[str]:
    """The `tokens` of a file's name, without its folders'."""
    return tokens(path.rpartition("/")[2])


def quantity(name: str) -> Quantity:
    """What a column or a path is called. A file's own name goes before its folders'."""
    ending = _ENDING.search(name.lower())
    if ending and ending[1] in _LISFLOOD:
        return _LISFLOOD[ending[1]]
    for spelling, held in _TUFLOW.items():
        if re.search(spelling, name):
            return held
    for part in reversed(_COUNTED.sub(" ", name).split("/")):
        found = tokens(part)
        if found & _OTHER:
            return Quantity.OTHER
        if found & _DEPTH:
            return Quantity.DEPTH
        if found & _INPUT and "wse" not in found:  # RAS Mapper writes WSE (Max).Terrain.tif
            return Quantity.INPUT
        if is_elevation(" ".join(found)):
            return Quantity.ELEVATION
    return Quantity.UNKNOWN


def fidelity(name: str) -> tuple[str, float] | None:
    """The part of a path that tells a level, such as `50m` or `coarse`, and a rank that grows
    with the fidelity."""
    if size := re.search(r"(?i)(?<![\d.])(\d+(?:\.\d+)?) ?m(?![a-z\d])", name):
        return f"{size[1]}m", -float(size[1])
    found = tokens(name)
    told = [(word, rank) for rank, known in enumerate(_FIDELITY) for word in found & known]
    return told[0] if len(told) == 1 else None
