"""`torchcal inspect`."""

from pathlib import Path
from typing import Any

from torchcal.cli import objects, terminal
from torchcal.cli.main import Destination
from torchcal.core.errors import warn
from torchcal.formats.description import Description, describe, space_facts
from torchcal.formats.results import models as saved

_KEYS = ("quantity", "date_format", "wet", "dry", "layer", "where")


def run(config: dict[str, Any], out: Destination | None) -> None:
    """Print what is understood of a file, and draw it if there is an `out`."""
    path = Path(str(config["file"]))
    folder = path.parent if path.name in (saved.MANIFEST, saved.ARRAYS, "posterior.nc") else path
    if path.name == "posterior.nc" or (path / "posterior.nc").is_file():
        description = _posterior(folder)
    elif (folder / saved.MANIFEST).is_file():
        description = _model(folder, objects.parts(config))
    else:
        names = {k: None if config[k] is None else str(config[k]) for k in ("variable", "output")}
        description = describe(config["file"], **names, **{key: config[key] for key in _KEYS})
    width = max(len(label) for label, _ in description.facts) + 1
    for label, text in description.facts:
        terminal.say(f"{label + ':':{width}} {text}")
    if out is not None:
        _preview(description, path.name, out.staging / "preview.png")


def _model(folder: Path, parts: dict[str, Any]) -> Description:
    from torchcal.api import load

    model = load(folder, **parts, device="cpu")
    facts = [("kind", f"saved model ({saved.saved_kind(folder)})")]
    facts += [("summary", line) for line in model.describe().splitlines()]
    return Description(facts + (space_facts(model.space) if hasattr(model, "space") else []))


def _posterior(folder: Path) -> Description:
    from torchcal.calibration.posterior import Posterior

    posterior = Posterior.load(folder)
    sizes = posterior.draws.sizes
    kind = f"posterior of {sizes['chain']} chains with {sizes['draw']} draws each"
    return Description([("kind", kind), *space_facts(posterior.space)])


def _preview(description: Description, title: str, path: Path) -> None:
    from torchcal.reporting.maps import draw, draw_classes, panels

    if description.field is None:
        warn("Only maps and series are drawn, so there is no preview.")
        return
    field = description.field.peak()
    figure, (ax,) = panels(1, field.support)
    if description.classed:
        draw_classes(ax, field.support, field.values, {"dry": "wheat", "wet": "steelblue"}, title)
    else:
        draw(ax, field.support, field.values, title=title, label=field.units or "")
    figure.savefig(path, dpi=150)
