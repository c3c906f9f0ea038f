"""LISFLOOD-FP's input files, and the signs that one of its runs did not finish."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from torchcal.core.errors import InputError, listing
from torchcal.formats.text import FilePath, read_text

ROOT = "run"  # what the driver names its .par file and its results
FILE_KEYWORDS = (
    *("DEMfile", "riverfile", "multiriverfile", "bcifile", "bdyfile", "weirfile", "manningfile"),
    *("startfile", "binarystartfile", "overpassfile", "Qfile", "porfile", "ascheader", "stagefile"),
    *("gaugefile", "evaporation", "rainfall", "rainfallrouting", "loadcheck", "SGCwidth", "SGCbed"),
    *("SGCbank", "SGCmanningfile", "SGCcat_area", "SGCchangroup", "SGCchanprams"),
)
_NUMBER_KEYWORDS = (
    *("sim_time", "initial_tstep", "massint", "saveint", "fpfric", "ch_start_h", "htol", "cfl"),
    *("qlimfact", "ts_multiple", "overpass", "infiltration", "theta", "depththresh", "tstart"),
    *("SGCn", "SGCp", "SGCr", "SGCm", "SGCs", "SGCchan"),
)
_VALUED = (*FILE_KEYWORDS, *_NUMBER_KEYWORDS, "resroot", "dirroot")
_FLAGS = (
    *("acceleration", "adaptoff", "diffusive", "Roe", "startq", "startelev", "chainageoff"),
    *("depthoff", "elevoff", "binary_out", "routing", "latlong", "drycheckoff", "ch_dynamic"),
)
_SPELLING = {keyword.lower(): keyword for keyword in (*_VALUED, *_FLAGS)}
_DEFAULTS = {"sim_time": 3600.0, "massint": 100.0, "initial_tstep": 10.0}
_RESULT = re.compile(r"(.+?)(?:\.(?:max|mxe)|-[\d*?]+\.(?:wd|elev))b?(?:\.gz)?", re.IGNORECASE)

Words = list[list[str]]


@dataclass
class Par:
    """A `.par` file: `entries` maps a keyword to its value, or to None for a flag.

    `doubts` says where versions of LISFLOOD-FP would read the file differently.
    """

    entries: dict[str, str | None]
    doubts: list[str]
    source: str

    @classmethod
    def parse(cls, text: str, source: str) -> "Par":
        par = cls({}, [], source)
        for number, line in enumerate(text.split("\n"), 1):
            live, _, comment = line.partition("#")
            first = next(iter(comment.strip("#").split()), "")
            if first in _SPELLING.values() and not live.strip():
                par.doubts.append(
                    f"{source}, line {number}: '{line.strip()}' is left out as a comment, though "
                    "LISFLOOD-FP 5.9 run by hand would apply it."
                )
            words = re.findall(r'"[^"]*"|\S+', live)
            if words and _SPELLING.get(words[0].lower(), words[0]) != words[0] and len(words) < 3:
                par.doubts.append(
                    f"{source}, line {number}: '{words[0]}' is read as "
                    f"'{_SPELLING[words[0].lower()]}', though LISFLOOD-FP run by hand ignores it."
                )
                words[0] = _SPELLING[words[0].lower()]
            while words:
                keyword = words.pop(0)
                unknown = keyword not in _FLAGS and words and words[0] not in _SPELLING.values()
                par.set(
                    keyword, words.pop(0) if words and (keyword in _VALUED or unknown) else None
                )
        return par

    def set(self, keyword: str, value: str | None) -> None:
        """Give a keyword a value, or with None set a flag."""
        keyword = _SPELLING.get(keyword.lower(), keyword) if value else keyword
        if keyword in _VALUED and not value:
            raise InputError(f"{self.source}: '{keyword}' has no value. Add one, or remove it.")
        if keyword in _NUMBER_KEYWORDS:
            number(str(value), f"{self.source}, {keyword}")
        self.entries[keyword] = value and value.strip('"')

    def number(self, keyword: str) -> float:
        return float(self.entries.get(keyword) or _DEFAULTS[keyword])

    @property
    def least_end(self) -> float:
        """The earliest time at which the mass balance of a whole run can end."""
        return self.number("sim_time") - self.number("massint") - 2 * self.number("initial_tstep")

    def text(self) -> str:
        return joined([[key, value] if value else [key] for key, value in self.entries.items()])


def number(word: str, place: str) -> float:
    """A number as LISFLOOD-FP reads it whole; it would take `0,03` for zero."""
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", word, re.ASCII):
        raise InputError(f"{place}: '{word}' is not a number. Write it like 0.035.")
    return float(word)


def split(text: str) -> Words:
    """The words of each line."""
    return [line.split() for line in text.split("\n")]


def joined(lines: Words) -> str:
    """The inverse of `split`, with the final newline that LISFLOOD-FP needs."""
    return "\n".join(" ".join(words) for words in lines).rstrip("\n") + "\n"


def river_points(lines: Words, source: str) -> Iterator[tuple[list[str], int]]:
    """The words of each point of a `.river` file, and how many of them are numbers.

    They are x, y, perhaps width, roughness and bed, and then perhaps a boundary condition.
    """
    rows = ((f"{source}, line {n}", words) for n, words in enumerate(lines, 1) if words)
    try:
        place, words = next(rows)
        several = words[0].lower() == "tribs"
        for index in range(int(number(words[-1], place)) if several else 1):
            place, words = next(rows) if several or index else (place, words)
            for _ in range(int(number(words[0], place))):
                place, words = next(rows)
                count = next((i for i, word in enumerate(words) if word.isalpha()), len(words))
                for word in [*words[:count], "", ""][: max(count, 2)]:
                    number(word, place)
                yield words, count
    except StopIteration:
        raise InputError(
            f"{source} ends before all the points that it announces. Correct the count."
        ) from None


def boundary_series(lines: Words, source: str) -> dict[str, list[tuple[list[str], int]]]:
    """For each name in a `.bdy` file, where its values are: a line's words, and the position."""
    words = (
        (line, at, f"{source}, line {n}")
        for n, line in enumerate(lines[1:], 2)
        for at in range(len(line))
    )
    series: dict[str, list[tuple[list[str], int]]] = {}
    for line, at, _ in words:
        name = line[at]
        series[name] = []
        try:
            (line, at, place), _ = next(words), next(words)
            for index in range(2 * int(number(line[at], place))):
                line, at, place = next(words)
                number(line[at], place)
                series[name] += [] if index % 2 else [(line, at)]
        except StopIteration:
            raise InputError(
                f"{source} ends before all the values of '{name}'. Correct their count."
            ) from None
    return series


