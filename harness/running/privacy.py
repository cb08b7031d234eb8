"""Results get published, so they hold no local path and no host name."""

import os
import platform
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

_SEGMENT = r"[^\s/\\'\"`<>()\[\]{},;:=]+"
_FOLDERS = re.compile(rf"(?<![\w/<…])(/{_SEGMENT})(?:/{_SEGMENT})*/(?=[^\s/])")
_SHORTEST_HOST_NAME = 4  # a shorter one is more likely to be an ordinary word


def scrub(value: Any) -> Any:
    """The text, or the text within lists and dicts, with each path cut down to its last part."""
    if isinstance(value, dict):
        return {key: scrub(item) for key, item in value.items()}
    if isinstance(value, list):
        return [scrub(item) for item in value]
    if not isinstance(value, str):
        return value
    # These two by name, since they may hold spaces.
    for folder, stand_in in ((os.getcwd(), "."), (os.path.expanduser("~"), "~")):
        if len(folder) > 1:
            value = re.sub(rf"(?<![\w/.]){re.escape(folder)}(?![\w.-])", stand_in, value)
    value = _FOLDERS.sub(lambda match: "" if os.path.isdir(match[1]) else match[0], value)
    if len(host := platform.node()) >= _SHORTEST_HOST_NAME:
        value = re.sub(rf"(?<![\w-]){re.escape(host)}(?![\w-])", "HOST", value)
    return value


def command_line(program: str, arguments: Sequence[str]) -> str:
    return shlex.join([program, *map(_without_folders, arguments)])


def _without_folders(argument: str) -> str:
    option, equals, value = argument.partition("=") if argument[:1] == "-" else ("", "", argument)
    path = Path(value)
    if path.is_absolute() or ".." in path.parts:
        path = Path(os.path.abspath(path))
        inside = path.is_relative_to(Path.cwd()) and len(Path.cwd().parts) > 1
        value = str(path.relative_to(Path.cwd())) if inside else path.name
    return f"{option}{equals}{value}"
