"""One self-contained HTML page: the answer, then maps, sentences, tables and figures."""

import base64
import io
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from jinja2 import Environment, PackageLoader

from torchcal.core import forks
from torchcal.formats.atomic import write_text
from torchcal.reporting import colours

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchcal.reporting.scene import Scene

# Under the 10 MB that mail servers commonly allow.
_MOST_BYTES = 9_500_000
# A map in less would show nothing. Only the figures of some hundred floods leave so little.
_LEAST_ROOM = 20_000

Verdict = Literal["Passed", "Failed", "Inconclusive", "Not checked"]


@dataclass(frozen=True)
class Card:
    """One part of the answer."""

    title: str
    sentences: Sequence[str]
    verdict: Verdict | None = None


@dataclass(frozen=True)
class Spread:
    """A table's cell that draws a histogram between two `ends`, with `heights` up to 1."""

    heights: Sequence[float]
    ends: tuple[str, str]


class Page:
    """A report, built top to bottom. All text is escaped."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._blocks: list[dict[str, Any]] = []

    def answer(self, headline: str, *sentences: str) -> None:
        """What the page opens with."""
        self._blocks.append({"kind": "answer", "text": headline, "sentences": sentences})

    def cards(self, cards: Iterable[Card]) -> None:
        self._blocks.append({"kind": "cards", "cards": list(cards)})

    def heading(self, text: str) -> None:
        self._blocks.append({"kind": "heading", "text": text})

    def text(self, *paragraphs: str) -> None:
        self._blocks += [{"kind": "text", "text": each} for each in paragraphs]

    def warning(self, text: str) -> None:
        self._blocks.append({"kind": "warning", "text": text})

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Floats get four significant digits."""
        cells = [[f"{v:.4g}" if isinstance(v, float) else v for v in row] for row in rows]
        self._blocks.append({"kind": "table", "header": header, "rows": cells})

    def figure(self, figure: "Figure", caption: str) -> None:
        self._blocks.append({"kind": "figure", "figure": figure, "text": caption})

    def map(self, scene: "Scene") -> None:
        """The large map. A page's maps share the room that the rest of it leaves."""
        self._blocks.append({"kind": "map", "scene": scene})

    @contextmanager
    def fold(self, title: str) -> Iterator[None]:
        """What is added inside is closed on screen, and open on paper."""
        self._blocks.append({"kind": "fold", "text": title})
        yield
        self._blocks.append({"kind": "end"})

    def write(self, path: str | os.PathLike[str]) -> None:
        environment = Environment(loader=PackageLoader("torchcal.reporting"), autoescape=True)
        template = environment.get_template("page.html")
        maps, figures = (
            [block for block in self._blocks if block["kind"] == kind] for kind in ("map", "figure")
        )
        for block, data in zip(figures, _drawn([each["figure"] for each in figures]), strict=True):
            block["data"] = data
        parts = {"title": self._title, "blocks": self._blocks, "colours": colours}
        if maps:
            from torchcal.reporting.explorer import map_data

            parts["bokeh"] = _bokeh()
            room = _MOST_BYTES - len(template.render(parts).encode())
            for block in maps:
                block["data"] = map_data(block["scene"], max(room // len(maps), _LEAST_ROOM))
        write_text(path, template.render(parts))


def _drawn(figures: Sequence["Figure"]) -> list[str]:
    """Each figure as a PNG in base 64."""
    if len(figures) > 1 and forks.possible():
        with forks.forked(_png, figures) as results:
            return list(results)
    return [_png(each) for each in figures]


def _png(figure: "Figure") -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    return base64.b64encode(image.getvalue()).decode()


def _bokeh() -> str:
    """BokehJS as the package ships it. Importing the package would take longer than the page."""
    spec = find_spec("bokeh")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The report's map needs bokeh. Run: pip install bokeh")
    folder = Path(spec.origin).parent / "server" / "static" / "js"
    names = ("bokeh.min.js", "bokeh-api.min.js")
    return "\n".join((folder / name).read_text(encoding="utf-8") for name in names)
