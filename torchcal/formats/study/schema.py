"""The study file. It can be read before any design or run exists."""

import datetime
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
import yaml
from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from torchcal.core.checks import checked_path
from torchcal.core.config import Config
from torchcal.core.crs import checked_crs
from torchcal.core.errors import InputError, choices
from torchcal.core.parameter import Parameter, weights_in_order
from torchcal.core.parameters import ParameterSpace
from torchcal.core.study import Output, chosen_levels
from torchcal.core.supports import TimeAxis
from torchcal.formats.text import FilePath, check_version, read_text

VERSION = 2
_MAX_NODES = 100_000
_DECIMAL_COMMA = re.compile(
    r"(\b(?:low|high|lower|fill|mean|sd|alpha|beta|cost|time_step)\s*:\s+[-+]?\d+),(?=\d)",
    re.IGNORECASE,
)


class _Entry(Config):
    """Keys may be in any letter case, and one without a value is unset."""

    model_config = ConfigDict(coerce_numbers_to_str=True, str_strip_whitespace=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return cls._shorthand(values)
        keys = {str(key).lower(): value for key, value in values.items()}
        for key in keys.keys() - cls.model_fields.keys():
            raise ValueError(f"'{key}' is not a known key. {choices(key, cls.model_fields)}")
        return {key: value for key, value in keys.items() if value is not None}

    @classmethod
    def _shorthand(cls, value: Any) -> Any:
        raise ValueError(f"expected the keys {', '.join(cls.model_fields)}")


class PriorEntry(_Entry):
    """`prior: log-uniform`, or `prior: {kind: normal, mean: 0.03, sd: 0.01}`."""

    kind: str = "uniform"
    mean: float | None = None
    sd: float | None = None
    alpha: float | None = None
    beta: float | None = None
    weights: list[float] | None = None

    @classmethod
    def _shorthand(cls, value: Any) -> Any:
        return {"kind": "weights", "weights": value} if isinstance(value, list) else {"kind": value}

    @field_validator("kind")
    @classmethod
    def _spelling(cls, kind: str) -> str:
        return re.sub(r"^log[-_ ]?", "log-", kind.lower())


class ParameterEntry(_Entry):
    """`{low: 0.02, high: 0.1}` or `[0.02, 0.1]`; for a category `{choices: [a, b]}` or `[a, b]`."""

    low: float = math.nan
    high: float = math.nan
    prior: PriorEntry = PriorEntry()
    log: bool = False
    integer: bool = False
    choices: list[str] = Field(default_factory=list)

    @model_validator(mode="before")
    @classmethod
    def _weights_by_name(cls, values: Any) -> Any:
        """`prior: {a: 3, b: 1}` for a category."""
        keys = {str(k).lower(): v for k, v in values.items()} if isinstance(values, Mapping) else {}
        prior, listed = keys.get("prior"), keys.get("choices")
        if not (isinstance(prior, Mapping) and isinstance(listed, list)):
            return values
        weights = prior.get("weights", prior)
        if isinstance(weights, Mapping) and not isinstance(weights.get("kind"), str):
            weights = weights_in_order(weights, [str(each).strip() for each in listed])
        return keys | {"prior": weights}

    @model_validator(mode="after")
    def _has_values(self) -> Self:
        for key in ("low", "high"):
            if not self.choices and key not in self.model_fields_set:
                raise ValueError(f"'{key}' is required. Give low and high, or choices")
        return self

    @classmethod
    def _shorthand(cls, value: Any) -> Any:
        if isinstance(value, list) and all(isinstance(v, str) and v[:1].isalpha() for v in value):
            return {"choices": value}
        if isinstance(value, list) and len(value) == 2:
            return {"low": value[0], "high": value[1]}
        return super()._shorthand(value)


class OutputEntry(_Entry):
    """What the simulator writes. `start` and `step` give a series its times."""

    name: str = "output"
    units: str | None = None
    lower: float | None = None
    transform: Literal["log"] | None = None
    fill: float | None = None
    variable: str | None = None
    start: float | datetime.datetime | None = Field(default=None, union_mode="left_to_right")
    step: float | str | None = Field(default=None, union_mode="left_to_right")

    @field_validator("transform", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return None if str(value).lower() == "none" else str(value).lower()

    @model_validator(mode="after")
    def _has_times(self) -> Self:
        self.times(2)
        return self

    def output(self) -> Output:
        return Output(self.name, self.units, self.lower, self.transform, self.fill)

    def times(self, count: int) -> TimeAxis | None:
        """The first `count` times of a series, if the study gives them."""
        if self.start is None and self.step is None:
            return None
        if isinstance(self.start, datetime.datetime):
            if not isinstance(self.step, str) or not re.search(r"[A-Za-z:]", self.step):
                raise ValueError("a start date needs a step with its unit, such as '1 day'")
            start = pd.to_datetime(self.start, utc=True).tz_localize(None).to_datetime64()
            step = pd.Timedelta(self.step).to_timedelta64().astype("timedelta64[ms]")
            return TimeAxis(start.astype("datetime64[ms]") + step * np.arange(count))
        if not isinstance(self.step, float):
            raise ValueError("give a number as step, or a date such as 2011-09-01 as start")
        return TimeAxis((self.start or 0) + self.step * np.arange(count))


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


class LevelEntry(_Entry):
    """One fidelity. Paths are as typed; `StudyFile.resolve` finds them."""

    name: str = Field(min_length=1)
    design: str = Field(min_length=1)
    outputs: str = Field(min_length=1)
    terrain: str | None = None
    runs: int | None = Field(default=None, gt=0)
    cost: float | None = Field(default=None, gt=0)
    time_step: float | None = Field(default=None, gt=0)
    simulator: dict[str, Any] | None = None
    absent: Annotated[list[str], BeforeValidator(_listed)] = Field(default_factory=list)


class StudyFile(_Entry):
    """A study file's contents."""

    version: int = Field(default=VERSION, ge=1)
    parameters: dict[str, ParameterEntry] = Field(default_factory=dict)
    mixture: list[str] = Field(default_factory=list)
    output: OutputEntry = OutputEntry()
    crs: Annotated[str, AfterValidator(checked_crs)] | None = None
    levels: list[LevelEntry] = Field(min_length=1)

    _path: Path = Path("study.yaml")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names = [level.name for level in self.levels]
        if len(set(names)) < len(names):
            raise ValueError(f"level names repeat: {', '.join(names)}. Rename one")
        for level in self.levels:
            self.space_of(level)
        if self.levels[-1].absent:
            raise ValueError("the last level is the one emulated, so nothing is 'absent' from it")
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

    def space_of(self, level: LevelEntry) -> ParameterSpace:
        """The parameters that are not `absent` from a level."""
        return self.space.without(level.absent, f"Level '{level.name}'")

    def resolve(self, path: str) -> Path:
        """A path in the study, which is relative to the study file and may use backslashes."""
        return self.path.parent / Path(path.replace("\\", "/")).expanduser()

    def select(self, names: Sequence[str] | str | None) -> list[LevelEntry]:
        """The named levels, in the study's order; all of them for None."""
        wanted = chosen_levels(names, [level.name for level in self.levels], str(self.path))
        return [level for level in self.levels if level.name in wanted]


def read_study_file(path: FilePath) -> StudyFile:
    """Read and check a study file, without touching the files that it names."""
    path = checked_path(path, "study")
    if (path / "study.yaml").is_file():
        path /= "study.yaml"
    contents = _load(path)
    if not isinstance(contents, dict):
        raise InputError(f"{path} is not a study file. Give a YAML file with the key 'levels'.")
    version = {key.lower(): value for key, value in contents.items()}.get("version")
    if isinstance(version, int):
        check_version(version, VERSION, path)
    try:
        study = StudyFile.check(contents, prefix=f"{path}: ")
    except InputError as error:  # the whole entry, echoed back, would bury the message
        message = re.sub(r" \(got \{.*\}\)\.$", ".", str(error), flags=re.DOTALL)
        raise InputError(re.sub(r"\.\.(?= \(got|$)", ".", message)) from None
    study._path = path
    return study


class _Loader(yaml.SafeLoader):
    """Keeps keys, names and paths as typed (`on`, `010`), and refuses a repeated key."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise yaml.MarkedYAMLError(None, None, "a key is not a name", key.start_mark)
            if key.value in seen:
                raise yaml.MarkedYAMLError(None, None, f"'{key.value}' repeats", key.start_mark)
            seen.add(key.value)
        self.flatten_mapping(node)
        return {key.value: self._value(key.value.lower(), value) for key, value in node.value}

    def _value(self, key: str, node: yaml.Node) -> Any:
        if isinstance(node, yaml.ScalarNode):
            if key in ("name", "variable", "absent") and not node.tag.endswith(":null"):
                return node.value
        elif key in ("choices", "absent") and all(
            isinstance(each, yaml.ScalarNode) for each in node.value
        ):
            return [each.value for each in node.value]
        return self.construct_object(node, deep=True)


# YAML 1.1 takes 1e-3 for text.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?\d+(\.\d*)?[eE][-+]?\d+$"), list("-+0123456789")
)


def _load(path: FilePath) -> Any:
    text = _DECIMAL_COMMA.sub(r"\1.", read_text(path, 2**20)).replace("\xa0", " ")
    text = re.sub(r"(?m)^[ \t]+", lambda indent: indent[0].expandtabs(2), text).replace("\t", " ")
    # A pattern that starts with a brace is not a YAML mapping.
    text = re.sub(
        r"(?im)^([\s-]*outputs: +)(\{\w[\w ]*(?::\S+?)?\}[^\n#']*?) *(?=$| #)", r"\1'\2'", text
    )
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        pending, count = [root], 0
        while pending and (count := count + 1) <= _MAX_NODES:  # aliases can multiply
            node = pending.pop()
            if isinstance(node, yaml.CollectionNode):
                pending += [n for v in node.value for n in (v if isinstance(v, tuple) else [v])]
        if pending:
            raise InputError(f"{path} has more than {_MAX_NODES:,} entries. Check the file.")
        return None if root is None else loader.construct_document(root)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        mark = getattr(error, "problem_mark", None)
        raise InputError(
            f"{path}{f', line {mark.line + 1}' if mark else ''} is not valid YAML: "
            f"{getattr(error, 'problem', error)}. Check the indentation, and put quotation marks "
            "around text that holds braces, commas or colons."
        ) from None
