"""A rear-wheel-drive bicycle model with coupled-slip brush tyres, in path coordinates.

The state is (yaw rate r, speed v, sideslip β, rear wheel speed ω, course error Δφ, lateral error e,
distance s) and the control is (steering angle δ, rear axle torque τ), all in SI units. ``xp`` is an
array API namespace, or anything else with ``sin``, ``cos``, ``sqrt`` and ``where``.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

Array = Any

YAW_RATE, SPEED, SIDESLIP, WHEEL_SPEED, COURSE_ERROR, LATERAL_ERROR, DISTANCE = range(7)
STEERING, TORQUE = 7, 8  # where the control sits when it is appended to the state
STATE_DIM, CONTROL_DIM = 7, 2

CONTROL_LOWER = (-0.75, 0.0)
CONTROL_UPPER = (0.75, 2500.0)

GRAVITY = 9.81
_SLIP_FLOOR = 1e-18  # keeps the derivatives of the square root finite at zero slip


class Vehicle(NamedTuple):
    """Physical parameters. The defaults are the paper's Toyota Supra on a dry road."""

    front_friction: Array = 0.99
    rear_friction: Array = 0.90
    front_stiffness: Array = 54_000.0
    rear_stiffness: Array = 220_000.0
    wheel_inertia: Array = 11.28


FRONT_ARM, REAR_ARM = 1.239, 1.209
MASS = 1476.0
WHEEL_RADIUS = 0.323
YAW_INERTIA = MASS * FRONT_ARM * REAR_ARM
FRONT_LOAD = MASS * GRAVITY * REAR_ARM / (FRONT_ARM + REAR_ARM)
REAR_LOAD = MASS * GRAVITY - FRONT_LOAD
NOMINAL_VEHICLE = Vehicle()


def tyre_forces(
    xp: Any, tan_slip_angle: Array, slip_ratio: Array, stiffness: Array, peak_force: Array
) -> tuple[Array, Array]:
    """Return the longitudinal and lateral force of one axle."""
    total_slip = xp.sqrt(tan_slip_angle * tan_slip_angle + slip_ratio * slip_ratio + _SLIP_FLOOR)
    z = stiffness * total_slip / (3 * peak_force)
    # F/σ with σ cancelled in the gripping branch, where it may vanish.
    force_per_slip = xp.where(z < 1, stiffness * (1 - z + z * z / 3), peak_force / total_slip)
    return force_per_slip * slip_ratio, -force_per_slip * tan_slip_angle


def body_rates(xp: Any, body: Array, control: Array, vehicle: Vehicle) -> list[Array]:
    """Return the time derivatives of (r, v, β, ω), which do not depend on the path."""
    yaw_rate, speed, sideslip, wheel_speed = body
    steering, torque = control
    sin_slip, cos_slip = xp.sin(sideslip), xp.cos(sideslip)
    sin_steer, cos_steer = xp.sin(steering), xp.cos(steering)
    forward, sideways = speed * cos_slip, speed * sin_slip

    front_sideways = sideways + FRONT_ARM * yaw_rate
    tan_front = (front_sideways * cos_steer - forward * sin_steer) / (
        forward * cos_steer + front_sideways * sin_steer
    )
    _, front_y = tyre_forces(
        xp, tan_front, 0.0, vehicle.front_stiffness, vehicle.front_friction * FRONT_LOAD
    )
    rear_x, rear_y = tyre_forces(
        xp,
        (sideways - REAR_ARM * yaw_rate) / forward,
        (WHEEL_RADIUS * wheel_speed - forward) / forward,
        vehicle.rear_stiffness,
        vehicle.rear_friction * REAR_LOAD,
    )

    sin_between = sin_steer * cos_slip - cos_steer * sin_slip  # sin(δ − β)
    cos_between = cos_steer * cos_slip + sin_steer * sin_slip
    along = -front_y * sin_between + rear_x * cos_slip + rear_y * sin_slip
    across = front_y * cos_between - rear_x * sin_slip + rear_y * cos_slip
    return [
        (FRONT_ARM * front_y * cos_steer - REAR_ARM * rear_y) / YAW_INERTIA,
        along / MASS,
        across / (MASS * speed) - yaw_rate,
        (torque - WHEEL_RADIUS * rear_x) / vehicle.wheel_inertia,
    ]


def state_rates(
    xp: Any, state: Array, control: Array, curvature: Array, vehicle: Vehicle
) -> list[Array]:
    """Return the time derivatives of all seven states, on a path of the given curvature."""
    rates = body_rates(xp, [state[i] for i in range(4)], [control[0], control[1]], vehicle)
    speed, course_error = state[SPEED], state[COURSE_ERROR]
    progress = speed * xp.cos(course_error) / (1 - curvature * state[LATERAL_ERROR])
    course_rate = rates[SIDESLIP] + state[YAW_RATE] - curvature * progress
    return [*rates, course_rate, speed * xp.sin(course_error), progress]


def steady_drift(
    curvature: float, sideslip: float, vehicle: Vehicle = NOMINAL_VEHICLE
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (r, v, β, ω) and (δ, τ) that hold a drift on a circle; left turns have κ > 0."""
    from scipy.optimize import root  # slow to import, and listing the problems does not need it

    if not curvature * sideslip < 0:
        raise ValueError(
            "In a drift the curvature and the sideslip have opposite signs; "
            f"got curvature {curvature} and sideslip {sideslip}."
        )

    def unpack(unknowns: np.ndarray) -> tuple[list[float], list[float]]:
        speed, wheel_speed, steering, torque = unknowns
        return [curvature * speed, speed, sideslip, wheel_speed], [steering, torque]

    speed = np.sqrt(0.9 * vehicle.rear_friction * GRAVITY / abs(curvature))
    guess = [speed, 1.4 * speed / WHEEL_RADIUS, sideslip + 2.5 * curvature, 1400.0]
    found = root(lambda unknowns: body_rates(np, *unpack(unknowns), vehicle), guess, tol=1e-12)
    if not (np.abs(found.fun).max() < 1e-9 and found.x[0] > 0):
        raise ValueError(f"No steady drift found at curvature {curvature}, sideslip {sideslip}.")
    body, control = unpack(found.x)
    return np.array(body), np.array(control)
