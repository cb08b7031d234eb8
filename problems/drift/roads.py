"""Random roads, and the test of whether a drive on one was a success."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .tracks import Track
from .vehicle import DISTANCE, LATERAL_ERROR, NOMINAL_VEHICLE, SIDESLIP, SPEED, Array, Vehicle

PUDDLE_FRICTION = 0.6
PUDDLE_EDGE = 0.2  # m: a tyre's contact patch, over which its friction changes

# Each purpose has its own random stream, so no seed gives evaluation a road from training.
PURPOSES = ("training", "validation", "evaluation")
_VEHICLE_RANGES = Vehicle((0.94, 1.04), (0.85, 0.95), (52e3, 56e3), (200e3, 240e3), (8.0, 14.0))
_START = (185.0, 700.0)
_PUDDLE_AHEAD = (3.0, 15.0)  # the car covers 35 m in a training episode
_PUDDLE_LENGTH = (0.0, 5.0)
_FRONT_OFFSET = (-1.0, 1.0)

SPIN_SIDESLIP = 1.2
STALL_SPEED = 2.0
OFF_ROAD = 6.0  # path coordinates break down at the centre of a turn, 9 m from the path
MAX_LATERAL_ERROR = 2.0
FULL_DRIFT = 0.4  # where the reference has this much sideslip ...
MIN_DRIFT = 0.2  # ... the car must have this much, to the same side ...
MIN_DRIFT_SHARE = 0.9  # ... for this share of the time
OUTCOMES = ("success", "spin-out", "left the path", "stopped drifting")
SUCCESS, SPIN_OUT, LEFT_THE_PATH, STOPPED_DRIFTING = OUTCOMES


class Road(NamedTuple):
    """The true car and one puddle; distances are along the path. A batch has a leading axis."""

    vehicle: Vehicle
    start: Array
    puddle_start: Array  # the car's distance when the rear axle enters
    puddle_length: Array
    front_offset: Array  # how much later the front axle enters and leaves


def sample_roads(purpose: str, seed: int, count: int, first: int = 0) -> Road:
    """Return roads number ``first`` to ``first + count - 1`` of one purpose's and seed's stream."""
    ranges = [*_VEHICLE_RANGES, _START, _PUDDLE_AHEAD, _PUDDLE_LENGTH, _FRONT_OFFSET]
    lower, upper = np.transpose(ranges)
    draws = [
        np.random.default_rng(
            np.random.SeedSequence(seed, spawn_key=(PURPOSES.index(purpose), number))
        ).uniform(lower, upper)
        for number in range(first, first + count)
    ]
    *vehicle, start, ahead, length, front_offset = np.transpose(draws)
    return Road(Vehicle(*vehicle), start, start + ahead, length, front_offset)


def dry_roads(starts: np.ndarray) -> Road:
    """Return roads with the nominal car and no puddle."""
    zeros = np.zeros_like(starts, dtype=np.float64)
    vehicle = Vehicle(*(value + zeros for value in NOMINAL_VEHICLE))
    return Road(vehicle, starts + zeros, zeros, zeros, zeros)


def vehicle_at(xp: Any, road: Road, distance: Array) -> Vehicle:
    """Return the car's parameters at ``distance``, with less friction on an axle that is wet."""

    def entered(past_edge: Array) -> Array:
        share = xp.clip(past_edge / PUDDLE_EDGE + 0.5, 0.0, 1.0)
        return share * share * (3 - 2 * share)

    def friction(dry: Array, past_start: Array) -> Array:
        wetness = entered(past_start) - entered(past_start - road.puddle_length)
        return dry + wetness * (PUDDLE_FRICTION - dry)

    past_start = distance - road.puddle_start
    return road.vehicle._replace(
        front_friction=friction(road.vehicle.front_friction, past_start - road.front_offset),
        rear_friction=friction(road.vehicle.rear_friction, past_start),
    )


def in_control(xp: Any, state: Array) -> Array:
    """Return False for a spin-out: a car that has turned too far, stalled or slid off the road."""
    upright = (xp.abs(state[..., SIDESLIP]) < SPIN_SIDESLIP) & (state[..., SPEED] > STALL_SPEED)
    on_road = xp.abs(state[..., LATERAL_ERROR]) < OFF_ROAD
    return upright & on_road & xp.all(xp.isfinite(state), axis=-1)


def classify(track: Track, states: np.ndarray, spun_out: bool) -> str:
    """Return "success" for one lap's states, or the first of the three tests that it fails."""
    if spun_out:
        return SPIN_OUT
    if np.abs(states[:, LATERAL_ERROR]).max() > MAX_LATERAL_ERROR:
        return LEFT_THE_PATH
    wanted = track.reference(np, states[:, DISTANCE])[:, SIDESLIP]
    due = np.abs(wanted) >= FULL_DRIFT
    drifting = np.sign(wanted) * states[:, SIDESLIP] >= MIN_DRIFT
    if np.sum(drifting & due) < MIN_DRIFT_SHARE * np.sum(due):
        return STOPPED_DRIFTING
    return SUCCESS
