"""What is known about a run, kept beside its output.

For the output `runs/7.asc`, the folder `runs/records/7.asc` holds `run.log`, `run.json` (how the
output in place was made, or why there is none) and one folder for each way the run was ever
finished, named by a key that sums up its inputs. A run counts as finished once that folder has
its name. Every later step can be repeated, so a crash at any point loses nothing.
"""

import itertools
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import numpy as np

from torchcal.core.errors import InputError
from torchcal.formats.atomic import move, write_text
from torchcal.formats.hydraulic.lisflood_runs import unfinished
from torchcal.formats.locking import held
from torchcal.formats.outputs import is_glob, matching_files, read_as_stored
from torchcal.formats.text import FilePath, check_version

VERSION = 1
_RECORD = "run.json"

Settings = Mapping[str, float | str]  # a category by its text, which outlasts a change of order
Variables = Sequence[str | None]  # what to read of each of a run's files
State = Literal["finished", "found", "replaced", "absent"]


def run_problem(output_path: FilePath, settings: Settings) -> str | None:
    """Why this output must not be used, or None when nothing is known against it."""
    ledger = Ledger(output_path)
    record = ledger.record()
    status = record.get("status")
    if status == "damaged":
        return f"its record, {ledger.folder / _RECORD}, is damaged; run 'torchcal simulate'"
    if status == "finished":
        missing = [name for name in record["files"] if not (ledger.place / name).exists()]
        if missing:
            return f"{ledger.place / missing[0]} does not exist; run 'torchcal simulate'"
        return _other_values(record["settings"], settings)
    if status == "failed" and not ledger.files():
        return f"the run failed: {record['reason']} (see {ledger.log})"
    return unfinished(output_path)


def exact(value: float | str) -> str:
    """A setting as runs are told apart by it: enough digits for any use, few enough to survive
    a spreadsheet.
    """
    return value if isinstance(value, str) else f"{value:.12g}"


def unusable(outputs: Iterable[Path], variables: Variables) -> str | None:
    """Why one of a run's files cannot be read as numbers, or None."""
    for output, variable in itertools.zip_longest(outputs, variables):
        try:
            values = read_as_stored(output, variable).values
        except InputError as error:
            return str(error)
        if not np.isfinite(values).any():
            return f"{output} holds no finite value"
    return None


def _other_values(made: Settings, wanted: Settings) -> str | None:
    known = {name.casefold(): value for name, value in made.items()}
    for name, value in wanted.items():
        before = known.get(name.casefold())
        if before is not None and exact(before).casefold() != exact(value).casefold():
            return (
                f"it was made with {name} = {exact(before)}, but the design has {exact(value)}; "
                "restore the design, or run 'torchcal simulate'"
            )
    return None


