"""Learning the drift controller's parameters by gradient ascent through closed-loop episodes."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import typer

from ...problems.drift.roads import Road, sample_roads
from ...problems.drift.tracking import WEIGHT_COUNT
from ...problems.drift.tracks import Track, get_track
from ..training.display import progress
from ..training.parameters import LearnedParameters, check_destination, save_parameters
from ..training.sharding import is_main_process, require_agreement, split_sum
from .episode import episode_reward
from .limits import MAX_BATCH, MAX_SEED, MAX_STEPS, require_range
from .plots import plot_training
from .policy import BASELINE, PARAMETER_FILE, PROBLEM, load_policy, log_scales_of, named_values

STEPS, BATCH, LEARNING_RATE = 40, 32, 0.1
EPISODE_STEPS = 200
# An episode on the edge of a spin-out has a gradient hundreds of times the usual size.
MAX_GRADIENT_NORM = 1.0
# A tenth less friction changes the plan more than half the weight does, so the model moves slower.
_PACE = np.where(np.arange(len(BASELINE)) < WEIGHT_COUNT, 1.0, 0.1)
_ADAM = optax.scale_by_adam()
_CURVES = ("loss", "spin_outs", "dropped_gradients")


class Totals(NamedTuple):
    """Sums over a batch of episodes."""

    reward: Any
    gradient: Any
    spin_outs: Any
    dropped_gradients: Any  # those that were not finite


def train_drift(
    out: Path,
    *,
    steps: int | None = None,
    batch: int | None = None,
    learning_rate: float | None = None,
    seed: int = 0,
    force: bool = False,
) -> LearnedParameters:
    """Train on the figure 8 until ``out`` holds ``steps`` updates. None stands for the default."""
    steps = STEPS if steps is None else steps
    require_range("--steps", steps, 1, MAX_STEPS)
    path = out / PARAMETER_FILE
    learned = _untrained(
        BATCH if batch is None else batch,
        LEARNING_RATE if learning_rate is None else learning_rate,
        seed,
    )
    if path.exists() and not force:
        check_destination(path, learned)
        learned = _resumed(path, learned)
    require_agreement((steps, learned.settings, learned.step, learned.values))
    main = is_main_process()
    if main:
        out.mkdir(parents=True, exist_ok=True)
        if learned.step:
            typer.echo(f"{path} already has {learned.step} steps", err=True)
    with jax.enable_x64(True), progress(PROBLEM, steps, quiet=not main) as show:
        while learned.step < steps:
            learned = _updated(learned)
            if main:
                save_parameters(path, learned, force=force and learned.step == 1)
            show(learned.step, learned.history)
    if main:
        plot_training(learned, out / "training.png")
        typer.echo(f"{PARAMETER_FILE} and training.png are in {out}")
    return learned


def _untrained(batch: int, learning_rate: float, seed: int) -> LearnedParameters:
    require_range("--batch", batch, 1, MAX_BATCH)
    require_range("--seed", seed, 0, MAX_SEED)
    if not 0 < learning_rate <= 10:
        raise ValueError(f"--learning-rate must be above 0 and at most 10, not {learning_rate}")
    return LearnedParameters(
        problem=PROBLEM,
        solver="diffmpc",
        settings={"batch": batch, "learning_rate": learning_rate, "seed": seed},
        step=0,
        values=named_values(BASELINE),
        state={"first_moment": 0 * BASELINE, "second_moment": 0 * BASELINE},
        history={name: [] for name in _CURVES},
    )


def _resumed(path: Path, untrained: LearnedParameters) -> LearnedParameters:
    learned = load_policy(path)
    state = learned.state
    moments = all(np.shape(state.get(name, ())) == BASELINE.shape for name in untrained.state)
    curves = all(len(learned.history.get(name, ())) == learned.step for name in _CURVES)
    if not (moments and curves and min(state["second_moment"]) >= 0):
        raise ValueError(
            f"cannot resume from {path}: its optimiser state or history is damaged. "
            "Choose another --out, or pass --force to start again."
        )
    return learned


def _updated(learned: LearnedParameters) -> LearnedParameters:
    """One step on fresh roads. It reads the checkpoint alone, so resuming changes nothing."""
    settings: dict[str, Any] = learned.settings
    batch, rate, seed = settings["batch"], settings["learning_rate"], settings["seed"]
    log_scales, step = log_scales_of(learned), learned.step + 1
    roads = sample_roads("training", seed, batch, first=learned.step * batch)
    totals = batch_totals(log_scales, roads)
    if totals.dropped_gradients == batch > 1:
        raise ValueError(f"no episode of step {step} has a gradient; try a lower --learning-rate")

    first, second = (np.array(learned.state[name]) for name in ("first_moment", "second_moment"))
    before = optax.ScaleByAdamState(jnp.int32(learned.step), first, second)
    moments: Any
    direction, moments = _ADAM.update(totals.gradient / batch, before)
    row = (-totals.reward / batch, totals.spin_outs, totals.dropped_gradients)
    return LearnedParameters(
        problem=learned.problem,
        solver=learned.solver,
        command=f"mpcbench train {PROBLEM} --steps {step} --batch {batch} "
        f"--learning-rate {rate} --seed {seed} --out DIR",
        settings=settings,
        step=step,
        values=named_values(log_scales + rate * _PACE * np.asarray(direction)),
        state={"first_moment": moments.mu, "second_moment": moments.nu},
        history={
            name: [*learned.history.get(name, ()), float(value)]
            for name, value in zip(_CURVES, row, strict=True)
        },
    )


def batch_totals(log_scales: np.ndarray, roads: Road) -> Totals:
    """Drive the roads on the figure 8, and add up the rewards and their clipped gradients."""
    return _compiled_totals()((log_scales, get_track("figure8")), roads)


@cache
def _compiled_totals() -> Callable[..., Totals]:
    def episode(log_scales: jax.Array, track: Track, road: Road) -> Totals:
        (reward, driven), gradient = jax.value_and_grad(episode_reward, has_aux=True)(
            log_scales, track, road, EPISODE_STEPS
        )
        norm = jnp.linalg.norm(gradient)
        usable = jnp.isfinite(norm)
        clipped = gradient / jnp.maximum(1.0, norm / MAX_GRADIENT_NORM)
        return Totals(reward, jnp.where(usable, clipped, 0.0), ~driven.running[-1], ~usable)

    def totals(shared: tuple[jax.Array, Track], roads: Road) -> Totals:
        each = jax.vmap(episode, in_axes=(None, None, 0))(*shared, roads)
        return jax.tree.map(lambda values: values.sum(0), each)

    return split_sum(totals)
