"""The simulators that a study can declare: built in, a Python function, or any program."""

import inspect
import os
from functools import cache
from importlib import import_module
from os.path import isfile
from pathlib import Path, PurePosixPath
from typing import Any

from pydantic import Field

from torchcal.core.errors import InputError, choices
from torchcal.formats.study.schema import LevelEntry, StudyFile, can_be_path
from torchcal.formats.text import marked_encoding
from torchcal.simulation.recipes import Recipe, Values, as_bytes
from torchcal.simulation.simulators.declaration import Declaration, Simulator, Word, Words
from torchcal.simulation.simulators.lisflood import Lisflood

# Each takes keyword arguments and returns a Field or an array. These dotted names are hashed into
# the keys of run records: moving a module would have every finished run made again.
BUILTIN = {
    "flood": "torchcal.simulation.valley:flood",
    "catchment": "torchcal.simulation.catchment:catchment",
}
_LARGEST_TEMPLATE = 2**24
_MOST_FILES = 10_000


class _Builtin(Declaration):
    builtin: str


class _WithFiles(Declaration):
    templates: Words = Field([])
    files: Words = Field([])
    output: Word | dict[str, Word] | None = Field(None, union_mode="left_to_right")


class _Python(_WithFiles):
    python: str


class _Command(_WithFiles):
    command: list[Word] = Field(min_length=1)


class Builtin(Simulator):
    """One of `BUILTIN`. A parameter that has the name of an option sets it."""

    declaration = _Builtin

    def recipe(self, values: Values, options: dict[str, Any], output: str) -> Recipe:
        name = self.spec.builtin.lower()
        if name not in BUILTIN:
            raise InputError(f"{self.source}: '{name}' is not built in. {choices(name, BUILTIN)}")
        if len(self.level.files) > 1:
            raise InputError(
                f"{self.source}: '{name}' writes one file. Give 'outputs' one pattern."
            )
        given = self.known_options(_arguments(BUILTIN[name]), values, options)
        keywords = {key: _number(value) for key, value in given.items()}
        return Recipe(output, function=BUILTIN[name], keywords=keywords)