def rescale_grid(path: Path, factor: float, offset: float) -> None:
    """Multiply and then raise every value of an ESRI ASCII grid, other than nodata, in place."""
    lines = split(read_text(path))
    header = {words[0].lower(): words[-1] for words in lines[:6] if words}
    nodata = float(header.get("nodata_value", -9999))
    for words in lines:
        if words and not words[0][0].isalpha():
            words[:] = [
                word if float(word) == nodata else f"{float(word) * factor + offset:.10g}"
                for word in words
            ]
    path.write_text(joined(lines), encoding="utf-8")


def unfinished(output: FilePath) -> str | None:
    """Why a LISFLOOD-FP output is not that of a whole run; None if nothing beside it says so."""
    path = Path(output)
    match = _RESULT.fullmatch(path.name)
    if not match or not _first(path.with_name(match[1]), ".mass"):
        return None
    least_end = 0.0
    for folder in (path.parent, path.absolute().parent.parent):
        file = folder / f"{match[1]}.par"
        try:
            par = Par.parse(read_text(file, 2**20), str(file))
        except InputError:
            continue
        if par.entries.get("resroot") == match[1]:
            least_end = par.least_end
            break
    return incomplete(path.with_name(match[1]), least_end)


def incomplete(root: Path, least_end: float) -> str | None:
    """Why the results `root.*` are not those of a run that reached the time `least_end`.

    LISFLOOD-FP rewrites `.max` as it goes and often exits with status 0 when it fails. Only the
    `.mxe` file, written last, and the mass balance tell.
    """
    mass = _first(root, ".mass")
    if mass is None:
        return "LISFLOOD-FP stopped before its first step: it wrote no .mass file"
    try:
        rows = [words for words in split(read_text(mass)) if words and words[0][0].isdigit()]
        last = rows[-1] if rows else ["0"]
        reached = number(last[0], str(mass))
    except InputError:
        return f"LISFLOOD-FP did not finish: {mass.name} is empty or damaged"
    if not _first(root, ".mxe", ".mxeb"):
        return f"LISFLOOD-FP did not finish: it wrote no .mxe file, and stopped at {reached:g} s"
    if reached < least_end:
        return f"LISFLOOD-FP stopped at {reached:g} s, short of its sim_time"
    if not all(map(_is_finite, last[4:6])):
        return f"LISFLOOD-FP diverged: area and volume in {mass.name} end as {listing(last[4:6])}"
    return None


def _is_finite(word: str) -> bool:
    try:
        return math.isfinite(float(word))
    except ValueError:  # such as 1.#INF
        return False


def _first(root: Path, *suffixes: str) -> Path | None:
    names = [root.name + suffix + zipped for suffix in suffixes for zipped in ("", ".gz")]
    return next((file for file in map(root.with_name, names) if file.is_file()), None)
