"""The signs that a LISFLOOD-FP run did not finish, since it often exits with status 0 anyway.

Version 5.9 rewrites `.max` as it goes, and writes `.mxe` last. Version 8 writes `.max` only at
the end, and often no `.mxe`. In both, the mass balance tells how far the run came.
"""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

from torchcal.core.errors import InputError, listing
from torchcal.formats.hydraulic.lisflood import Par, number, split
from torchcal.formats.text import FilePath, read_text

# Version 8's other solvers. None of them writes a `.mxe`, or stops at a steady state.
SOLVERS = ("fv1", "fv2", "dg2", "hwfv1", "mwdg2", "acc_nugrid", "cuda")
_FORMS = [form + zipped for form in ("", "b", ".asc", ".bin") for zipped in ("", ".gz")]
_RESULT = re.compile(
    r"(.+?)(?:\.(?:max|mxe|stage|discharge|velocity)|-[\d*?]+\.(?:wd|elev))(?:b|\.asc|\.bin)?(?:\.gz)?",
    re.IGNORECASE,
)
_HEADING_OF_8 = "Rain-(Inf+Evap)"  # 5.9 has no brackets
_STEADY_FLOW = 0.0005  # m3/s; the program's own default for `steadytol`
_ROUNDING = 0.001  # m3/s; the last digit of the flows in a mass balance


def unfinished(output: FilePath) -> str | None:
    """Why a LISFLOOD-FP output is not that of a whole run; None if nothing beside it says so."""
    root = _root(output)
    return None if root is None else incomplete(root, _par_of(root))


def reached(output: FilePath) -> float | None:
    """The time at which an output's run ended, if there is no `.par` file to judge that by."""
    root = _root(output)
    if root is None or _par_of(root) is not None or (mass := _file(root, ".mass")) is None:
        return None
    try:
        return number(_last_row(read_text(mass))[0], str(mass))
    except InputError:
        return None


def _root(output: FilePath) -> Path | None:
    """What the names of a run's results start with, if its mass balance is among them."""
    folder, name = os.path.split(output)
    match = _RESULT.fullmatch(name)
    root = os.path.join(folder, match[1]) if match and match[1] != "." else None  # noqa: PTH118
    return Path(root) if root and _file(root, ".mass") else None


def _par_of(root: Path) -> Par | None:
    for folder in (root.parent, root.absolute().parent.parent):
        file = folder / f"{root.name}.par"
        with suppress(InputError):
            par = Par.parse(read_text(file, 2**20), str(file))
            if par.entries.get("resroot") == root.name:
                return par
    return None


def _last_row(mass: str) -> list[str]:
    return next((words for words in split(mass)[::-1] if words and words[0][0].isdigit()), ["0"])


def incomplete(root: Path, par: Par | None) -> str | None:
    """Why the results `root.*` are not those of a whole run of `par`, if that is known."""
    mass = _file(root, ".mass")
    if mass is None:
        return "LISFLOOD-FP stopped before its first step: it wrote no .mass file"
    try:
        text = read_text(mass)
        last = _last_row(text)
        end = number(last[0], str(mass))
    except InputError:
        return f"LISFLOOD-FP did not finish: {mass.name} is empty or damaged"
    options = (*SOLVERS, "maxdepthonly", "standard_extensions_out")
    late = _HEADING_OF_8 in text or (par is not None and par.spellings(*options))
    final = ".max" if late else ".mxe"
    if not (_file(root, ".mxe") or _file(root, final)):
        return f"LISFLOOD-FP did not finish: it wrote no {final} file, and stopped at {end:g} s"
    if par is not None and end < _least_end(par) and not _settled(par, last):
        return f"LISFLOOD-FP stopped at {end:g} s, short of its sim_time"
    if not all(math.isfinite(_number(word)) for word in last[4:6]):
        return f"LISFLOOD-FP diverged: area and volume in {mass.name} end as {listing(last[4:6])}"
    return None


def _least_end(par: Par) -> float:
    """Version 8 also knows `sim_time` as `simtime`, which 5.9 takes only from the command line."""
    ends = [_number(str(par.entries[name])) for name in par.spellings("sim_time", "simtime")]
    slack = par.number("sim_time") - par.least_end
    return min(filter(math.isfinite, ends), default=par.number("sim_time")) - slack


def _settled(par: Par, last: list[str]) -> bool:
    """Whether the run ended at a steady state. `kill` leaves the same files, but other flows."""
    if not par.spellings("steady") or par.spellings(*SOLVERS):
        return False
    if not par.spellings("kill"):
        return True
    stated = [_number(str(par.entries[name])) for name in par.spellings("steadytol")]
    tolerance = (stated or [_STEADY_FLOW])[-1] + _ROUNDING
    return len(last) > 8 and abs(_number(last[6]) - _number(last[8])) <= tolerance


def _number(word: str) -> float:
    try:
        return float(word)
    except ValueError:  # such as 1.#INF
        return math.nan


def _file(root: FilePath, suffix: str) -> Path | None:
    # This is asked for every run, and a `Path` would take longer than the look-up.
    there = (name for form in _FORMS if os.access(name := f"{root}{suffix}{form}", os.F_OK))
    return next(filter(Path.is_file, map(Path, there)), None)
