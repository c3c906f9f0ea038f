"""One self-contained HTML page from headings, sentences, tables and figures."""

import base64
import io
import os
from collections.abc import Iterable, Sequence
from typing import Any

from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure

from torchcal.formats.atomic import write_text


class Page:
    """A report, built top to bottom. All text is escaped."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._blocks: list[dict[str, Any]] = []

    def heading(self, text: str) -> None:
        self._blocks.append({"kind": "heading", "text": text})

    def text(self, text: str) -> None:
        self._blocks.append({"kind": "text", "text": text})

    def warning(self, text: str) -> None:
        self._blocks.append({"kind": "warning", "text": text})

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Floats get four significant digits."""
        cells = [[f"{v:.4g}" if isinstance(v, float) else str(v) for v in row] for row in rows]
        self._blocks.append({"kind": "table", "header": header, "rows": cells})

    def figure(self, figure: Figure, caption: str) -> None:
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=100)
        data = base64.b64encode(image.getvalue()).decode()
        self._blocks.append({"kind": "figure", "data": data, "text": caption})

    def write(self, path: str | os.PathLike[str]) -> None:
        environment = Environment(loader=PackageLoader("torchcal.reporting"), autoescape=True)
        html = environment.get_template("page.html").render(title=self._title, blocks=self._blocks)
        write_text(path, html)
