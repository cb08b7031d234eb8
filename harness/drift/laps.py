"""Driving a whole lap on each of many roads."""

from __future__ import annotations

from functools import partial

import jax
import numpy as np

from ...problems.drift.roads import Road, classify
from ...problems.drift.tracks import Track
from .episode import Drive, Loop, begin, drive
from .simulator import STEP

# With these sizes fixed, one compilation serves every track and number of roads.
GROUP = 32
_STRETCH = 20

_begin = jax.jit(jax.vmap(begin, in_axes=(None, 0)))


@jax.jit
@partial(jax.vmap, in_axes=(None, None, 0, 0))
def _stretch(track: Track, log_scales: jax.Array, road: Road, loop: Loop) -> tuple[Loop, Drive]:
    return drive(track, log_scales, road, loop, _STRETCH)


def drive_laps(track: Track, log_scales: np.ndarray, roads: Road) -> Drive:
    """Drive up to ``GROUP`` roads for the reference's lap time. The arrays are (road, step, …)."""
    count, steps = len(roads.start), round(track.lap_time / STEP)
    padded = jax.tree.map(lambda values: np.pad(values, (0, GROUP - count), "edge"), roads)
    with jax.enable_x64(True):
        loop, stretches = _begin(track, padded), []
        for _ in range(0, steps, _STRETCH):
            loop, driven = _stretch(track, log_scales, padded, loop)
            stretches.append(jax.device_get(driven))
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1)[:count, :steps], *stretches)


def outcomes_of(track: Track, laps: Drive) -> list[str]:
    return [
        classify(track, np.asarray(states), spun_out=not running[-1])
        for states, running in zip(laps.states, laps.running, strict=True)
    ]
