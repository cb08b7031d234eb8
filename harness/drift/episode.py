"""The closed loop of controller and simulator, and its reward."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

import diffmpc

from ...problems.drift.roads import Road, in_control
from ...problems.drift.tracking import reward
from ...problems.drift.tracks import Track
from ...problems.drift.vehicle import (
    CONTROL_LOWER,
    CONTROL_UPPER,
    DISTANCE,
    SIDESLIP,
    STATE_DIM,
    YAW_RATE,
)
from .controller import REAL_TIME, first_control, first_plan, plan_after, replan
from .simulator import STEP, advance


class Drive(NamedTuple):
    """The end of each step. From a spin-out on, the last state before it is repeated."""

    states: jax.Array
    controls: jax.Array  # at the actuators
    running: jax.Array


class Loop(NamedTuple):
    """All that one step hands to the next."""

    state: jax.Array
    actuators: jax.Array
    command: jax.Array  # on its way: it reaches the actuators one step from now
    plan: jax.Array
    running: jax.Array


def begin(track: Track, road: Road) -> Loop:
    """Put the car at the road's start, in the reference's drift."""
    state, control = jnp.split(track.reference(jnp, road.start), [STATE_DIM])
    return Loop(state, control, control, first_plan(track, road.start), jnp.array(True))


def drive(
    track: Track,
    log_scales: jax.Array,
    road: Road,
    loop: Loop,
    steps: int,
    options: diffmpc.Options = REAL_TIME,
) -> tuple[Loop, Drive]:
    def step(loop: Loop, _: None) -> tuple[Loop, Drive]:
        plan = replan(track, log_scales, loop.state, loop.command, loop.plan, options)
        plan = plan_after(plan, STEP)
        command = jnp.clip(first_control(plan), jnp.array(CONTROL_LOWER), jnp.array(CONTROL_UPPER))
        state = advance(track, road, loop.state, loop.actuators, loop.command)
        # Stopping short of the model's singularities keeps a spin-out's gradient finite.
        running = loop.running & in_control(jnp, state)
        moved = Loop(state, loop.command, command, plan, running)
        loop = jax.tree.map(lambda new, old: jnp.where(running, new, old), moved, loop)
        return loop._replace(running=running), Drive(loop.state, loop.actuators, running)

    return jax.lax.scan(step, loop, length=steps)


def episode_reward(
    log_scales: jax.Array,
    track: Track,
    road: Road,
    steps: int,
    options: diffmpc.Options = REAL_TIME,
) -> tuple[jax.Array, Drive]:
    """The paper's reward, averaged over the steps."""
    _, driven = drive(track, log_scales, road, begin(track, road), steps, options)
    states = driven.states
    wanted = track.reference(jnp, states[:, DISTANCE])[:, YAW_RATE]
    return jnp.mean(reward(jnp, states[:, YAW_RATE], wanted, states[:, SIDESLIP])), driven
