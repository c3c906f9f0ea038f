"""The LISFLOOD-FP driver: the user's own model, with roughness, width, bed and inflow changed."""

import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from torchcal.core.errors import InputError, choices, warn
from torchcal.formats.hydraulic import lisflood as files
from torchcal.formats.hydraulic.lisflood import ROOT, Par
from torchcal.formats.hydraulic.lisflood_runs import SOLVERS
from torchcal.formats.outputs import read_as_stored
from torchcal.formats.study.ledger import exact
from torchcal.formats.text import read_text
from torchcal.simulation.recipes import Recipe, Values, as_bytes, unquoted
from torchcal.simulation.simulators.declaration import Declaration, Simulator, Words

OPTIONS = ("channel_roughness", "floodplain_roughness", "width_factor", "bed_offset", "discharge")
_GAUGE_LISTS = {".stage": "stagefile", ".velocity": "stagefile", ".discharge": "gaugefile"}
_LARGEST_TEXT = 2**24
# Version 8 looks for slopes and flows in files named after another, with these endings.
_COMPANIONS = {
    "DEMfile": ("1x", "1y"),
    "startfile": ("1x", "1y", ".Qx", ".Qy", ".Qx1x", ".Qx1y", ".Qy1x", ".Qy1y"),
}

Texts = dict[str, tuple[files.Words, str]]  # by name in the run's folder: words, and their source


class _Lisflood(Declaration):
    lisflood: str
    executable: Words = Field(["lisflood"], min_length=1)
    keywords: dict[str, Annotated[bool | str | None, BeforeValidator(unquoted)]] = Field({})


