"""Seeded damage to a file's bytes. `TORCHCAL_DAMAGE=50` makes every search fifty times as long."""

import io
import os
import re
import warnings
import zipfile
import zlib
from contextlib import contextmanager

import numpy as np

_WORDS = rb"""0 -1 1e400 .nan nan inf ~ true null [] {} x [[1]] *a !!set !!int !!timestamp !!bool
    !!binary << " "\0" ~nobody/x 0001-01-01 , ; -""".split()
_WORDS += [b"", b"9" * 25, b"9" * 400, b"{a: 1}", b"\xc2\xb2", b"\0", b"\xff", b"\n", b"\t"]


def generators(name, count):
    """A random generator for each trial, which is the same at every run but differs by `name`."""
    trials = range(count * int(os.environ.get("TORCHCAL_DAMAGE", 1)))
    return [np.random.default_rng([zlib.crc32(name.encode()), trial]) for trial in trials]


def mangled(data, random):
    """The bytes cut short, or with a stretch lost, doubled or overwritten, or a word changed."""
    start, stop = sorted(random.integers(len(data), size=2))
    at, size = int(random.integers(len(data))), int(random.choice([1, 1, 4, 64]))
    digits = bytes(random.choice(list(b"0123456789-.e \n"), size).tolist())
    patch = [random.bytes(size), bytes(size), b"\xff" * size, digits][random.integers(4)]
    overwritten = (data[:at] + patch + data[at + size :])[: len(data)]
    results = [data[:stop], data[:start] + data[stop:], data[:stop] + data[start:], overwritten]
    results += [data[:at] + data[at + size :], data[:at] + patch + data[at:]]
    words = [] if b"\0" in data else list(re.finditer(rb"[\w.-]+|\{[^{}]*\}|\[[^][]*\]", data))
    if words:
        old, new = words[random.integers(len(words))], _WORDS[random.integers(len(_WORDS))]
        before = data[: old.start()]
        results += [before + new + b" " + data[old.start() :], data[:at] + new + data[at:]]
        results += [before + new + data[old.end() :]] * 6
    else:
        results += [overwritten] * 8
    return results[random.integers(len(results))]


def mangled_inside(archive, random):
    """A whole zip archive, one of whose members is mangled."""
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(archive)) as old, zipfile.ZipFile(result, "w") as new:
        chosen = random.choice([n for n in old.namelist() if not re.search("theme|docProps", n)])
        for name in old.namelist():
            data = old.read(name)
            new.writestr(name, mangled(data, random) if name == chosen else data)
    return result.getvalue()


@contextmanager
def replaced(path, data):
    """Put `data` in a file's place for a while, as a new file, which no library has cached."""
    whole = path.read_bytes()
    try:
        path.unlink()
        path.write_bytes(data)
        with warnings.catch_warnings(action="ignore"):
            yield path
    finally:
        path.unlink()
        path.write_bytes(whole)
