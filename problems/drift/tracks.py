"""The donut and the figure 8: closed paths, each with the nominal car's drift along it."""

from __future__ import annotations

from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

from .vehicle import NOMINAL_VEHICLE, SIDESLIP, SPEED, YAW_RATE, Array, body_rates, steady_drift

TRACK_NAMES = ("figure8", "donut")
DRIFT_CURVATURE = 0.1
DRIFT_SIDESLIP = -0.5
SAMPLE_TIME = 0.04  # between the rows of transition.csv
MIRROR = np.array([-1.0, 1.0, -1.0, 1.0, -1.0, 1.0])  # swaps left and right in (r, v, β, ω, δ, τ)
_TABLE_INTERVALS = 2048


class Track(NamedTuple):
    """One lap, tabulated at even distances with both ends included. Distance runs on over laps.

    It is a tuple of arrays, so that one compiled episode serves every track.
    """

    length: float
    lap_time: float
    motion: np.ndarray  # (r, v, β, ω, δ, τ)
    curvatures: np.ndarray
    poses: np.ndarray  # (east, north, course angle)
    times: np.ndarray
    distances_by_time: np.ndarray  # the inverse of `times`: tabulated at even times

    def curvature(self, xp: Any, distance: Array) -> Array:
        return _interpolate(xp, self.curvatures, distance / self.length)

    def reference(self, xp: Any, distance: Array) -> Array:
        """Return the state and the control at ``distance``, joined along a last axis of nine."""
        motion = _interpolate(xp, self.motion, distance / self.length)
        on_path = xp.zeros_like(distance)
        path = xp.stack([on_path, on_path, distance], axis=-1)
        return xp.concat([motion[..., :4], path, motion[..., 4:]], axis=-1)

    def distances_ahead(self, xp: Any, distance: Array, seconds: Array) -> Array:
        """Return where the reference is ``seconds`` after it passes ``distance``."""
        laps = distance / self.length
        later = xp.floor(laps) + (_interpolate(xp, self.times, laps) + seconds) / self.lap_time
        return xp.floor(later) * self.length + _interpolate(xp, self.distances_by_time, later)

    def position(self, distance: np.ndarray, lateral_error: np.ndarray | float = 0.0) -> np.ndarray:
        """Return (east, north) along a last axis; a positive error lies left of the path."""
        east, north, course = np.moveaxis(
            _interpolate(np, self.poses, distance / self.length), -1, 0
        )
        return np.stack(
            [east - lateral_error * np.sin(course), north + lateral_error * np.cos(course)], axis=-1
        )


def _interpolate(xp: Any, table: np.ndarray, laps: Array) -> Array:
    """Read an evenly spaced table of one lap at the fractional part of ``laps``."""
    position = xp.reshape((laps - xp.floor(laps)) * _TABLE_INTERVALS, (-1,))
    index = xp.clip(xp.astype(position, xp.int32), 0, _TABLE_INTERVALS - 1)
    rows = xp.asarray(table.reshape(len(table), -1))
    before, after = xp.take(rows, index, axis=0), xp.take(rows, index + 1, axis=0)
    values = before + (position - index)[:, None] * (after - before)
    return xp.reshape(values, (*np.shape(laps), *table.shape[1:]))


def _tabulate(times: np.ndarray, motion: np.ndarray) -> Track:
    """Make the track that the car traces when it moves as ``motion`` says."""
    sideslip_rate = body_rates(np, motion.T[:4], motion.T[4:], NOMINAL_VEHICLE)[SIDESLIP]
    course_rate = sideslip_rate + motion[:, YAW_RATE]
    speed = motion[:, SPEED]

    def integral(rate: np.ndarray) -> np.ndarray:
        return CubicSpline(times, rate).antiderivative()(times)

    distances, course = integral(speed), integral(course_rate)
    east, north = integral(speed * np.cos(course)), integral(speed * np.sin(course))
    fractions = np.linspace(0.0, 1.0, _TABLE_INTERVALS + 1)

    def resample(values: np.ndarray) -> np.ndarray:
        return CubicSpline(distances, values)(fractions * distances[-1])

    return Track(
        length=float(distances[-1]),
        lap_time=float(times[-1]),
        motion=resample(motion),
        curvatures=resample(course_rate / speed),
        poses=resample(np.stack([east, north, course], axis=-1)),
        times=resample(times),
        distances_by_time=CubicSpline(times, distances)(fractions * times[-1]),
    )


def load_transition() -> np.ndarray:
    """Return the shipped swing from the left drift to the right one; see ``transition.py``."""
    with (files(__package__) / "transition.csv").open() as stream:
        return np.loadtxt(stream, delimiter=",")


def _donut() -> Track:
    steady = np.concatenate(steady_drift(DRIFT_CURVATURE, DRIFT_SIDESLIP))
    times = np.linspace(0.0, 2 * np.pi / steady[YAW_RATE], 401)
    return _tabulate(times, np.tile(steady, (len(times), 1)))


def _figure8() -> Track:
    swing = load_transition()
    arc_rows = 100

    def lap(arc_time: float) -> Track:
        """Start in the middle of the left arc, which holds the steady drift for ``arc_time``."""
        arc = np.tile(swing[0], (arc_rows, 1))
        half = np.concatenate([arc, swing[1:], MIRROR * arc])
        arc_steps = np.full(arc_rows, arc_time / 2 / arc_rows)
        half_steps = [*arc_steps, *[SAMPLE_TIME] * (len(swing) - 1), *arc_steps]
        times = np.cumsum([0.0, *half_steps, *half_steps])
        return _tabulate(times, np.concatenate([swing[:1], half, MIRROR * half]))

    # The second half mirrors the first, so one number, the time on the arcs, closes the lap.
    def gap(arc_time: float) -> float:
        track = lap(arc_time)
        east, north, course = track.poses[_TABLE_INTERVALS // 2]
        return east * np.cos(course / 2) + north * np.sin(course / 2)

    full_turn = 2 * np.pi / swing[0, YAW_RATE]
    return lap(brentq(gap, 0.1 * full_turn, 0.9 * full_turn))


@cache
def get_track(name: str) -> Track:
    if name not in TRACK_NAMES:
        raise ValueError(f"Unknown track {name!r}. Choose from: {', '.join(TRACK_NAMES)}.")
    return _donut() if name == "donut" else _figure8()