class Ledger:
    """The records of the run whose output is `output`: a file, or a pattern for a series.

    A run that keeps several files in that folder has the `names` of all.
    """

    def __init__(self, output: FilePath, names: Iterable[str] = ()) -> None:
        self.output = Path(output)
        self._outputs = [self.output.with_name(name) for name in names] or [self.output]
        self.place = self.output.parent
        self.folder = self.place / "records" / re.sub(r"[*?]", "_", self.output.name)
        self.log = self.folder / "run.log"

    def record(self) -> dict[str, Any]:
        """The record of the output in place; empty if there is none."""
        return _read(self.folder / _RECORD)

    def files(self) -> list[Path]:
        """The output's files that exist."""
        return [file for output in self._outputs for file in _existing(output)]

    @contextmanager
    def locked(self, *, wait: bool) -> Iterator[bool]:
        """Keep other processes off this run. Yields False if one has it and `wait` is False."""
        if wait:
            self.folder.mkdir(parents=True, exist_ok=True)
        if not os.access(self.folder, os.W_OK):
            yield True
            return
        with held(self.log, wait=wait) as free:
            yield free

    def settle(
        self, key: str, settings: Settings, variables: Variables = (), *, trust: bool = False
    ) -> State:
        """Leave in place only an output that is good for the inputs `key`; keep any other.

        The answer is `finished` for such an output, and `found` for a readable one of unknown
        origin. With `trust`, one made with these `settings` counts, whatever else has changed.
        """
        record = self.record()
        state: State = "absent"
        complete = all(map(_existing, self._outputs))
        if record.get("status") == "finished":
            same = record["settings"].keys() == settings.keys()
            same = same and not _other_values(record["settings"], settings)
            if trust and same and (complete or len(self._outputs) == 1) and record["key"] != key:
                record = self._rename(record, key)
            if record["key"] == key:
                if self._whole(record, self.place) or self._restore(key):
                    return "finished"
                if not run_problem(self.output, settings) and not unusable(
                    self._outputs, variables
                ):
                    return "finished"
            self._set_aside([self.place / name for name in record["files"]], record["key"])
            state = "replaced"
        if files := self.files():
            unknown = complete and state == "absent" and record.get("status") != "damaged"
            if unknown and not unfinished(self.output) and not unusable(self._outputs, variables):
                return "found"
            self._set_aside(files, self._unused("found").name)
            state = "replaced"
        return "finished" if self._restore(key) else state

    def new_attempt(self) -> Path:
        """A fresh folder with `work`, to run in, and `outputs`. Earlier failed attempts go."""
        for earlier in self.folder.glob("attempt-*"):
            shutil.rmtree(earlier, ignore_errors=True)
        attempt = self.folder / f"attempt-{uuid.uuid4().hex[:6]}"
        for name in ("work", "outputs"):
            (attempt / name).mkdir(parents=True)
        return attempt

    def finish(self, attempt: Path, key: str, settings: Settings, seconds: float) -> None:
        """Record a good attempt, and move its outputs into place."""
        files = {file.name: file.stat().st_size for file in (attempt / "outputs").iterdir()}
        record = {"key": key, "settings": dict(settings), "files": files, "seconds": seconds}
        _write(attempt / _RECORD, {"status": "finished", **record})
        with suppress(OSError):
            (attempt / "work").rmdir()  # only if the simulator left nothing there
        self._take_name(attempt, key)
        self._restore(key)

    def fail(self, settings: Settings, reason: str) -> None:
        """Record why there is no output."""
        record = {"status": "failed", "settings": dict(settings), "reason": reason}
        _write(self.folder / _RECORD, record)

    def _whole(self, record: Mapping[str, Any], *folders: Path) -> bool:
        return all(
            any((f / name).is_file() and (f / name).stat().st_size == size for f in folders)
            for name, size in record["files"].items()
        )

    def _restore(self, key: str) -> bool:
        record, kept = _read(self.folder / key / _RECORD), self.folder / key / "outputs"
        under_way = [self.place] if self.record().get("key") == key else []
        if record.get("status") != "finished" or not self._whole(record, kept, *under_way):
            return False
        _write(self.folder / _RECORD, record)
        for name in record["files"]:
            if (kept / name).exists():
                move(kept / name, self.place / name)
        with suppress(OSError):
            kept.rmdir()
        return True

    def _set_aside(self, files: list[Path], name: str) -> None:
        kept = self.folder / name / "outputs"
        kept.mkdir(parents=True, exist_ok=True)
        for file in files:
            if file.is_file():
                move(file, kept / file.name)
        (self.folder / _RECORD).unlink(missing_ok=True)

    def _rename(self, record: dict[str, Any], key: str) -> dict[str, Any]:
        if (self.folder / record["key"]).is_dir():
            self._take_name(self.folder / record["key"], key)
        record = {**record, "key": key}
        for folder in (self.folder / key, self.folder):
            _write(folder / _RECORD, record)
        return record

    def _take_name(self, folder: Path, key: str) -> None:
        if (self.folder / key).exists():
            move(self.folder / key, self._unused(key))
        move(folder, self.folder / key)

    def _unused(self, stem: str) -> Path:
        names = (self.folder / f"{stem}-{number}" for number in itertools.count(1))
        return next(name for name in names if not name.exists())


def _existing(output: Path) -> list[Path]:
    return matching_files(output) if is_glob(output) else [output] * output.is_file()


def _write(path: Path, record: Mapping[str, Any]) -> None:
    write_text(path, json.dumps({"format": "torchcal-run", "version": VERSION, **record}, indent=1))


def _read(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
        check_version(record["version"], VERSION, path)
        record["settings"] = {
            name: value if isinstance(value, str) else float(value)
            for name, value in record["settings"].items()
        }
        if record["status"] == "failed":
            return {**record, "reason": str(record["reason"])}
        names = [record["key"], *record["files"].keys()]
        if record["status"] == "finished" and all(Path(n).name == n != ".." for n in names):
            return dict(record)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, OverflowError):
        pass
    except OSError:
        return {}
    return {"status": "damaged"}
