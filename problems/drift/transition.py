"""Optimises the swing from a left drift to a right drift, which the figure 8 is built from.

The result ships as ``transition.csv``, so that the track does not move with IPOPT's version.
``python -m mpcbench.problems.drift.transition`` prints that file.
"""

from __future__ import annotations

import sys
from types import SimpleNamespace
from typing import Any

import casadi
import numpy as np

from .tracks import DRIFT_CURVATURE, DRIFT_SIDESLIP, MIRROR, SAMPLE_TIME
from .vehicle import (
    FRONT_ARM,
    NOMINAL_VEHICLE,
    SIDESLIP,
    WHEEL_RADIUS,
    WHEEL_SPEED,
    body_rates,
    steady_drift,
)

DURATION = 5.0
SWING_START, SWING_TIME = 1.0, 1.6  # around the swing, the car sheds the speed that it gains in it
MIN_WHEEL_SPIN = 0.12  # the rear tyres grip again below 0.09
MAX_FRONT_SLIP = 0.22  # rad; the front tyres slide from 0.37 and then no longer steer
_SYMBOLIC = SimpleNamespace(sin=casadi.sin, cos=casadi.cos, sqrt=casadi.sqrt, where=casadi.if_else)
_SCALE = np.array([1.0, 10.0, 1.0, 40.0, 1.0, 1000.0])
# Well inside the actuators' limits, which leaves the controller room to correct.
_LOWER = np.array([-2.0, 7.0, -0.6, 30.0, -0.55, 500.0])
_UPPER = np.array([2.0, 11.0, 0.6, 50.0, 0.55, 2000.0])


def optimise_transition() -> np.ndarray:
    """Return rows of (r, v, β, ω, δ, τ), ``SAMPLE_TIME`` apart; the controls are linear between."""
    steps = round(DURATION / SAMPLE_TIME)
    start = np.concatenate(steady_drift(DRIFT_CURVATURE, DRIFT_SIDESLIP))
    end = MIRROR * start

    row = casadi.SX.sym("row", 6)
    parts = casadi.vertsplit(row)
    rate = casadi.vertcat(*body_rates(_SYMBOLIC, parts[:4], parts[4:], NOMINAL_VEHICLE))
    rates = casadi.Function("rates", [row], [rate])

    program = casadi.Opti()
    scaled = program.variable(6, steps + 1)
    rows = casadi.diag(_SCALE) @ scaled
    before, after = rows[:, :-1], rows[:, 1:]
    # Hermite-Simpson collocation.
    rate_before, rate_after = rates(before), rates(after)
    bend = casadi.vertcat(SAMPLE_TIME / 8 * (rate_before - rate_after), casadi.DM(2, steps))
    mean_rate = (rate_before + 4 * rates((before + after) / 2 + bend) + rate_after) / 6
    program.subject_to(after[:4, :] - before[:4, :] == SAMPLE_TIME * mean_rate)
    program.subject_to(rows[:, 0] == start)
    program.subject_to(rows[:, -1] == end)
    for index in range(6):
        program.subject_to(program.bounded(_LOWER[index], rows[index, 1:-1], _UPPER[index]))
    yaw_rate, speed, sideslip, wheel_speed, steering, _ = casadi.vertsplit(rows)
    front_course = casadi.atan2(
        speed * casadi.sin(sideslip) + FRONT_ARM * yaw_rate, speed * casadi.cos(sideslip)
    )
    program.subject_to(program.bounded(-MAX_FRONT_SLIP, front_course - steering, MAX_FRONT_SLIP))
    program.subject_to(
        WHEEL_RADIUS * wheel_speed >= (1 + MIN_WHEEL_SPIN) * speed * casadi.cos(sideslip)
    )
    # Follow a smooth step in sideslip with gentle controls, by the controller's own weights.
    progress = np.clip((np.linspace(0, DURATION, steps + 1) - SWING_START) / SWING_TIME, 0, 1)
    smooth_step = progress**3 * (10 - 15 * progress + 6 * progress**2)
    sketch = start[:, None] + np.outer(end - start, smooth_step)
    control_rates = (after - before)[4:, :] / SAMPLE_TIME
    effort = 10 * casadi.sumsqr(control_rates[0, :]) + 1e-4 * casadi.sumsqr(control_rates[1, :])
    errors = rows - sketch
    straying = 500 * casadi.sumsqr(errors[SIDESLIP, :]) + casadi.sumsqr(errors[WHEEL_SPEED, :])
    program.minimize(SAMPLE_TIME * (effort + straying))

    program.set_initial(scaled, sketch / _SCALE[:, None])
    quiet: dict[str, Any] = {"print_level": 0, "sb": "yes", "tol": 1e-10}
    program.solver("ipopt", {"print_time": False, "expand": True}, quiet)
    return np.asarray(program.solve().value(rows)).T


if __name__ == "__main__":
    header = "yaw_rate,speed,sideslip,wheel_speed,steering,torque"
    np.savetxt(sys.stdout, optimise_transition(), fmt="%.10g", delimiter=",", header=header)
