"""The study file. It can be read before any design or run exists."""

import re
from collections.abc import Callable, Mapping, Sequence
from os.path import expanduser
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PrivateAttr,
    model_validator,
)

from torchcal.core.checks import as_list, checked_path, find_name
from torchcal.core.crs import checked_crs
from torchcal.core.errors import InputError, choices
from torchcal.core.parameter import Parameter
from torchcal.core.parameters import ParameterSpace
from torchcal.core.study import chosen_levels
from torchcal.formats.study.entries import Entry, OutputEntry, ParameterEntry, lowered
from torchcal.formats.study.yaml_text import load_yaml
from torchcal.formats.text import FilePath, check_version

VERSION = 2
_LONGEST_NAME, _LONGEST_PATH = 255, 3800  # bytes that file systems take, less room for the folder


class LevelEntry(Entry):
    """One fidelity. Paths are as typed; `StudyFile.resolve` finds them.

    Where a run writes several files, `files` has the pattern of each by its label, and `outputs`
    is the first. A run's record goes by that one.
    """

    name: str = Field(min_length=1)
    design: str = Field(min_length=1)
    outputs: str = Field(min_length=1)
    terrain: str | None = None
    runs: int | None = Field(default=None, gt=0)
    cost: float | None = Field(default=None, gt=0)
    time_step: float | None = Field(default=None, gt=0)
    simulator: dict[str, Any] | None = None
    absent: Annotated[list[str], BeforeValidator(as_list)] = Field(default_factory=list)

    _files: dict[str, str] = PrivateAttr(default_factory=dict)

    @model_validator(mode="wrap")
    @classmethod
    def _several_files(cls, values: Any, build: Callable[[Any], Self]) -> Self:
        given = lowered(values).get("outputs")
        if not isinstance(given, Mapping):
            return build(values)
        files = {str(label).casefold(): str(each).strip() for label, each in given.items()}
        texts = all(isinstance(each, str) and each.strip() for each in given.values())
        if not (texts and 0 < len(set(files.values())) == len(given)):
            raise ValueError(
                "give 'outputs' a pattern, or each file's once under a label of its own. Put "
                "quotation marks around a pattern that starts with a brace"
            )
        return build(lowered(values) | {"outputs": "?"}).with_files(files)

    @property
    def files(self) -> dict[str, str]:
        return self._files

    def with_files(self, files: Mapping[str, str]) -> Self:
        level = self.model_copy(update={"outputs": next(iter(files.values()))})
        level._files = dict(files)
        return level


