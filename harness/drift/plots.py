"""Pictures of a drift training run and of an evaluation."""

from __future__ import annotations

import io
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ...problems.drift import vehicle
from ...problems.drift.roads import MAX_LATERAL_ERROR, SPIN_OUT, SUCCESS, Road
from ...problems.drift.tracking import NOMINAL_PARAMETERS, WEIGHT_COUNT
from ...problems.drift.tracks import Track
from ...reports.storage import write_atomically
from ..training.parameters import LearnedParameters
from .episode import Drive
from .simulator import STEP

_GOOD, _BAD, _WATER, _ROAD = "#2b3a55", "#d1402a", "#4aa8f0", "#ececec"
_SPIN_MARK: dict[str, Any] = {"marker": "X", "color": _BAD, "mec": "white", "ms": 9, "ls": ""}
_PUDDLE: dict[str, Any] = {"color": _WATER, "alpha": 0.15}
_TO_BLAME: dict[str, Any] = {"color": "#1560bd", "alpha": 0.5, "zorder": 1.5}
_PANELS = {
    vehicle.SIDESLIP: "sideslip (rad)",
    vehicle.YAW_RATE: "yaw rate (rad/s)",
    vehicle.SPEED: "speed (m/s)",
    vehicle.WHEEL_SPEED: "wheel speed (rad/s)",
    vehicle.COURSE_ERROR: "course error (rad)",
    vehicle.LATERAL_ERROR: "lateral error (m)",
    vehicle.STEERING: "steering (rad)",
    vehicle.TORQUE: "torque (N·m)",
}


