"""Reading a TOML file however it was saved, and pointing at a place in it."""

import json
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

MAX_BYTES = 2**20
_UNDECODABLE = "\ufffd"


class SuiteError(ValueError):
    """A mistake in a suite file. The message starts with its place."""


@dataclass(frozen=True)
class Place:
    """A line of a file. tomllib keeps no positions, so they are found by searching onward."""

    file: str
    lines: tuple[str, ...]
    index: int = 0

    def table(self, name: str, number: int) -> "Place":
        """The header of the `number`-th [[name]], counted from 0."""
        header = re.compile(rf"\s*\[\[\s*[\"']?{re.escape(name)}[\"']?\s*\]\]", re.IGNORECASE)
        found = [index for index, line in enumerate(self.lines) if header.match(line)]
        return Place(self.file, self.lines, found[number]) if number < len(found) else self

    def key(self, name: str) -> "Place":
        return self._next(rf"(?<![\w-]){re.escape(name)}[\"']?\s*(=|\.|\]+\s*$)")

    def value(self, value: object) -> "Place":
        return self._next(rf"(?<![\w.-]){re.escape(str(value))}(?![\w.-])")

    def error(self, message: str) -> SuiteError:
        return SuiteError(f"{self.file}, line {self.index + 1}: {message}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put this place in front of any ValueError."""
        try:
            yield
        except SuiteError:
            raise
        except ValueError as error:
            raise self.error(str(error)) from None

    def _next(self, pattern: str) -> "Place":
        for index in range(self.index, len(self.lines)):
            if re.search(pattern, self.lines[index].partition("#")[0]):
                return Place(self.file, self.lines, index)
        return self


def read_toml(path: Path, shown_as: str) -> tuple[dict[str, Any], Place]:
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise SuiteError(f"{shown_as} is over {MAX_BYTES:,} bytes, the limit for a suite file")
    # TOML starts with ASCII, as JSON does, so the same test finds UTF-16 with or without a mark.
    text = data.decode(json.detect_encoding(data), errors="replace")
    text = re.sub(r"\r+\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a")
    text = text.replace("\xa0", " ")  # what a space becomes when copied from a web page
    start = Place(shown_as, tuple(text.split("\n")))
    # A comment may be in any code page, but a name cannot be guessed.
    if (place := start._next(_UNDECODABLE)) is not start:
        raise place.error("this is not UTF-8 or UTF-16 text; save the file as UTF-8")
    try:
        return tomllib.loads(text), start
    except (ValueError, RecursionError) as error:
        curly = re.search("[“”‘’]", text)
        hint = "; use straight quotes, not curly ones" if curly else ""
        raise SuiteError(f"{shown_as} is not valid TOML: {error}{hint}") from None
