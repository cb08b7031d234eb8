"""report.html: one file with no script, which asks nothing of the network."""

from collections.abc import Mapping
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup

from .. import _words as words
from .._document import Chart, Document
from .._figures.canvas import DARK_STYLE, TEXT_STYLE


def to_html(document: Document, drawings: Mapping[Chart, list[str]]) -> str:
    """`drawings` holds each chart's SVG, followed by its narrow form if it has one."""
    environment = jinja2.Environment(
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
        finalize=_printable,
    )
    folder = resources.files(__package__)
    template = environment.from_string((folder / "page.html.jinja").read_text("utf-8"))
    style = (folder / "page.css").read_text("utf-8") + TEXT_STYLE + DARK_STYLE
    return template.render(
        document=document,
        style=Markup(style),
        drawings={chart: [Markup(svg) for svg in forms] for chart, forms in drawings.items()},
        kind=lambda block: type(block).__name__,
    )


def _printable(value: Any) -> Any:
    return words.printable(value) if type(value) is str else value
