"""What a training run shows: progress in the terminal, and curves in a picture."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from .loop import is_milestone
from .parameters import LearnedParameters

History = Mapping[str, Sequence[float | None]]
_TITLES = {"loss": "training loss", "held_out_loss": "held-out loss", "distance": "‖θ − θ*‖"}
_PLAIN_TITLES = {**_TITLES, "distance": "distance to the true parameters"}
_STYLES = ("-", "--", "-.", ":")


def _curves_to_show(history: History) -> list[str]:
    # Where every step has a new batch, the training loss says more about the batch than the policy.
    loss = "held_out_loss" if "held_out_loss" in history else "loss"
    return [name for name in (loss, "distance") if name in history]


def describe(history: History) -> str:
    """Each curve's first and latest value."""
    parts = []
    for name in _curves_to_show(history):
        known = [value for value in history[name] if value is not None]
        change = f"{known[0]:.6g} -> {known[-1]:.6g}" if known else "is not finite"
        parts.append(f"{_PLAIN_TITLES[name]} {change}")
    return ", ".join(parts)


@contextmanager
def progress(solver: str, steps: int, quiet: bool) -> Iterator[Callable[[int, History], None]]:
    """A bar on a terminal, and a few lines in a log."""
    console = Console(stderr=True, quiet=quiet, markup=False, highlight=False, soft_wrap=True)
    columns = (BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    bar = Progress(
        TextColumn(solver, markup=False),
        *columns,
        TextColumn("{task.description}", markup=False),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )
    task = bar.add_task("compiling", total=steps)

    def show(step: int, history: History) -> None:
        bar.update(task, completed=step)
        if is_milestone(step, steps):
            bar.update(task, description=describe(history).split(",")[0])
            if not console.is_terminal:
                console.print(f"{solver}: step {step}/{steps}, {describe(history)}")

    with bar:
        yield show


def plot_curves(runs: Sequence[LearnedParameters], path: Path) -> None:
    """One panel for each curve, against wall time, with one line for each solver."""
    names = _curves_to_show(runs[0].history)
    figure = Figure(figsize=(1.5 + 4.5 * len(names), 4.2), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        curves = [np.array(run.history.get(name, [None] * (run.step + 1)), float) for run in runs]
        for index, (run, curve) in enumerate(zip(runs, curves, strict=True)):
            seconds = np.array(run.history["seconds"], float)
            shown = np.isfinite(curve) & (seconds > 0)
            marker = "." if shown.sum() < 30 else ""
            style = _STYLES[index % len(_STYLES)]
            axes.plot(seconds[shown], curve[shown], style, marker=marker, label=run.solver)
        axes.axhline(curves[0][0], color="0.5", linewidth=0.8, label="before training")
        values = np.concatenate(curves)
        values = values[np.isfinite(values)]
        if values.size and 0 < 10 * values.min() < values.max():
            axes.set_yscale("log")
        else:
            axes.ticklabel_format(axis="y", useOffset=False)
        axes.set(xscale="log", xlabel="wall time after compilation (s)", ylabel=_TITLES[name])
        first, last = axes.get_xlim()
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if last < 300 * first else (1,)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.25)
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False)
    title = "{}: {optimizer} at {learning_rate:g}, {steps} steps, batch {batch}"
    figure.suptitle(title.format(runs[0].problem, **runs[0].settings))
    figure.savefig(path, dpi=150)
