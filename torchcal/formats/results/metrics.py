"""`metrics.json`: the scores of a validation or a projection."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchcal.formats.atomic import write_text

VERSION = 1


def write_metrics(folder: Path, metrics: Mapping[str, Any], *, indent: int = 2) -> None:
    """Write strict JSON, in which a score that is not finite is `null`."""
    text = json.dumps({"version": VERSION, **metrics})
    plain = json.loads(text, parse_constant=lambda undefined: None)
    write_text(folder / "metrics.json", json.dumps(plain, indent=indent))
