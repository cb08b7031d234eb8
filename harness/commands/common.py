"""Options and error handling that the commands share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

USAGE_ERROR = 2

SolverNames = Annotated[
    list[str] | None,
    typer.Option("--solver", metavar="NAME", help="A solver from `mpcbench list`. Repeatable."),
]
ProblemNames = Annotated[
    list[str] | None,
    typer.Option(
        "--problem",
        metavar="NAME",
        help="A problem from `mpcbench list`, or a problem's Python file. Repeatable.",
    ),
]
AdapterFiles = Annotated[
    list[Path] | None,
    typer.Option("--adapter", metavar="FILE", help="An adapter file of your own. Repeatable."),
]
OutFolder = Annotated[
    Path, typer.Option("--out", metavar="DIR", help="The folder that gets the results.")
]


@contextmanager
def user_errors() -> Iterator[None]:
    """Turn bad input (ValueError) and file trouble (OSError) into a message and exit status 2."""
    try:
        yield
    except BrokenPipeError:
        raise
    except (ValueError, OSError) as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(USAGE_ERROR) from error
