"""A report before it has a format. Every string here is plain text, never markup."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Tone = Literal["", "best", "good", "warn", "bad", "muted"]


@dataclass(frozen=True)
class Cell:
    text: str
    detail: str = ""  # shown smaller, or in brackets
    tone: Tone = ""
    bar: float | None = None  # a share of the column's width, in formats that draw one

    def __str__(self) -> str:
        return f"{self.text} ({self.detail})" if self.detail else self.text


@dataclass(frozen=True)
class Table:
    title: str
    # Heading and kind: name, prose, code, number, ratio, mark, or forward or backward for bars.
    columns: Sequence[tuple[str, str]]
    rows: Sequence[Sequence[Cell] | str]  # a string heads a group of rows
    note: str = ""
    name: str = ""  # of its LaTeX file; without one it is not exported
    subtitle: str = ""
    decades: int = 1  # that a full bar spans


@dataclass(frozen=True)
class Chart:
    name: str  # of its file
    description: str
    draw: Callable[[], "Figure"]
    draw_narrow: Callable[[], "Figure"] | None = None  # for a phone
    on_page: bool = True  # False: the page shows the same in another way


@dataclass(frozen=True)
class Gallery:
    charts: Sequence[Chart]
    caption: str = ""


@dataclass(frozen=True)
class Paragraph:
    text: str
    lead: bool = False


@dataclass(frozen=True)
class Fold:
    """Blocks that the page shows on request."""

    title: str
    blocks: Sequence["Block"]


Block = Paragraph | Table | Gallery | Fold


@dataclass(frozen=True)
class Section:
    title: str
    short_title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Document:
    title: str
    subtitle: str
    sections: Sequence[Section]

    @property
    def blocks(self) -> list[Block]:
        return [block for section in self.sections for block in unfolded(section.blocks)]


def unfolded(blocks: Iterable[Block]) -> Iterator[Block]:
    for block in blocks:
        yield from unfolded(block.blocks) if isinstance(block, Fold) else [block]


class FileNames:
    """Turns labels into file names that are safe and differ, even where case is ignored."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def __call__(self, label: str) -> str:
        name = stem = re.sub(r"[^a-z0-9]+", "-", label.lower())[:80].strip("-")
        copies = 1
        while name in self._taken:
            copies += 1
            name = f"{stem}-{copies}"
        self._taken.add(name)
        return name
