"""The drift controller: one SQP iteration of the tracking problem at each step.

Its 14 parameters are given as ``log_scales``, the logarithms of their ratios to the nominal values.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

import diffmpc

from ...problems.drift import tracking
from ...problems.drift.tracking import HORIZON, PLAN_STEP, PLAN_UNITS, WEIGHT_COUNT
from ...problems.drift.tracks import Track
from ...problems.drift.vehicle import CONTROL_DIM, DISTANCE, STATE_DIM

# Full steps overshoot where a tyre nears its peak force, and the steering then chatters.
REAL_TIME = diffmpc.Options(
    max_iterations=1, hessian="gauss_newton", gradient="gauss_newton", step_sizes=(0.5,)
)
# A plan's last stages neglect what lies beyond them. Kept as a guess, they lead into a local
# minimum where the front tyres slide and do not steer, so they fade into the reference.
_FADING_STAGES = 10
_KEPT = np.clip((HORIZON - np.arange(HORIZON + 1)) / _FADING_STAGES, 0.0, 1.0)[:, None]

_PROBLEM = diffmpc.Problem(
    implicit_dynamics=tracking.trapezoidal_defect,
    stage_cost=tracking.stage_cost,
    terminal_cost=lambda x, params: tracking.terminal_cost(x, HORIZON, params),
    horizon=HORIZON,
    control_dim=CONTROL_DIM,
)


def first_plan(track: Track, distance: jax.Array) -> jax.Array:
    """The reference itself. A plan is rows of states and controls, ``PLAN_STEP`` apart."""
    return tracking.look_ahead(jnp, track, distance)[1]


def plan_after(plan: jax.Array, seconds: float) -> jax.Array:
    """Interpolate a plan to start up to one stage later."""
    following = jnp.concatenate([plan[1:], plan[-1:]])
    return plan + seconds / PLAN_STEP * (following - plan)


def first_control(plan: jax.Array) -> jax.Array:
    """The steering angle and the torque at a plan's start, in SI units."""
    return (plan[0] * PLAN_UNITS)[STATE_DIM:]


def replan(
    track: Track,
    log_scales: jax.Array,
    state: jax.Array,
    control: jax.Array,
    plan: jax.Array,
    options: diffmpc.Options,
) -> jax.Array:
    scales = jnp.exp(log_scales)
    ahead, reference = tracking.look_ahead(jnp, track, state[DISTANCE])
    params = {"cost_scales": scales[:WEIGHT_COUNT], "model_scales": scales[WEIGHT_COUNT:], **ahead}
    x0 = jnp.concatenate([state, control]) / PLAN_UNITS
    guess = jax.lax.stop_gradient(reference + _KEPT * (plan - reference))
    start = diffmpc.initial_guess(_PROBLEM, x0, params, tracking.planned_rates(guess), guess)
    solution = diffmpc.solve(_PROBLEM, x0, params, start, options)
    # A solve that broke down leaves the car on its previous plan.
    return jnp.where(solution.status == diffmpc.Status.NON_FINITE, guess, solution.states)