class StudyFile(Entry):
    """A study file's contents. `output` is the first of its `outputs`, or the one picked."""

    version: int = Field(default=VERSION, ge=1)
    parameters: dict[str, ParameterEntry] = Field(default_factory=dict)
    mixture: list[str] = Field(default_factory=list)
    outputs: dict[str, OutputEntry] = Field(default_factory=dict)
    output: OutputEntry = OutputEntry()
    crs: Annotated[str, AfterValidator(checked_crs)] | None = None
    levels: list[LevelEntry] = Field(min_length=1)

    _path: Path = Path("study.yaml")

    @model_validator(mode="before")
    @classmethod
    def _several_outputs(cls, values: Any) -> Any:
        """`outputs` by name or as a list, which may also stand under `output`."""
        keys = lowered(values)
        if isinstance(keys.get("output"), list) and keys.get("outputs") is None:
            keys["outputs"] = keys.pop("output")
        given = keys.get("outputs")
        if given is None:
            return values
        if keys.get("output") is not None:
            raise ValueError("give 'output' or 'outputs', not both")
        if isinstance(given, list):
            pairs = [(lowered(each).get("name"), each) for each in given]
        else:
            pairs = list(given.items()) if isinstance(given, Mapping) else []
        names = {str(name).strip().casefold() for name, _ in pairs if name}
        entries = all(isinstance(each, Mapping | None) for _, each in pairs)
        if not (entries and 0 < len(names) == len(pairs)):
            raise ValueError(
                "give each of the 'outputs' a name of its own, and its keys: depth: {units: m}. "
                "The runs' files go under each level"
            )
        named = {str(name).strip(): lowered(each) | {"name": name} for name, each in pairs}
        return keys | {"outputs": named, "output": next(iter(named.values()))}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names = [level.name for level in self.levels]
        if len(set(names)) < len(names):
            raise ValueError(f"level names repeat: {', '.join(names)}. Rename one")
        for level in self.levels:
            self.space_of(level)
        if self.levels[-1].absent:
            raise ValueError("the last level is the one emulated, so nothing is 'absent' from it")
        labels, outputs = self._labels(), self._outputs()
        for output in (each for each in outputs if each.file and each.label not in labels):
            remedy = choices(output.file, labels) if labels else "Label each level's 'outputs'"
            raise ValueError(f"no level has the file '{output.file}' of '{output.name}'. {remedy}")
        for label in (each for each in labels if each not in [o.label for o in outputs]):
            raise ValueError(
                f"no output is in the file '{label}'. Label it with an output's name "
                f"({', '.join(each.name for each in outputs)}), or give one 'file: {label}'"
            )
        return self

    @property
    def path(self) -> Path:
        return self._path

    @property
    def space(self) -> ParameterSpace:
        parameters = [
            Parameter(name, **each.model_dump()) for name, each in self.parameters.items()
        ]
        spelling = {name.casefold(): name for name in self.parameters}
        return ParameterSpace.of(parameters, [spelling.get(n.casefold(), n) for n in self.mixture])

    def _labels(self) -> list[str]:
        return list(dict.fromkeys(label for level in self.levels for label in level.files))

    def _outputs(self) -> list[OutputEntry]:
        return list(self.outputs.values()) or [self.output]

    def picked(self, name: object = None) -> Self:
        """The study with the output of this name as its `output`; itself for None."""
        if name is None:
            return self
        outputs = {output.name: output for output in self._outputs()}
        chosen = outputs[find_name(str(name), outputs, f"{self.path} has no output")]
        return self.model_copy(update={"output": chosen})

    def pattern(self, level: LevelEntry, output: OutputEntry | None = None) -> str | None:
        """Where a level has an output, by default the picked one; None if it does not write it.

        An output whose label no level uses is in each one's first file. A lone file without a
        label is taken to have the first output's.
        """
        label = (output or self.output).label
        if label not in self._labels():
            return level.outputs
        return (level.files or {self._outputs()[0].label: level.outputs}).get(label)

    def selectors(self, level: LevelEntry) -> list[str | None]:
        """For each of a run's files, the `variable` by which to check that it can be read."""
        first = {self.pattern(level, each): each.selector for each in reversed(self._outputs())}
        return [first.get(pattern) for pattern in level.files.values() or [level.outputs]]

    def space_of(self, level: LevelEntry) -> ParameterSpace:
        """The parameters that are not `absent` from a level."""
        return self.space.without(level.absent, f"Level '{level.name}'")

    def resolve(self, path: str) -> Path:
        """A path in the study, which is relative to the study file and may use backslashes."""
        if not can_be_path(path):
            raise InputError(
                f"{self.path} leads to {path[:60]!r}, which no file can be called. Correct the "
                "path, or the design's cell that fills it."
            )
        # Unlike pathlib's, this leaves a name such as ~old alone.
        return self.path.parent / expanduser(path.replace("\\", "/"))  # noqa: PTH111

    def select(self, names: Sequence[str] | str | None) -> list[LevelEntry]:
        """The named levels, in the study's order; all of them for None."""
        wanted = chosen_levels(names, [level.name for level in self.levels], str(self.path))
        return [level for level in self.levels if level.name in wanted]


def can_be_path(text: str) -> bool:
    """Whether a file system could be asked for it."""
    data = text.encode(errors="replace")
    longest = max(map(len, re.split(rb"[\\/]", data)))
    return b"\0" not in data and longest <= _LONGEST_NAME and len(data) <= _LONGEST_PATH


def read_study_file(path: FilePath) -> StudyFile:
    """Read and check a study file, without touching the files that it names."""
    path = checked_path(path, "study")
    if (path / "study.yaml").is_file():
        path /= "study.yaml"
    contents = load_yaml(path)
    if not isinstance(contents, dict):
        raise InputError(f"{path} is not a study file. Give a YAML file with the key 'levels'.")
    version = lowered(contents).get("version")
    if isinstance(version, int):
        check_version(version, VERSION, path)
    try:
        study = StudyFile.check(contents, prefix=f"{path}: ")
    except InputError as error:  # the whole entry, echoed back, would bury the message
        message = re.sub(r" \(got \{.*\}\)\.$", ".", str(error), flags=re.DOTALL)
        raise InputError(re.sub(r"\.\.(?= \(got|$)", ".", message)) from None
    study._path = path
    return study
