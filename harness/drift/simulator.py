"""The true car: Dormand-Prince integration on a road with a puddle."""

from __future__ import annotations

from typing import Any

import diffrax
import jax
import jax.numpy as jnp

from ...problems.drift.roads import Road, vehicle_at
from ...problems.drift.tracks import Track
from ...problems.drift.vehicle import DISTANCE, state_rates

STEP = 0.02
# A rear tyre that grips makes the wheel speed stiff (up to 500/s), beyond one 20 ms step's reach.
_SUBSTEPS = 2


def advance(
    track: Track, road: Road, state: jax.Array, control: jax.Array, next_control: jax.Array
) -> jax.Array:
    """Return the state one step later, while the actuators move linearly to ``next_control``."""

    def rates(time: Any, state: jax.Array, _: None) -> jax.Array:
        distance = state[DISTANCE]
        actuators = control + time / STEP * (next_control - control)
        vehicle = vehicle_at(jnp, road, distance)
        return jnp.stack(
            state_rates(jnp, state, actuators, track.curvature(jnp, distance), vehicle)
        )

    term, solver = diffrax.ODETerm(rates), diffrax.Dopri5(scan_kind="bounded")
    length = STEP / _SUBSTEPS

    # Stepping by hand spares the adaptive loop and the checkpointing of `diffeqsolve`.
    def substep(carry: tuple[jax.Array, Any], time: jax.Array) -> tuple[Any, None]:
        state, memory = carry
        state, _, _, memory, _ = solver.step(term, time, time + length, state, None, memory, False)
        return (state, memory), None

    memory = solver.init(term, 0.0, length, state, None)
    (state, _), _ = jax.lax.scan(substep, (state, memory), length * jnp.arange(_SUBSTEPS))
    return state
