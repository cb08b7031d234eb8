"""The optimal control problem that the drift controller solves at each step.

Its state is the car's state followed by (δ, τ), and its input is their rates. Torque is in kN·m
here, which keeps the numbers of one size. ``p`` holds:

- ``cost_scales`` (9) and ``model_scales`` (5): the learnable parameters over their nominal values;
- ``reference`` (horizon + 1, 7) and ``curvature`` (horizon + 1): the track, from `look_ahead`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import array_namespace, lookup
from ..spec import Array, Params
from .vehicle import CONTROL_DIM, NOMINAL_VEHICLE, STATE_DIM, Vehicle, state_rates

if TYPE_CHECKING:
    from .tracks import Track

HORIZON = 35
PLAN_STEP = 0.1
_KILO = 1000.0
PLAN_UNITS = np.array([1.0] * (STATE_DIM + 1) + [_KILO])  # SI values per unit of the plan's state

STATE_WEIGHTS = {
    "yaw_rate_weight": 1e-4,
    "speed_weight": 0.1,
    "sideslip_weight": 500.0,
    "wheel_speed_weight": 1.0,
    "course_error_weight": 20.0,
    "lateral_error_weight": 300.0,
    "distance_weight": 1e-6,
}
RATE_WEIGHTS = {"steering_rate_weight": 10.0, "torque_rate_weight": 1e-4}
# The paper's baseline, in SI units and in the order of the scales.
NOMINAL_PARAMETERS: dict[str, float] = {
    **STATE_WEIGHTS,
    **RATE_WEIGHTS,
    **NOMINAL_VEHICLE._asdict(),
}
WEIGHT_COUNT = STATE_DIM + CONTROL_DIM
GRIP_PENALTY, GRIP_SHARPNESS = 0.3, 50.0  # the paper's λ and γ


def reward(xp: Any, yaw_rate: Array, wanted_yaw_rate: Array, sideslip: Array) -> Array:
    """What the parameters are trained for: to follow the yaw rate, and not to grip."""
    gripping = xp.exp(-GRIP_SHARPNESS * sideslip**2)
    return -((yaw_rate - wanted_yaw_rate) ** 2 + GRIP_PENALTY * gripping)


def look_ahead(
    xp: Any, track: Track, distance: Array, horizon: int = HORIZON
) -> tuple[dict[str, Array], Array]:
    """Return the track's part of ``p`` for a car at ``distance``, and the reference as a plan."""
    distances = track.distances_ahead(xp, distance, PLAN_STEP * np.arange(horizon + 1))
    plan = track.reference(xp, distances) / PLAN_UNITS
    return {"reference": plan[:, :STATE_DIM], "curvature": track.curvature(xp, distances)}, plan


def planned_rates(plan: Array) -> Array:
    """Return the control rates that lead through a plan's states."""
    return (plan[1:, STATE_DIM:] - plan[:-1, STATE_DIM:]) / PLAN_STEP


def trapezoidal_defect(x_next: Array, x: Array, u: Array, t: Any, p: Params) -> Array:
    xp = array_namespace(x)
    vehicle = Vehicle(*(p["model_scales"][i] * value for i, value in enumerate(NOMINAL_VEHICLE)))

    def rates(state: Array, stage: Any) -> Array:
        control = [state[STATE_DIM], _KILO * state[STATE_DIM + 1]]
        car = state_rates(xp, state, control, lookup(p["curvature"], stage), vehicle)
        return xp.stack([*car, u[0], u[1]])

    return x_next - x - PLAN_STEP / 2 * (rates(x, t) + rates(x_next, t + 1))


def _state_terms(x: Array, t: Any, p: Params) -> list[tuple[Array, Array]]:
    reference = lookup(p["reference"], t)
    return [
        (0.5 * weight * p["cost_scales"][i], x[i] - reference[i])
        for i, weight in enumerate(STATE_WEIGHTS.values())
    ]


def _stage_terms(x: Array, u: Array, t: Any, p: Params) -> list[tuple[Array, Array]]:
    rates = (u[0], _KILO * u[1])
    return _state_terms(x, t, p) + [
        (0.5 * weight * p["cost_scales"][STATE_DIM + i], rates[i])
        for i, weight in enumerate(RATE_WEIGHTS.values())
    ]


def stage_cost(x: Array, u: Array, t: Any, p: Params) -> Array:
    return sum(weight * error * error for weight, error in _stage_terms(x, u, t, p))


def terminal_cost(x: Array, t: Any, p: Params) -> Array:
    return sum(weight * error * error for weight, error in _state_terms(x, t, p))


def stage_residuals(x: Array, u: Array, t: Any, p: Params) -> Array:
    xp = array_namespace(x)
    return xp.stack([xp.sqrt(weight) * error for weight, error in _stage_terms(x, u, t, p)])


def terminal_residuals(x: Array, t: Any, p: Params) -> Array:
    xp = array_namespace(x)
    return xp.stack([xp.sqrt(weight) * error for weight, error in _state_terms(x, t, p)])
