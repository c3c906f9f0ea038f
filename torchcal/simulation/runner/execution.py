"""The process in which runs happen, one after another.

A worker starts it and sends each run as a line of JSON. It outlives a run, so Python and the
user's model load only once. It is not the worker itself, so a run that hangs or crashes can be
ended without harm. When the worker dies, it ends too, and so does whatever it started.
"""

import inspect
import json
import os
import queue
import shutil
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager
from functools import cache
from importlib import import_module, util
from operator import attrgetter
from pathlib import Path
from typing import Any

from torchcal.core.errors import InputError
from torchcal.formats.hydraulic.lisflood import ROOT, Par, rescale_grid
from torchcal.formats.hydraulic.lisflood_runs import incomplete
from torchcal.formats.study.ledger import unusable
from torchcal.formats.study.run_outputs import collect, is_shared, keep_all, write_result
from torchcal.simulation.recipes import Recipe, checksum
from torchcal.simulation.runner.processes import end_with_children


class _CannotStart(Exception):
    """No run of this simulator can work, whatever its settings."""


def serve() -> None:
    """Answer each request with `{"started": true}`, then with what went wrong, if anything."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    streams: Any = (sys.stdout, sys.stderr)
    for stream in streams:  # the log is UTF-8, and no letter that a model prints may fail its run
        stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        for line in requests:
            lines.put(line)
        end_with_children(os.getpid())

    def reply(**message: Any) -> None:
        print(json.dumps(message), file=replies)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        request = json.loads(lines.get())
        attempt, outcome = Path(request["attempt"]), {}
        with _logged(request["log"]), chdir(attempt / "work"):
            try:
                start = _starter(Recipe(**request["recipe"]), request["home"])
                reply(started=True)
                _run(request, start)
            except _CannotStart as error:
                outcome = {"problem": str(error), "fatal": True}
            except InputError as error:
                outcome = {"problem": str(error).replace(f"{attempt / 'outputs'}{os.sep}", "")}
            except (Exception, SystemExit) as error:
                traceback.print_exc()
                outcome = {"problem": f"{type(error).__name__}: {error}"}
        reply(**outcome)


@contextmanager
def _logged(path: str) -> Iterator[None]:
    """Send all that is printed, by Python or not, to the end of the log."""
    before, log = os.dup(2), os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    try:
        for stream in (1, 2):
            os.dup2(log, stream)
        yield
    finally:
        for stream in (1, 2):
            os.dup2(before, stream)
        os.close(before)
        os.close(log)


def _run(request: dict[str, Any], start: Callable[[], Any]) -> None:
    recipe, attempt = Recipe(**request["recipe"]), Path(request["attempt"])
    work, target = attempt / "work", attempt / "outputs" / request["name"]
    for name in (*recipe.texts, *recipe.copies, recipe.output):
        if "*" not in str(Path(name).parent):
            (work / name).parent.mkdir(parents=True, exist_ok=True)
    for name, text in recipe.texts.items():
        (work / name).write_bytes(text.encode("latin-1"))
    for name, (source, expected) in recipe.copies.items():
        shutil.copyfile(source, work / name)
        (work / name).chmod(Path(source).stat().st_mode | 0o200)
        if checksum(work / name) != expected:
            raise _CannotStart(f"{source} has changed since the runs began. Simulate again.")
    for name, change in recipe.rescaled.items():
        rescale_grid(work / name, *change)
    copied = {name: (work / name).stat().st_mtime_ns for name in recipe.copies}

    result = start()
    if recipe.least_end is not None:
        par = Par.parse(recipe.texts[f"{ROOT}.par"], f"{ROOT}.par").overridden(recipe.arguments)
        if problem := incomplete(work / ROOT, par):
            raise InputError(problem)
    if recipe.names:
        keep_all(result, recipe.made, recipe.names, work, target.parent)
    elif result is None or isinstance(result, str | os.PathLike):
        made = os.fspath(result or recipe.output)
        if is_shared(made, work):
            raise _CannotStart(f"It wrote {made}, which all runs share. Use a relative path.")
        collect(work, made, target)
    else:
        write_result(result, work, target)
    kept = [target.with_name(name) for name in recipe.names.values()] or [target]
    if problem := unusable(kept, request["variables"]):
        raise InputError(problem)
    for name, stamp in copied.items():
        if (work / name).is_file() and (work / name).stat().st_mtime_ns == stamp:
            (work / name).unlink()


def _starter(recipe: Recipe, home: str) -> Callable[[], Any]:
    if recipe.function is not None:
        return _call(_function(recipe.function, home), recipe)
    program = shutil.which(str(recipe.program))
    if program is None:
        cause = "is not executable" if Path(str(recipe.program)).is_file() else "was not found"
        raise _CannotStart(
            f"The program {recipe.program} {cause}. Put it on the PATH, or give its path in the "
            "study; start a script through its interpreter, as in [python, model.py]."
        )

    def start() -> None:
        try:
            status = subprocess.run([program, *recipe.arguments], check=False).returncode
        except OSError as error:
            raise _CannotStart(f"{program} cannot start: {error.strerror}. Check it.") from None
        if status:
            how = f"exited with status {status}" if status > 0 else f"was ended by signal {-status}"
            raise InputError(f"{Path(program).name} {how}")

    return start


def _call(function: Callable[..., Any], recipe: Recipe) -> Callable[[], Any]:
    """The call by keywords, or with one dictionary if the function takes only that."""
    signature = inspect.signature(function)
    try:
        signature.bind(**recipe.keywords)
    except TypeError as error:
        needed = [p for p in signature.parameters.values() if p.default is p.empty]
        if len(needed) == 1 and needed[0].name not in recipe.keywords:
            return lambda: function(dict(recipe.keywords))
        raise _CannotStart(
            f"{recipe.function} cannot be called with {', '.join(recipe.keywords)}: {error}. "
            "Give it an argument for each, or one argument for a dictionary of them."
        ) from None
    return lambda: function(**recipe.keywords)


@cache
def _function(name: str, home: str) -> Callable[..., Any]:
    module, _, attribute = name.rpartition(":")
    file = Path(home, module)
    try:
        sys.path.insert(0, str(file.parent) if module.endswith(".py") else home)
        if module.endswith(".py"):
            spec: Any = util.spec_from_file_location(file.stem, file)
            loaded = util.module_from_spec(spec)
            sys.modules.setdefault(file.stem, loaded)
            spec.loader.exec_module(loaded)
        else:
            loaded = import_module(module)
        function: Any = attrgetter(attribute)(loaded)
        inspect.signature(function)
    except (Exception, SystemExit) as error:
        traceback.print_exc()
        raise _CannotStart(
            f"{name} cannot be loaded: {type(error).__name__}: {error}. Check name and file."
        ) from None
    return function