class Lisflood(Simulator):
    """A `.par` file and the files it names. Every file is copied; the user's are only read."""

    declaration = _Lisflood

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._par = self.path(self.spec.lisflood)
        self._text = cache(lambda path: read_text(path, _LARGEST_TEXT))
        self._grid = cache(lambda path: read_as_stored(path, gaps=True).support)
        self._warn = cache(warn)

    def recipe(self, values: Values, options: dict[str, Any], output: str) -> Recipe:
        changes = self._changes(values, options)
        par = Par.parse(values.fill(self._text(self._par), str(self._par)), str(self._par))
        for doubt in par.doubts:
            self._warn(doubt)
        for keyword, value in self.spec.keywords.items():
            if value is False:
                par.remove(keyword)
            else:
                filled = values.fill(value, self.source) if isinstance(value, str) else None
                par.set(keyword, filled)
        if "DEMfile" not in par.entries:
            raise InputError(f"{self._par} has no DEMfile. Add a line that names the terrain.")
        texts, paths = self._gather(par, values)
        rivers = [text for name, text in texts.items() if name.endswith(".river")]
        points = [point for river in rivers for point in files.river_points(*river)]
        rescaled = self._change_channel(par, points, changes)
        if "floodplain_roughness" in changes:
            self._refuse_with(par, "floodplain_roughness", "manningfile")
            par.remove("nfp")  # version 8's other name for it
            par.set("fpfric", exact(changes["floodplain_roughness"]))
        self._change_inflow(par, points, texts, paths, changes.get("discharge"))
        if "input.bdy" in texts:
            texts["input.bdy"] = (files.without_comments(texts["input.bdy"][0]), par.source)
        made = {label: _result(par, pattern) for label, pattern in self.level.files.items()}
        result = _result(par, output)
        texts[f"{ROOT}.par"] = (files.split(par.text()), par.source)
        program, *arguments = self.spec.executable
        return Recipe(
            result,
            program=self.program(program),
            arguments=[*arguments, f"{ROOT}.par"],
            texts={name: as_bytes(files.joined(words)) for name, (words, _) in texts.items()},
            copies={name: self.copy_of(path) for name, path in paths.items()},
            rescaled=rescaled,
            made=made if len(made) > 1 else {},
            least_end=0.0 if {"-steady", "-simtime"} & set(arguments) else par.least_end,
        )

    def _changes(self, values: Values, options: dict[str, Any]) -> dict[str, float]:
        changes = {}
        for key, value in self.known_options(OPTIONS, values, options).items():
            try:
                changes[key] = files.number(str(value), key)
            except InputError:
                raise InputError(
                    f"{self.source}: {key} is '{value}', which is neither a number nor a "
                    f"parameter. {choices(value, self.parameters)}"
                ) from None
            if changes[key] <= 0 and key != "bed_offset":
                raise InputError(f"{self.source}: {key} is {value}. It must be above zero.")
        return changes

    def _gather(self, par: Par, values: Values) -> tuple[Texts, dict[str, Path]]:
        """Every input, under a short plain name: LISFLOOD-FP cannot take spaces or long paths."""
        texts: Texts = {}
        paths = {}

        def read(path: Path) -> tuple[files.Words, str]:
            return files.split(values.fill(self._text(path), str(path))), str(path)

        par.remove("dirroot", "dir", "resroot")
        for keyword, value in par.entries.items():
            path = self._find(value, needed=keyword in files.FILE_KEYWORDS) if value else None
            if path is None:
                continue
            name = re.sub(r"[^\w.]", "_", keyword + path.suffix[:8], flags=re.ASCII)
            if keyword == "multiriverfile":
                listed = [word for words in read(path)[0] for word in words][1:]
                rivers = {f"{n}.river": self._find(word) for n, word in enumerate(listed, 1)}
                texts |= {river: read(file) for river, file in rivers.items() if file}
                name = "input.rivers"
                texts[name] = ([[str(len(rivers))], *([river] for river in rivers)], str(path))
            elif keyword in ("riverfile", "bcifile", "bdyfile"):
                name = f"input.{keyword.removesuffix('file')}"
                texts[name] = read(path)
            else:
                paths[name] = path
                if par.spellings(*SOLVERS, "startq2d"):
                    beside = {end: Path(f"{path}{end}") for end in _COMPANIONS.get(keyword, ())}
                    paths |= {name + end: file for end, file in beside.items() if file.is_file()}
            par.entries[keyword] = name
        par.set("resroot", ROOT)
        return texts, paths

    def _find(self, name: str, *, needed: bool = True) -> Path | None:
        """A file beside the `.par` file or the study, in any letter case, as on Windows."""
        found = files.find_input(name, [self._par.parent, self.study.path.parent], any_case=needed)
        if found or not needed:
            return found
        raise InputError(
            f"{self._par} needs {name}, which is neither beside it nor beside the study. "
            "Correct the path, and put one that holds spaces in quotation marks."
        )

    def _refuse_with(self, par: Par, option: str, *keywords: str) -> None:
        for keyword in par.entries.keys() & set(keywords):
            raise InputError(
                f"{self.source}: {option} would have no effect, because {self._par} sets "
                f"{keyword}. Remove one of the two."
            )

    def _change_channel(
        self, par: Par, points: list[tuple[list[str], int]], changes: dict[str, float]
    ) -> dict[str, tuple[float, float]]:
        """Change the river's cross sections. Returns the grids of a sub-grid channel to change."""
        factor, offset = changes.get("width_factor"), changes.get("bed_offset")
        roughness = changes.get("channel_roughness")
        sections = [words for words, count in points if count >= 5]
        for words in sections:
            words[2] = exact(float(words[2]) * (factor or 1))
            words[3] = exact(roughness or float(words[3]))
            words[4] = exact(float(words[4]) + (offset or 0))
        needs = {
            "channel_roughness": "SGCwidth",
            "width_factor": "SGCwidth",
            "bed_offset": "SGCbed",
        }
        for option, keyword in needs.items():
            if option in changes and not sections and keyword not in par.entries:
                raise InputError(
                    f"{self.source}: {option} has nothing to change, because {self._par} has "
                    f"neither a riverfile nor {keyword}. Remove the option, or add the channel."
                )
        if roughness and "SGCwidth" in par.entries:
            self._refuse_with(par, "channel_roughness", "SGCmanningfile", "SGCchanprams")
            par.set("SGCn", exact(roughness))
        grids = {"SGCwidth": (factor or 1.0, 0.0), "SGCbed": (1.0, offset or 0.0)}
        return {
            str(par.entries[keyword]): change
            for keyword, change in grids.items()
            if keyword in par.entries and change != (1, 0)
        }

    def _change_inflow(
        self,
        par: Par,
        points: list[tuple[list[str], int]],
        texts: Texts,
        paths: dict[str, Path],
        discharge: float | None,
    ) -> None:
        """Check the inflows, and scale them all alike so that their peaks sum to `discharge`."""
        series = files.boundary_series(*texts["input.bdy"]) if "input.bdy" in texts else {}
        conditions = [(words, count, 1.0) for words, count in points]
        if "input.bci" in texts:
            terrain = paths[str(par.entries["DEMfile"])] if discharge else None
            conditions += self._edges(*texts["input.bci"], terrain)
            if discharge:
                self._refuse_with(par, "discharge", "latlong")
        total = 0.0
        places: dict[tuple[int, int], tuple[list[str], int]] = {}
        for words, at, length in conditions:
            kind = words[at].upper() if at + 1 < len(words) else ""
            if kind:
                words[at] = kind  # LISFLOOD-FP skips a keyword in mixed case
            if kind in ("QVAR", "HVAR") and words[at + 1] not in series:
                raise InputError(
                    f"{self._par}: {kind} {words[at + 1]} is in no bdyfile. Add that series, "
                    f"spelled exactly so; there are: {', '.join(series) or 'none'}."
                )
            if kind in ("QFIX", "QVAR"):
                flows = series[words[at + 1]] if kind == "QVAR" else [(words, at + 1)]
                numbers = [files.number(w[i], f"{self._par}, {kind}") for w, i in flows]
                total += max([0, *numbers]) * length
                places |= {(id(line), index): (line, index) for line, index in flows}
        if discharge is None:
            return
        if total <= 0:
            raise InputError(
                f"{self.source}: discharge has nothing to scale, because {self._par} has no QFIX "
                "or QVAR inflow above zero. Add one."
            )
        for line, index in places.values():
            line[index] = exact(float(line[index]) * discharge / total)

    def _edges(
        self, lines: files.Words, source: str, terrain: Path | None
    ) -> Iterator[tuple[list[str], int, float]]:
        """The conditions of a `.bci` file, with the metres over which each one's m2/s act."""
        for line, words in enumerate(lines, 1):
            if len(words) < 4 or words[0].upper() not in ("N", "E", "S", "W", "P", "F"):
                continue
            words[0], length = words[0].upper(), 1.0
            ends = [files.number(word, f"{source}, line {line}") for word in words[1:3]]
            if terrain is not None:
                grid: Any = self._grid(terrain)
                corners = grid.to_world([(0, 0), (grid.columns, grid.rows)])
                low, high = sorted(corners[:, int(words[0] in "EW")])
                # LISFLOOD-FP counts whole cells: north and south from the west edge, and so on.
                start = {"N": low, "S": high, "E": high, "W": low}.get(words[0], low)
                first, last = (
                    abs(min(max(end, low), high) - start) // grid.spacing for end in ends
                )
                length = grid.spacing * (1 if words[0] in "PF" else abs(last - first))
            yield words, 3, length


