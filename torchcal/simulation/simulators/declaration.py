"""What every kind of simulator shares: its entry in the study, and the user's files."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, ConfigDict, Field, JsonValue

from torchcal.core.checks import as_list
from torchcal.core.config import Config
from torchcal.core.errors import InputError, choices
from torchcal.formats.study.schema import LevelEntry, StudyFile
from torchcal.simulation.recipes import Recipe, Values, checksum, unquoted

Word = Annotated[str, BeforeValidator(unquoted)]
Words = Annotated[list[Word], BeforeValidator(as_list)]


class Declaration(Config):
    """The keys under a level's `simulator`."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    options: dict[str, Annotated[JsonValue, BeforeValidator(unquoted)]] = Field({})


class Simulator(ABC):
    """Turns a run's values into a `Recipe`. Nothing that the study names is run or imported."""

    declaration: ClassVar[type[Declaration]]

    def __init__(self, study: StudyFile, level: LevelEntry, entry: Mapping[str, Any]) -> None:
        self.study, self.level = study, level
        self.home = study.path.parent.resolve()
        self.source = f"{study.path}, level '{level.name}', simulator"
        known = self.declaration.model_fields
        for key in entry.keys() - known.keys():
            raise InputError(
                f"{self.source}: '{key}' is not a known key. {choices(key, known)} "
                "The model's own settings go under 'options'."
            )
        self.spec: Any = self.declaration.check(entry, prefix=f"{self.source}: ")
        self.parameters = list(study.parameters)
        self._copies: dict[Path, tuple[str, str]] = {}

    @abstractmethod
    def recipe(self, values: Values, options: dict[str, Any], output: str) -> Recipe:
        """The run that has these `values`, and whose result is to be named `output`."""

    def options(self, values: Values) -> dict[str, Any]:
        """The options, with the name of a parameter or a placeholder replaced by its value."""
        names = {name.casefold() for name in self.study.parameters}

        def resolved(value: Any) -> Any:
            if not isinstance(value, str):
                return value
            if value.casefold() in names:
                return values.needed(value, self.source)
            if value[:1] + value[-1:] == "{}" and value[1:-1] in values:
                return values[value[1:-1]]
            return values.fill(value, self.source)

        return {key: resolved(value) for key, value in self.spec.options.items()}

    def known_options(
        self, known: Sequence[str], values: Values, options: dict[str, Any]
    ) -> dict[str, Any]:
        """The options, which must be `known`, and the values that have a known option's name."""
        for key in options.keys() - set(known):
            raise InputError(f"{self.source}: '{key}' is not an option. {choices(key, known)}")
        values.used |= set(options)
        return {key: values[key] for key in known if key in values and key not in options} | options

    def path(self, name: str) -> Path:
        """A file or folder that the study names."""
        path = self.study.resolve(name)
        if not path.exists():
            raise InputError(f"{self.source} names {path}, which does not exist. Check the path.")
        return path

    def copy_of(self, path: Path) -> tuple[str, str]:
        """A file as `Recipe.copies` holds it."""
        if path not in self._copies:
            self._copies[path] = (str(path.resolve()), checksum(path))
        return self._copies[path]

    def program(self, name: str) -> str:
        """A program given by its path, or else a name for the worker to find on its PATH."""
        path = self.study.resolve(name)
        return str(path.absolute()) if path.is_file() or Path(name).name != name else name
