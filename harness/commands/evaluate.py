"""`mpcbench evaluate`: a learned policy beside its baseline, on roads that training never saw."""

from pathlib import Path
from typing import Annotated

import typer

from .common import OutFolder


def command(
    problem: Annotated[str, typer.Argument(metavar="PROBLEM", help="Only drift.")],
    out: OutFolder,
    params: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A file or folder from `mpcbench train drift`. Default: the shipped parameters.",
        ),
    ] = None,
    track: Annotated[str, typer.Option(metavar="figure8|donut", help="The path.")] = "figure8",
    episodes: Annotated[int, typer.Option(metavar="N", help="Roads, each driven one lap.")] = 100,
    seed: Annotated[int, typer.Option(metavar="S", help="Selects the roads.")] = 0,
) -> None:
    """Drive the baseline and the learned drift policy through the same puddles."""
    if problem.strip().lower() != "drift":
        raise ValueError(f"only drift can be evaluated, not {problem!r}")

    from ..drift.evaluation import describe, evaluate_drift

    typer.echo(describe(evaluate_drift(out, params, track.strip().lower(), episodes, seed)))
    typer.echo(f"summary.json and the plots are in {out}")
