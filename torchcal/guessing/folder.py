"""The files under a folder, found again by the words and numbers in their paths."""

import itertools
import os
import re
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from torchcal.core.errors import InputError
from torchcal.core.fields import Field
from torchcal.formats.outputs import matching_files, read_as_stored

MOST_FILES = 500_000  # the most runs of a level, with a few files each
FEWEST_RUNS = 3  # fewer files share a pattern by chance

# What marks a folder of torchcal's own results, or of Python's packages.
_FOREIGN = ({"emulator.json"}, {"posterior.nc"}, {"config.yaml", "report.html"}, {"pyvenv.cfg"})
_SKIPPED = re.compile(r"\.|~\$|(records|previous|unfinished|__pycache__|__MACOSX)$")
_SIDECAR = re.compile(r"(?i)\.(prj|xml|tfw|ovr|vrt|shx|dbf|cpg|ya?ml|py|png|jpe?g|pdf|html|md)$")
_SNAPSHOT = re.compile(r"(?i)-\d{4,}(\.(?:wd|elev|wdfp|[vq]c?[xy])b?(?:\.gz)?)$")
_DIGITS, _DECIMAL, _LETTERS = re.compile(r"\d+"), re.compile(r"\d+\.\d+"), re.compile(r"[^\W\d_]+")


class Folder:
    """`names` are paths relative to `root`, shallowest first. One name with a `*` stands for all
    of a run's LISFLOOD-FP snapshots."""

    def __init__(self, root: Path) -> None:
        self.root = root
        found = {_SNAPSHOT.sub(r"-*\1", name) for name in _walk(root)}
        self.names = sorted(found, key=lambda name: (name.count("/"), len(name), name))

    @cached_property
    def lines(self) -> str:
        """All names, one to a line, for a regular expression to search at once."""
        return "\n".join(self.names)

    @cached_property
    def _index(self) -> dict[str | float, list[str]]:
        index = defaultdict(list)
        for name in self.names:
            for key in _keys(name):
                index[key].append(name)
        return index

    def holding(self, cell: str | float) -> list[str]:
        """Names among which are all that hold this text or number."""
        keys = _keys(cell, decimals=False) if isinstance(cell, str) else {abs(cell)}
        return min((self._index.get(key, []) for key in keys), key=len, default=[])

    @cached_property
    def series(self) -> dict[str, list[str]]:
        """The names that differ only in their numbers, under that name with `N` for the last."""
        shapes = defaultdict(list)
        for name in self.names:
            shapes[_DIGITS.sub("\0", name)].append(name)
        groups = defaultdict(list)
        for names in (each for each in shapes.values() if len(each) >= FEWEST_RUNS):
            for name in names:
                groups[re.sub(r"\d+(?=\D*$)", "N", name)].append(name)
        return {shape: names for shape, names in groups.items() if len(names) >= FEWEST_RUNS}

    def read(self, name: str, variable: str | None = None, *, gaps: bool = False) -> Field:
        """A file's peak; of many snapshots, the last."""
        path = self.root / name
        if "*" in name and (snapshots := matching_files(path)):
            path = snapshots[-1]
        return read_as_stored(path, variable, gaps=gaps).peak()

    def relative(self, given: str) -> str:
        """A path that the user typed: from the folder, or else from where they are."""
        given = given.replace("\\", "/")
        start = re.split(r"[{*]", given)[0].rpartition("/")[0] or given
        if Path(given).is_absolute() or (Path(start).exists() and not (self.root / start).exists()):
            return self.inside(Path(given))
        return given.removeprefix("./")

    def inside(self, path: Path) -> str:
        """The name of any path."""
        return Path(os.path.relpath(path, self.root)).as_posix()

    def unused(self, stem: str, ending: str = "") -> str:
        """A name that nothing has yet."""
        names = (f"{stem}_{n}{ending}" if n > 1 else stem + ending for n in itertools.count(1))
        return next(name for name in names if not os.path.lexists(self.root / name))


def _keys(text: str, *, decimals: bool = True) -> set[str | float]:
    numbers = _DIGITS.findall(text) + (_DECIMAL.findall(text) if decimals else [])
    return {*_LETTERS.findall(text.casefold()), *map(float, numbers)}


def _walk(root: Path) -> Iterator[str]:
    """Each folder is entered once, and by a link only if there is no other way."""
    plain, linked, seen, count = deque([""]), deque[str](), set(), 0
    while plain or linked:
        prefix = (plain or linked).popleft()
        entries: list[os.DirEntry[str]] = []
        with suppress(OSError), os.scandir(root / prefix) as listed:
            if (place := (root / prefix).resolve()) in seen:
                continue
            seen.add(place)
            for entry in listed:
                entries.append(entry)
                if count + len(entries) > MOST_FILES:
                    raise InputError(
                        f"{root} holds more than {MOST_FILES:,} files and folders, the limit for "
                        "'init'. Give the folder of one study, or write its study file by hand."
                    )
        count, names = count + len(entries), {entry.name for entry in entries}
        if prefix and any(marks <= names for marks in _FOREIGN):
            continue
        for entry in sorted(entries, key=lambda each: each.name):
            if _SKIPPED.match(entry.name) or "\n" in entry.name:
                continue
            with suppress(OSError):  # a link to itself
                if entry.is_file() and not _SIDECAR.search(entry.name):
                    yield prefix + entry.name
                elif entry.is_dir() and not entry.is_symlink():
                    plain.append(f"{prefix}{entry.name}/")
                elif entry.is_dir() and not root.resolve().is_relative_to(Path(entry).resolve()):
                    linked.append(f"{prefix}{entry.name}/")
