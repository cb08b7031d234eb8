"""report.md, in GitHub's Markdown."""

import re
from collections.abc import Mapping, Sequence

from .. import _words as words
from .._document import Cell, Chart, Document, Gallery, Paragraph, Table, unfolded

# Inline markup anywhere, whatever makes a link of bare text, and what starts a list.
_MARKUP = re.compile(r"[\\`*\[\]<>|&~$#@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.|^[-+=](?!\w)")


def escape(text: str) -> str:
    escaped = _MARKUP.sub(r"\\\g<0>", words.one_line(text))
    return re.sub(r"^(\d+)([.)]) ", r"\1\\\2 ", escaped)


def to_markdown(document: Document, figure_files: Mapping[Chart, str]) -> str:
    parts = [f"# {escape(document.title)}", escape(document.subtitle)]
    for section in document.sections:
        parts.append(f"## {escape(section.title)}")
        for block in unfolded(section.blocks):
            if isinstance(block, Paragraph):
                parts.append(f"**{escape(block.text)}**" if block.lead else escape(block.text))
            elif isinstance(block, Table):
                parts += [f"### {escape(block.title)}" * bool(block.title), escape(block.subtitle)]
                parts += [_table(block), escape(block.note)]
            elif isinstance(block, Gallery):
                images = (f"![{escape(c.description)}]({figure_files[c]})" for c in block.charts)
                parts += ["\n".join(images), escape(block.caption)]
    return "\n\n".join(filter(None, parts)) + "\n"


def _table(table: Table) -> str:
    def line(row: Sequence[Cell] | str) -> list[str]:
        if isinstance(row, str):
            return [f"**{escape(row)}**", *[""] * (len(table.columns) - 1)]
        return [f"**{escape(str(c))}**" if c.tone == "best" else escape(str(c)) for c in row]

    lines = [
        [escape(heading) for heading, _ in table.columns],
        ["---" if kind in ("name", "prose", "code") else "--:" for _, kind in table.columns],
        *map(line, table.rows),
    ]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