class Trial(NamedTuple):
    """One policy's outcome on every road, and its laps on the first of them."""

    outcomes: list[str]
    laps: Drive

    def title(self, name: str) -> str:
        total, shown = len(self.outcomes), len(self.laps.states)
        note = f" (the first {shown} are shown)" if shown < total else ""
        return f"{name}: {self.outcomes.count(SUCCESS)} of {total} succeed{note}"

    def shown(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each lap's outcome, and its states and controls up to any spin-out."""
        for outcome, states, controls, running in zip(self.outcomes, *self.laps, strict=False):
            yield outcome, np.hstack([states, controls])[: max(1, int(running.sum()))]


def plot_paths(track: Track, roads: Road, trials: Mapping[str, Trial], path: Path) -> None:
    figure = Figure(figsize=(11, 7), layout="constrained")
    panels = figure.subplots(1, len(trials), sharex=True, sharey=True)
    for axes, (name, trial) in zip(panels, trials.items(), strict=True):
        _fill_road(axes, track, 0.0, track.length, color=_ROAD)
        lines = []
        for number, (outcome, rows) in enumerate(trial.shown()):
            start, length = roads.puddle_start[number], roads.puddle_length[number]
            _fill_road(axes, track, start, length, **(_PUDDLE if outcome == SUCCESS else _TO_BLAME))
            lines.append(track.position(rows[:, vehicle.DISTANCE], rows[:, vehicle.LATERAL_ERROR]))
        _draw_laps(axes, lines, trial.outcomes)
        axes.set(title=trial.title(name), xlabel="east (m)", aspect="equal")
    panels[0].set_ylabel("north (m)")
    road = Patch(color=_ROAD, label=f"within {MAX_LATERAL_ERROR:g} m of the path")
    puddles = Patch(label="a lap's puddle", **_PUDDLE), Patch(label="a failure's", **_TO_BLAME)
    _add_legend(figure, road, *puddles)
    _save(figure, path)


def plot_states(trials: Mapping[str, Trial], path: Path) -> None:
    figure = Figure(figsize=(11, 13))
    figure.subplots_adjust(left=0.08, right=0.98, top=0.97, bottom=0.07, wspace=0.05, hspace=0.1)
    grid = figure.subplots(len(_PANELS), len(trials), sharex=True, sharey="row")
    for column, (name, trial) in zip(grid.T, trials.items(), strict=True):
        laps = [(STEP * np.arange(1, len(rows) + 1), rows) for _, rows in trial.shown()]
        for axes, index in zip(column, _PANELS, strict=True):
            lines = [np.column_stack([times, rows[:, index]]) for times, rows in laps]
            _draw_laps(axes, lines, trial.outcomes)
        column[0].set_title(trial.title(name))
        column[-1].set_xlabel("time (s)")
    for axes, label in zip(grid[:, 0], _PANELS.values(), strict=True):
        axes.set_ylabel(label)
    _add_legend(figure)
    _save(figure, path)


def plot_parameters(log_scales: np.ndarray, path: Path) -> None:
    figure = Figure(figsize=(11, 4), layout="constrained")
    names = [name.removesuffix("_weight").replace("_", " ") for name in NOMINAL_PARAMETERS]
    parts = {"cost weights": slice(WEIGHT_COUNT), "tyres and wheel": slice(WEIGHT_COUNT, None)}
    for axes, (title, part) in zip(figure.subplots(1, 2), parts.items(), strict=True):
        bars = axes.barh(names[part], log_scales[part], color=_GOOD)
        axes.bar_label(bars, [f"×{ratio:.3g}" for ratio in np.exp(log_scales[part])], padding=3)
        reach = 1.35 * max(np.abs(log_scales[part]).max(), 0.01)
        axes.axvline(0.0, color="0.4", linewidth=0.8)
        axes.set(title=title, xlabel="ln(learned / baseline)", xlim=(-reach, reach))
        axes.invert_yaxis()
    _save(figure, path)


def plot_training(learned: LearnedParameters, path: Path) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    loss, spins = figure.subplots(1, 2, sharex=True)
    updates = np.arange(learned.step)
    loss.semilogy(updates, np.array(learned.history["loss"], float), ".-", color=_GOOD)
    loss.set(xlabel="updates made", ylabel="loss (minus the mean reward)")
    spins.bar(updates, np.array(learned.history["spin_outs"], float), color=_BAD)
    spins.set(xlabel="updates made", ylabel=f"spin-outs in {learned.settings['batch']} episodes")
    spins.set_ylim(0, max(1.0, spins.get_ylim()[1]))
    for axis in (spins.xaxis, spins.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    figure.suptitle("Training on the figure 8, with new roads at each step")
    _save(figure, path)


def _fill_road(axes: Axes, track: Track, start: float, length: float, **style: Any) -> None:
    along = np.linspace(start, start + length, 2 + int(4 * length))
    left, right = (track.position(along, side * MAX_LATERAL_ERROR) for side in (1, -1))
    axes.fill(*np.concatenate([left, right[::-1]]).T, linewidth=0, **style)


def _draw_laps(axes: Axes, lines: list[np.ndarray], outcomes: list[str]) -> None:
    laps = list(zip(lines, outcomes, strict=False))
    good = [line for line, outcome in laps if outcome == SUCCESS]
    bad = [line for line, outcome in laps if outcome != SUCCESS]
    axes.add_collection(LineCollection(good, color=_GOOD, linewidth=0.5, alpha=0.35))
    axes.add_collection(LineCollection(bad, color=_BAD, linewidth=0.9))
    ends = np.reshape([line[-1] for line, outcome in laps if outcome == SPIN_OUT], (-1, 2))
    axes.plot(*ends.T, zorder=4, **_SPIN_MARK)


def _add_legend(figure: Figure, *more: Patch) -> None:
    handles = [
        Line2D([], [], color=_GOOD, label="success"),
        Line2D([], [], color=_BAD, label="failure"),
        Line2D([], [], label=SPIN_OUT, **_SPIN_MARK),
        *more,
    ]
    place: Any = "outside lower center"
    figure.legend(handles=handles, loc=place, ncols=len(handles), frameon=False)


def _save(figure: Figure, path: Path) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110)
    write_atomically(path, picture.getvalue())