def _not_written(par: Par, solver: str, ending: str, remedy: str) -> InputError:
    return InputError(
        f"{par.source} sets {solver}, with which LISFLOOD-FP writes no {ending} results. {remedy}"
    )


def _result(par: Par, output: str) -> str:
    """The file to keep, told by the name that it is to have; the `.par` is made to write it."""
    suffix = Path(output.lower().removesuffix(".gz")).suffix
    if keyword := _GAUGE_LISTS.get(suffix):
        if keyword not in par.entries:
            raise InputError(
                f"{par.source} has no {keyword}, so LISFLOOD-FP writes no {suffix} file. Add a "
                "line that names the list of gauges."
            )
        if suffix == ".discharge" and (solver := par.spellings(*SOLVERS)):
            raise _not_written(par, solver[0], suffix, "Use a .stage file, or another solver.")
        return ROOT + suffix
    series = "*" in output
    kinds = (".wd", ".elev") if series else (".max", ".mxe", ".maxtm", ".inittm", ".totaltm", ".op")
    kind = suffix.removesuffix("b") if suffix.removesuffix("b") in kinds else kinds[0]
    if suffix == f"{kind}b":
        par.set("binary_out", None)
    if series:
        par.remove("depthoff" if kind == ".wd" else "elevoff")
    if kind == ".mxe" and (solver := par.spellings(*SOLVERS)):
        raise _not_written(par, solver[0], kind, "End the level's outputs in .max.")
    if par.spellings("SGCwidth", "SGC_enable"):  # only the sub-grid solver heeds these
        par.remove("standard_extensions_out", *["maxdepthonly"] * (kind != ".max"))
        if par.spellings("netcdf_out") and not par.spellings("binary_out", "ascii_out"):
            par.set("ascii_out", None)
    return f"{ROOT}{'-*' * series}{kind}{'b' * ('binary_out' in par.entries)}"
