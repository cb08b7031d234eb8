"""Pairs of forward and backward bars on a log scale: the headline chart, and a case's times."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from .. import _words as words
from ..results import PASSES, Pass
from . import canvas
from .canvas import FAINT, INK, PAPER, label, write

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# In inches.
_EDGE, _BAR, _LINE, _HEADING = 0.16, 0.145, 0.15, 0.34
_SLACK = 0.4  # powers of ten that an interval may add to the axis


class Bar(NamedTuple):
    value: float
    text: str
    solid: bool
    interval: tuple[float, float] | None = None


class BarRow(NamedTuple):
    label: str
    detail: str
    bars: Mapping[Pass, Bar]
    remark: str = ""


def draw_ratios(
    title: str, subtitle: str, rows: Sequence[BarRow | str], narrow: bool = False
) -> "Figure":
    """Bars grow from 1×: a gain to the right, a loss to the left and in red."""
    bars = _bars_of(rows)
    notes = ["Log scale, with 95% confidence intervals. Backward includes a forward pass."]
    notes += ["Red: slower than the rival."] * any(bar.value < 1 for bar in bars)
    notes += ["Hollow: not shown to be right on both sides."] * any(not bar.solid for bar in bars)
    notes += ["†\u00a0Noisy\u00a0timing."] * any(words.NOISY in bar.text for bar in bars)
    return _draw(title, subtitle, rows, " ".join(notes), 0.0, canvas.factor_tick, narrow)


def draw_times(title: str, subtitle: str, rows: Sequence[BarRow], origin: float) -> "Figure":
    """Bars grow from 10 ** `origin` seconds."""
    note = "Log scale. Backward includes a forward pass. Hollow: not ranked. † Noisy timing."
    return _draw(title, subtitle, rows, note, origin, canvas.time_tick, narrow=False)


def _bars_of(rows: Sequence[BarRow | str]) -> list[Bar]:
    return [bar for row in rows if not isinstance(row, str) for bar in row.bars.values()]


def _height(row: BarRow | str, narrow: bool) -> float:
    if isinstance(row, str):
        return _HEADING
    lines = 2 * _BAR * bool(row.bars) + _LINE * bool(row.remark)
    return 0.11 + (lines + _LINE + 0.04 if narrow else max(lines, 2 * _BAR))


def _draw(
    title: str,
    subtitle: str,
    rows: Sequence[BarRow | str],
    note: str,
    origin: float,
    tick: Callable[[float], str],
    narrow: bool,
) -> "Figure":
    labels = [text for row in rows if not isinstance(row, str) for text in (row.label, row.detail)]
    left = _EDGE if narrow else 0.45 + 0.06 * max(len(label(text, 52)) for text in labels)
    full, letters = (4.0, 66) if narrow else (8.4, 138)
    width, notes = full - left - _EDGE, textwrap.wrap(note, letters)
    heights = [_height(row, narrow) for row in rows]
    top = 0.9 if narrow else 0.68
    figure, axes = canvas.new_axes(
        width, sum(heights), (left, _EDGE, top, 0.42 + _LINE * len(notes))
    )
    logs = [origin, *(math.log10(bar.value) for bar in _bars_of(rows))]
    low, high = min(logs), max(*logs, origin + 0.5)
    ends = [math.log10(end) for bar in _bars_of(rows) for end in bar.interval or ()]
    # One wide interval must not squeeze every bar. Beyond `reach` is room for the figures.
    low, reach = max(min([low, *ends]), low - _SLACK), min(max([high, *ends]), high + _SLACK)
    low -= 0.01 * (reach - low) * (low < origin)
    high = low + (reach - low) * width / (width - 1.3)
    axes.set(xlim=(low, high), ylim=(sum(heights), 0), yticks=[])
    axes.spines[["left", "bottom"]].set_visible(False)
    canvas.log_ticks(axes.xaxis, low, high - 0.04 * (high - low), tick)
    backed = {"facecolor": PAPER, "edgecolor": "none", "pad": 1.5}  # hides the grid behind text
    y = 0.0
    for row, height in zip(rows, heights, strict=True):
        if isinstance(row, str):
            write(figure, _EDGE, top + y + 0.19, row, weight="bold", bbox=backed)
        else:
            _name(figure, row, top + y, narrow)
            below = _pair(axes, row, y + 0.05 + narrow * (_LINE + 0.04), origin, reach)
            start = left + 0.04 + (0 if narrow else width * (origin - low) / (high - low))
            remark = label(row.remark, int((full - start) * 17))
            write(figure, start, top + below + _LINE / 2, remark, color=FAINT, size=8)
        y += height
    write(figure, _EDGE, 0.26, label(title, 44 if narrow else 60), size=12, weight="bold")
    write(figure, _EDGE, 0.49, label(subtitle, 62 if narrow else 105), color=FAINT, size=8.5)
    for index, pass_ in enumerate(PASSES):
        x, line = (_EDGE if narrow else full - 1.85) + 0.85 * index, 0.72 if narrow else 0.26
        write(figure, x, line, "■", color=canvas.PASS_COLOURS[pass_], size=11)
        write(figure, x + 0.17, line, pass_)
    for index, text in enumerate(notes):
        write(figure, _EDGE, top + y + 0.38 + _LINE * index, text, color=FAINT, size=7.5)
    return figure


def _name(figure: "Figure", row: BarRow, y: float, narrow: bool) -> None:
    if narrow:
        both = " · ".join(filter(None, (row.label, row.detail)))
        write(figure, _EDGE + 0.04, y + 0.13, label(both, 62), size=8.5)
    else:
        write(figure, _EDGE, y + 0.12, label(row.label, 52), size=9.5)
        write(figure, _EDGE, y + 0.27, label(row.detail, 52), color=FAINT, size=7.5)


def _pair(axes: "Axes", row: BarRow, y: float, origin: float, reach: float) -> float:
    """Draw a row's bars from `y` down, and return where they end."""
    from matplotlib.patches import Rectangle

    low, high = axes.get_xlim()
    for pass_, bar in row.bars.items():
        end, middle = math.log10(bar.value), y + _BAR * (PASSES.index(pass_) + 0.5)
        colour = (canvas.LOSS_COLOURS if end < origin else canvas.PASS_COLOURS)[pass_]
        corner, fill = (origin, middle - 0.4 * _BAR), colour if bar.solid else PAPER
        axes.add_artist(Rectangle(corner, end - origin, 0.8 * _BAR, fc=fill, ec=colour, lw=0.8))
        if bar.interval:
            lower, upper = map(math.log10, bar.interval)
            end, dashes = min(upper, reach), "-" if low <= lower and upper <= reach else ":"
            axes.plot([lower, end], [middle, middle], dashes, color=INK, lw=0.9)
        axes.text(max(end, origin) + 0.01 * (high - low), middle, bar.text, va="center", size=8.5)
    return y + 2 * _BAR * bool(row.bars)
