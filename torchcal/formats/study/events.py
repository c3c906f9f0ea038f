"""Telling which files make up which flood event."""

import re
from collections import defaultdict
from collections.abc import Sequence
from os.path import commonprefix
from pathlib import Path

from torchcal.core.errors import InputError, listing
from torchcal.core.fields import Field
from torchcal.formats.outputs import existing_files, is_glob, matching_files, read_as_stored
from torchcal.formats.text import FilePath

_DATE = re.compile(r"(19|20)\d\d[-_.]?[01]\d[-_.]?[0-3]\d")


def read_event(path: FilePath, variable: str | None = None) -> Field:
    """One event in its file's own units, from a file or a pattern with a file per snapshot."""
    events = find_events([path], variable)
    if len(events) > 1:
        raise InputError(f"{path} matches several events: {listing(events)}. Give one at a time.")
    return read_as_stored(path, variable)


def find_events(paths: Sequence[FilePath], variable: str | None = None) -> dict[str, str]:
    """A name, fit for a folder, and a path or pattern for each event in these files and patterns.

    A file with its own time axis is one event. Single snapshots belong together if they share a
    folder and differ only in their last number, or in their date.
    """
    found = list(dict.fromkeys(each for path in paths for each in _split(str(path), variable)))
    names = [_name(Path(each).name) for each in found]
    if len({name.casefold() for name in names}) < len(names) or not all(names):
        pairs = zip((Path(each).parent.name for each in found), names, strict=True)
        names = [_name("-".join(dict.fromkeys(pair))) for pair in pairs]
    if len({name.casefold() for name in names}) < len(names) or not all(names):
        names = [_name(f"{number}-{name or 'event'}") for number, name in enumerate(names, start=1)]
    return dict(zip(names, found, strict=True))


def _split(path: str, variable: str | None) -> list[str]:
    if not is_glob(path):
        if not Path(path).is_file():
            raise InputError(
                f"{path} is not a file. Give the event's file, or a pattern such as 'event-*.wd'."
            )
        return [path]
    files = existing_files(path)
    if read_as_stored(files[0], variable).times is not None:
        return [str(file) for file in files]
    folders = defaultdict(list)
    for file in files:
        folders[file.parent].append(file)
    series = [each for siblings in folders.values() for each in _series(siblings)]
    if len(series) in (1, len(files)):
        return [path]
    return [_pattern(each, path) for each in series]


def _series(files: list[Path]) -> list[list[Path]]:
    """The files of one folder, grouped by everything in their names but the snapshot's number."""
    parts = [re.split(r"(\d+)", file.name)[::-1] for file in files]
    columns = list(zip(*parts, strict=False))
    counter = next((at for at in range(1, len(columns), 2) if len(set(columns[at])) > 1), 1)
    groups = defaultdict(list)
    for file, each in zip(files, parts, strict=True):
        if date := _DATE.search(file.name):
            key = [file.name[: date.start()], re.sub(r"\d", "", file.name[date.end() :])]
        else:
            key = each[:counter] + each[counter + 1 :]
        groups[tuple(key)].append(file)
    return list(groups.values())


def _pattern(files: list[Path], whole: str) -> str:
    names = [file.name for file in files]
    head = commonprefix(names)  # noqa: RUF071
    tail = commonprefix([name[len(head) :][::-1] for name in names])[::-1]  # noqa: RUF071
    for start in (head.rstrip("0123456789"), head):
        pattern = str(files[0].with_name(f"{start}*{tail}"))
        if matching_files(pattern) == files:
            return pattern
    raise InputError(f"The events in {whole} cannot be told apart. Give a pattern for each.")


def _name(text: str) -> str:
    stem = re.split(r"[*?]", text)[0]
    stem = re.sub(r"\.(hdf|nc|npy|npz|tiff?)$", "", stem, flags=re.IGNORECASE)
    return re.sub(r"[^\w.-]+", "_", stem).strip("._-")[:80]
