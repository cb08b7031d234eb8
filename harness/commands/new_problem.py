"""`mpcbench new-problem`: a working problem file to start from."""

from typing import Annotated

import typer


def command(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The problem's name in reports.")],
) -> None:
    """Write a working file for a new problem into problems/."""
    from ...problems.scaffold import write_problem

    typer.echo(
        f"Wrote {write_problem(name)}. Put your dynamics, cost and sampler in it, then run:\n"
        f"  mpcbench check --problem {name}\n"
        f"  mpcbench run --problem {name} --out runs/{name}"
    )
