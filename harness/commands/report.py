"""`mpcbench report`: tables, figures and pages from stored results."""

from pathlib import Path
from typing import Annotated

import typer

from ...reports import Results, load, merge, print_summary, save, write_report
from ...reports.storage import RESULTS_FILE


def command(
    sources: Annotated[
        list[Path],
        typer.Argument(
            metavar="RESULTS...",
            help="Run folders, results.json files, or files from pytest's --benchmark-json.",
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="The folder that gets the report. By default a run's own folder, FILE-report "
            "for a single file, and ./merged-report for several sources.",
        ),
    ] = None,
    pdf: Annotated[bool, typer.Option("--pdf", help="Write the figures as PDF too.")] = False,
) -> None:
    """Write the report of one run, or merge several runs or shards into one report."""
    parts = [load(source) for source in sources]
    results = merge(parts)
    folder = out or _default_folder(sources)
    stored = folder / RESULTS_FILE
    read = [source / RESULTS_FILE if source.is_dir() else source for source in sources]
    is_source = stored.exists() and any(stored.samefile(path) for path in read)
    if stored.exists() and not is_source:
        _refuse_to_lose_rows(load(stored), results, folder)
    if not (is_source and len(sources) == 1):
        save(results, folder)
    written = write_report(results, folder, pdf=pdf)
    print_summary(results)
    if repeated := sum(len(part.rows) for part in parts) - len(results.rows):
        typer.echo(f"{repeated} rows were measured twice on one machine; the later source's stand.")
    typer.echo(f"Wrote {', '.join(map(str, written))}")


def _default_folder(sources: list[Path]) -> Path:
    first, *others = sources
    if others:
        return Path("merged-report")
    if first.is_dir():
        return first
    return first.parent if first.name == RESULTS_FILE else first.with_name(f"{first.stem}-report")


def _refuse_to_lose_rows(existing: Results, results: Results, folder: Path) -> None:
    """Merging again after more seeds or a new measurement is fine; dropping cases is not."""
    kept = {(results.machine_of(row).id, row.key) for row in results.rows}
    if lost := sum((existing.machine_of(row).id, row.key) not in kept for row in existing.rows):
        raise ValueError(
            f"{folder / RESULTS_FILE} holds {lost} rows that are in none of the sources, and would "
            f"be lost. Give another --out, or add {folder} to the sources to merge it in."
        )
