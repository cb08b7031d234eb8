"""`mpcbench compare`: what changed between two runs, with an exit status for CI."""

from pathlib import Path
from typing import Annotated

import typer

from ...reports import load

REGRESSION = 1


def command(
    old: Annotated[Path, typer.Argument(metavar="OLD", help="A run's folder or JSON file.")],
    new: Annotated[Path, typer.Argument(metavar="NEW", help="The same, after the change.")],
    threshold: Annotated[
        float,
        typer.Option(
            metavar="FRACTION",
            help="A change in time counts if its whole 95% confidence interval lies beyond this.",
        ),
    ] = 0.1,
) -> None:
    """List real changes in speed and accuracy. Exit with 1 if any is a regression."""
    # Imported here, so that the other commands start without SciPy.
    from ...reports._comparison import compare
    from ...reports._render.terminal import default_console, print_comparison

    comparison = compare(load(old), load(new), threshold)
    print_comparison(comparison, default_console())
    if comparison.of_kind("regression"):
        raise typer.Exit(REGRESSION)
