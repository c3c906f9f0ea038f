"""One run as plain data, and the placeholders that carry its settings into files and arguments."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from torchcal.core.errors import InputError
from torchcal.formats.study.ledger import exact

# {name}, {name:8.4f} or {{name}}, but not a shell's ${name}.
_PLACEHOLDER = re.compile(r"(?<!\$)\{(\{)? *([^{}:\n\"']+?) *(?::([^{}\n]{1,12}))?\}(?(1)\})")


@dataclass(frozen=True)
class Recipe:
    """What to put in a run's folder, what to start there, and which file is the `output`.

    `texts` are written, a character to a byte. `copies` maps a name to a file and its checksum;
    `rescaled` gives a factor and an offset for those that are grids. Then either the `program` is
    started with `arguments`, or the `function` is called with `keywords`. `checksums` are of other
    files that matter. `least_end` is the time that a LISFLOOD-FP run must reach. Where a run
    keeps several files, `made` has each by its label, and `names` the name that it is to have.
    """

    output: str
    program: str | None = None
    arguments: list[str] = field(default_factory=list)
    function: str | None = None
    keywords: dict[str, Any] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)
    copies: dict[str, tuple[str, str]] = field(default_factory=dict)
    rescaled: dict[str, tuple[float, float]] = field(default_factory=dict)
    checksums: list[str] = field(default_factory=list)
    least_end: float | None = None
    made: dict[str, str] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)

    def key(self, settings: Mapping[str, float | str], home: Path) -> str:
        """Changes with anything that could change the result, but not with where files are."""
        parts = asdict(self) | {"copies": {name: copy[1] for name, copy in self.copies.items()}}
        parts |= {"program": None, "settings": {name: exact(v) for name, v in settings.items()}}
        text = json.dumps({name: part for name, part in parts.items() if part}, sort_keys=True)
        for spelling in (str(home), as_bytes(str(home))):
            text = text.replace(json.dumps(spelling)[1:-1], "{study}")
        return hashlib.sha256(text.encode()).hexdigest()[:12]


class Values:
    """A run's values by name, in any letter case. Remembers which were `used`, and which names
    looked like placeholders but were `unknown`. The `absent` parameters have no value.
    """

    def __init__(self, values: Mapping[str, Any], absent: Sequence[str] = ()) -> None:
        self._absent = {name.casefold() for name in absent}
        self._values = {
            k.casefold(): v for k, v in values.items() if k.casefold() not in self._absent
        }
        self.used: set[str] = set()
        self.unknown: set[str] = set()

    def __contains__(self, name: str) -> bool:
        return name.casefold() in self._values

    def __getitem__(self, name: str) -> Any:
        self.used.add(name.casefold())
        return self._values[name.casefold()]

    def needed(self, name: str, source: str) -> Any:
        """A value that `source` asks for by name."""
        if name not in self:
            raise InputError(
                f"{source} uses '{name}', which that level lacks. Remove it there, or give it a "
                "fixed value under the simulator's 'options'."
            )
        return self[name]

    def add(self, name: str, value: Any) -> None:
        self._values[name.casefold()] = value

    def fill(self, text: str, source: str) -> str:
        """The text with its placeholders replaced. Other braces stay as they are."""

        def replacement(match: re.Match[str]) -> str:
            name, form = match[2], match[3]
            if name not in self and name.casefold() not in self._absent:
                self.unknown.add(name)
                return match[0]
            value = self.needed(name, source)
            if value in ("", None):
                raise InputError(f"{source} needs {match[0]}, which is empty. Give it a value.")
            if not form:
                return exact(value) if isinstance(value, float) else str(value)
            try:
                if re.search(r"\d{4}", form):
                    raise ValueError(form)
                if form[-1] == "d":
                    return format(round(float(value)), form)
                return format(float(value) if form[-1] in "eEfFgG%" else value, form)
            except (ValueError, TypeError):
                raise InputError(
                    f"{source}: {match[0]} cannot show '{value}'. Write {{{name}}}, or a format "
                    f"such as {{{name}:10.4f}}."
                ) from None

        return _PLACEHOLDER.sub(replacement, text)


def unquoted(value: Any) -> Any:
    """YAML reads a bare `{name}` as a mapping: turn it back into the placeholder."""
    if isinstance(value, Mapping) and list(value.values()) == [None]:
        return f"{{{next(iter(value))}}}"
    return value


def as_bytes(text: str, encoding: str = "utf-8") -> str:
    """The text's bytes as characters, which is how a recipe carries a file."""
    return text.encode(encoding, "surrogateescape").decode("latin-1")


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
