"""Writing the report of a result set."""

from html import escape
from pathlib import Path

from rich.console import Console
from rich.table import Table
from rich.text import Text

from .results import Results
from .spreadsheet import to_csv
from .storage import write_atomically


def write_report(results: Results, folder: str | Path) -> list[Path]:
    """Write report.html, report.md and results.csv into `folder`, and return their paths."""
    table = to_csv(results)
    files = {
        "report.html": f"<!doctype html><title>Report</title><pre>{escape(table)}</pre>",
        "report.md": "".join(f"    {line}\n" for line in table.splitlines()),
        "results.csv": table,
    }
    for name, content in files.items():
        write_atomically(Path(folder) / name, content)
    return [Path(folder) / name for name in files]


def print_summary(results: Results, console: Console | None = None) -> None:
    """Print each solver's forward time, backward time and gradient error."""
    table = Table("problem", "solver", "pass", "status", "seconds", "gradient error")
    for row in results.rows:
        cells = row.problem, row.solver, row.pass_, row.status
        table.add_row(*(Text(str(c)) for c in (*cells, row.median_s, row.accuracy.gradient_error)))
    (console or Console()).print(table)