class _UsersOwn(Simulator):
    """A model of the user's, with templates to fill and files to copy into the run's folder."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._template = cache(self._read_template)
        self._contents = cache(self._list)

    def inputs(self, values: Values, output: str) -> dict[str, Any]:
        """The parts of a recipe that lay out the folder."""
        texts: dict[str, str] = {}
        copies: dict[str, tuple[str, str]] = {}
        for name in self.spec.templates:
            name = values.fill(name, self.source)
            text, encoding = self._template(name)
            inside = _inside(name).removesuffix(".template")
            texts[inside] = as_bytes(values.fill(text, str(self.path(name))), encoding)
        for name in self.spec.files:
            copies |= self._contents(values.fill(name, self.source))
        made = self._made(values, output)
        # A leftover result among the inputs must never pass for the run's own.
        copies = {
            name: copy
            for name, copy in copies.items()
            if name not in texts
            and not any(PurePosixPath("/", name).match(f"/{each}") for each in made.values())
        }
        parts = {"texts": texts, "copies": copies, "output": next(iter(made.values()))}
        return parts | {"made": made if len(made) > 1 else {}}

    def _made(self, values: Values, output: str) -> dict[str, str]:
        """What the model calls each file to keep, by its label; by default, as the study does."""
        labels, given = list(self.level.files) or ["output"], self.spec.output or {}
        given = {labels[0]: given} if isinstance(given, str) else given
        for label in (each for each in given if each.casefold() not in labels):
            raise InputError(
                f"{self.source}: the level has no file '{label}'. {choices(label, labels)}"
            )
        names = {label: values[f"output.{label}"] for label in labels[1:]}
        names = {labels[0]: output} | names | {k.casefold(): v for k, v in given.items()}
        return {label: self._own(values.fill(name, self.source)) for label, name in names.items()}

    def _own(self, output: str) -> str:
        output = output.replace("\\", "/")
        if _inside(output) != str(PurePosixPath(output)):
            raise InputError(
                f"{self.source}: the output '{output}' is outside the run's own folder. "
                "Give the file that the model writes, relative to where it is started."
            )
        return _inside(output)

    def _read_template(self, name: str) -> tuple[str, str]:
        path = self.path(name)
        if not path.is_file() or path.stat().st_size > _LARGEST_TEMPLATE:
            raise InputError(
                f"{self.source}: the template {path} is not a file of at most "
                f"{_LARGEST_TEMPLATE // 2**20} MB. List what has no placeholders under 'files'."
            )
        data = path.read_bytes()
        encoding = marked_encoding(data) or "utf-8"
        try:
            return data.decode(encoding, "surrogateescape"), encoding
        except UnicodeError:
            raise InputError(f"The template {path} is not text. List it under 'files'.") from None

    def _list(self, name: str) -> dict[str, tuple[str, str]]:
        path = self.path(name)
        if path.is_file():
            return {_inside(name): self.copy_of(path)}
        results = self.study.resolve(self.level.outputs).resolve()
        files = [
            Path(folder, file)
            for folder, _, names in os.walk(path, followlinks=True)
            for file in names
            if "__pycache__" not in folder
        ]
        if results.is_relative_to(path.resolve()) or len(files) > _MOST_FILES:
            raise InputError(
                f"{self.source}: the folder {path} holds the level's outputs, or more than "
                f"{_MOST_FILES} files. List only what the model reads."
            )
        inside = PurePosixPath(_inside(name))
        return {str(inside / f.relative_to(path).as_posix()): self.copy_of(f) for f in files}


class Python(_UsersOwn):
    """`file.py:function` or `module:function`, called with the parameters and options by name."""

    declaration = _Python

    def recipe(self, values: Values, options: dict[str, Any], output: str) -> Recipe:
        module, _, function = self.spec.python.rpartition(":")
        if not module or not function.replace(".", "").isidentifier():
            raise InputError(
                f"{self.source}: '{self.spec.python}' does not name a function. "
                "Write it as model.py:run or package.module:run."
            )
        if module.endswith(".py"):
            file = self.path(module)
            module = os.path.relpath(file.resolve(), self.home)
        else:
            file = self.study.resolve(module.replace(".", "/") + ".py")
        free = [name for name in self.parameters if name.casefold() not in values.used]
        inputs = self.inputs(values, output)
        values.used |= {name.casefold() for name in options}
        return Recipe(
            function=f"{Path(module).as_posix()}:{function}",
            keywords={name: values[name] for name in free} | options,
            checksums=[self.copy_of(file)[1]] if file.is_file() else [],
            **inputs,
        )


class Command(_UsersOwn):
    """A program and its arguments, started without a shell."""

    declaration = _Command

    def recipe(self, values: Values, options: dict[str, Any], output: str) -> Recipe:
        inputs = self.inputs(values, output)
        values.add("output", inputs["output"])
        for label, made in inputs["made"].items():
            values.add(f"output.{label}", made)
        own = (inputs["output"], *inputs["made"].values(), *inputs["texts"])
        name, *arguments = (values.fill(word, self.source) for word in self.spec.command)
        program, checksums = self.program(name), [Path(name).stem]
        if Path(program).is_relative_to(self.study.path.parent.absolute()):
            checksums.append(self.copy_of(self.path(name))[1])
        for word, typed in zip(arguments, self.spec.command[1:], strict=True):
            path = self.study.resolve(word) if word[:1] != "~" and can_be_path(word) else self.home
            if word in own or not isfile(path):  # noqa: PTH113
                continue
            if _inside(word) == str(PurePosixPath(word)):  # such as the script in [python, run.py]
                inputs["copies"][_inside(word)] = self.copy_of(path)
            elif typed.startswith("{study}"):
                checksums.append(self.copy_of(path)[1])
        return Recipe(program=program, arguments=arguments, checksums=checksums, **inputs)


_KINDS: dict[str, type[Simulator]] = {
    "builtin": Builtin,
    "python": Python,
    "command": Command,
    "lisflood": Lisflood,
}


def declared_simulator(study: StudyFile, level: LevelEntry) -> Simulator:
    """The checked simulator of a level."""
    entry = {key.lower(): v for key, v in (level.simulator or {}).items() if v is not None}
    kinds = [kind for kind in _KINDS if kind in entry]
    if len(kinds) != 1:
        raise InputError(
            f"{study.path}: level '{level.name}' needs a 'simulator' with exactly one of the keys "
            f"{', '.join(_KINDS)}. For example: simulator: {{lisflood: river.par}}."
        )
    if isinstance(entry.get("command"), str):
        raise InputError(
            f"{study.path}: the command of level '{level.name}' is one string, but no shell is "
            "used. Give a list, such as [model, --input, input.txt]."
        )
    return _KINDS[kinds[0]](study, level, entry)


def _inside(name: str) -> str:
    """A file's place in the run's folder: its path, or only its name if that leads outside."""
    path = PurePosixPath(name.replace("\\", "/"))
    outside = path.is_absolute() or ".." in path.parts or name[1:2] == ":" or name[:1] == "~"
    return path.name if outside else str(path)


def _number(value: Any) -> Any:
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


@cache
def _arguments(function: str) -> list[str]:
    module, _, name = function.partition(":")
    return list(inspect.signature(getattr(import_module(module), name)).parameters)
