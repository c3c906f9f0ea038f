"""LISFLOOD-FP's input files, as versions 5.9 and 8 read them."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from torchcal.core.errors import InputError
from torchcal.formats.text import damaged, read_text

ROOT = "run"  # what the driver names its .par file and its results
FILE_KEYWORDS = (
    *("DEMfile", "riverfile", "multiriverfile", "bcifile", "bdyfile", "weirfile", "manningfile"),
    *("startfile", "binarystartfile", "overpassfile", "Qfile", "porfile", "ascheader", "stagefile"),
    *("gaugefile", "evaporation", "rainfall", "rainfallrouting", "loadcheck", "SGCwidth", "SGCbed"),
    *("SGCbank", "SGCmanningfile", "SGCcat_area", "SGCchangroup", "SGCchanprams"),
    *("infilfile", "rainfallmask", "dynamicrainfile", "damfile", "dammask", "SGCdirnfile"),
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
                    f"'{_SPELLING[words[0].lower()]}', though version 5.9 run by hand ignores it."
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

    def spellings(self, *keywords: str) -> list[str]:
        """The entries among these keywords, which version 8 takes in any letter case."""
        wanted = {keyword.lower() for keyword in keywords}
        return [keyword for keyword in self.entries if keyword.lower() in wanted]

    def remove(self, *keywords: str) -> None:
        for keyword in self.spellings(*keywords):
            del self.entries[keyword]

    def overridden(self, arguments: Sequence[str]) -> "Par":
        """With the options of a command line, such as `-steady` or `-simtime 600`."""
        entries = dict(self.entries)
        for word, value in zip(arguments, [*arguments[1:], None], strict=False):
            if word.startswith("-"):
                entries[_SPELLING.get(word[1:].lower(), word[1:])] = value
        return Par(entries, self.doubts, self.source)

    def number(self, keyword: str) -> float:
        return number(str(self.entries.get(keyword) or _DEFAULTS[keyword]), self.source)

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


def _count(word: str, place: str) -> int:
    if not 0 <= number(word, place) < 2**31:
        raise InputError(f"{place}: '{word[:20]}' is not a count. Give the number of points.")
    return int(float(word))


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
        for index in range(_count(words[-1], place) if several else 1):
            place, words = next(rows) if several or index else (place, words)
            for _ in range(_count(words[0], place)):
                place, words = next(rows)
                count = next((i for i, word in enumerate(words) if word.isalpha()), len(words))
                for word in [*words[:count], "", ""][: max(count, 2)]:
                    number(word, place)
                yield words, count
    except StopIteration:
        raise InputError(
            f"{source} ends before all the points that it announces. Correct the count."
        ) from None


def without_comments(lines: Words) -> Words:
    """A `.bdy` file as any version reads it. Its first line is never read, and must stay."""
    kept = [_before_comment(words) for words in lines[1:]]
    return lines[:1] + [new for new, old in zip(kept, lines[1:], strict=True) if new or not old]


def _before_comment(words: list[str]) -> list[str]:
    return list(takewhile(lambda word: not word.startswith("#"), words))


def boundary_series(lines: Words, source: str) -> dict[str, list[tuple[list[str], int]]]:
    """For each name in a `.bdy` file, where its values are: a line's words, and the position."""
    words = (
        (line, at, f"{source}, line {n}")
        for n, line in enumerate(lines[1:], 2)
        for at in range(len(_before_comment(line)))
    )
    series: dict[str, list[tuple[list[str], int]]] = {}
    for line, at, _ in words:
        name = line[at]
        series[name] = []
        try:
            (line, at, place), _ = next(words), next(words)
            for index in range(2 * _count(line[at], place)):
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
    try:
        nodata = float(header.get("nodata_value", -9999))
        for words in lines:
            if words and not words[0][0].isalpha():
                words[:] = [
                    word if float(word) == nodata else f"{float(word) * factor + offset:.10g}"
                    for word in words
                ]
    except ValueError as error:
        raise damaged(path.name, error) from None
    path.write_text(joined(lines), encoding="utf-8")


def find_input(name: str, folders: Iterable[Path], *, any_case: bool = True) -> Path | None:
    """The file that a `.par` names, from the first of the `folders` that has it.

    Failing that, it is found in `any_case`, as on Windows.
    """
    places = [folder / name.replace("\\", "/") for folder in folders]
    found = next(filter(os.path.isfile, places), None)
    if found or not any_case:
        return found
    for place in places:
        for other in sorted(place.parent.glob("*")):
            if other.name.casefold() == place.name.casefold() and other.is_file():
                return other
    return None
