"""Tables for a paper: each a bare `tabular` in ASCII, which needs only the booktabs package."""

import unicodedata

from .. import _words as words
from .._document import Cell, Table

_SYMBOLS = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    # Braces keep a row's first character from the "\\" before it, and prevent ligatures.
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "×": r"$\times$",
    "±": r"$\pm$",
    "µ": r"$\mu$",
    "†": r"$^\dagger$",
    "–": r"\textendash{}",
    "…": r"\dots{}",
    "ß": r"\ss{}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
_SYMBOLS |= {
    letter: f"$\\{name}$"
    for letter, name in zip("αβγδεζηθικλμνξπρστυφχψω", _GREEK.split(), strict=True)
}
_ALIGNMENT = {"name": "l", "prose": "l", "code": "l", "mark": "c"}
_WRAPPED_BEYOND = 28  # characters


def escape(text: str) -> str:
    return (
        "".join(map(_character, words.one_line(text))).replace("--", "-{}-").replace("--", "-{}-")
    )


def _character(character: str) -> str:
    if character in _SYMBOLS or character.isascii():
        return _SYMBOLS.get(character, character)
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return f"{{[}}U+{ord(character):04X}{{]}}"  # pdfLaTeX stops at a character that it lacks


def to_latex(table: Table) -> str:
    body = [row for row in table.rows if not isinstance(row, str)]
    layout = ""
    for index, (_, kind) in enumerate(table.columns):
        long = kind == "prose" and any(len(str(row[index])) > _WRAPPED_BEYOND for row in body)
        layout += "p{11em}" if long else _ALIGNMENT.get(kind, "r")
    lines = [
        *(f"% {escape(text)}" for text in (table.title, table.subtitle, table.note) if text),
        r"% Needs \usepackage{booktabs}.",
        rf"\begin{{tabular}}{{{layout}}}",
        r"\toprule",
        " & ".join(escape(heading) for heading, _ in table.columns) + r" \\",
    ]
    for index, row in enumerate(table.rows):
        lines += [r"\midrule"] * (index == 0 or isinstance(row, str))
        if isinstance(row, str):
            lines.append(rf"\multicolumn{{{len(table.columns)}}}{{l}}{{\emph{{{escape(row)}}}}} \\")
        else:
            lines.append(" & ".join(map(_cell, row)) + r" \\")
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _cell(cell: Cell) -> str:
    text = rf"\textbf{{{escape(cell.text)}}}" if cell.tone == "best" else escape(cell.text)
    if text.startswith("("):
        text = "{}" + text  # or a rule above it could take it for its own argument
    return rf"{text} {{\scriptsize ({escape(cell.detail)})}}" if cell.detail else text
