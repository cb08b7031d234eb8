"""Starting points."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from . import _program
from ._dense import inverse
from ._inputs import as_real_array, prepare
from ._model import Model, Theta, trace_model
from ._options import Options
from ._problem import Problem
from ._sharding import varying_alike
from ._solution import Solution, Status
from ._trajectory import Along, Node, Vector, finite_or_zero, largest, prepend
from ._validate import require_count, require_type

# A rollout that grows beyond this many times the size of its inputs has blown up.
_GROWTH_LIMIT = 1e3
_IMPLICIT_STEPS = 4


def initial_guess(
    problem: Problem, x0: Any, params: Any = None, controls: Any = None, states: Any = None
) -> Solution:
    """An unsolved `Solution` to pass as `guess`, or to start the carry of a `scan`.

    Controls default to zero. States default to the rollout of the given controls, or else stay at
    x0.
    """
    require_type("problem", problem, Problem)
    given = {"controls": controls, "states": states}
    arrays = (
        None if value is None else as_real_array(name, value) for name, value in given.items()
    )
    return _initial_guess(problem, *prepare(x0, params), *arrays)


@eqx.filter_jit
def _initial_guess(
    problem: Problem, x0: Array, params: Any, controls: Array | None, states: Array | None
) -> Solution:
    model, theta = trace_model(problem, x0, params)
    origin = model.origin()
    if controls is not None:
        controls = _matching("controls", controls, origin.controls)
    if states is None:
        point = _program.call(
            lambda backend, fixed, _: starting_point(model, *fixed),
            varying_alike(jax.lax.stop_gradient((theta, x0, controls))),
            jax.eval_shape(model.origin),
            Options(native=False),  # too little work to repay compiling it
        )
    else:
        point = origin._replace(
            states=_matching("states", states, origin.states),
            controls=origin.controls if controls is None else controls,
        )
    zero = origin.states[0, 0]  # unlike a literal, it knows the mesh of a sharded batch
    unknown, none = zero + jnp.inf, zero.astype(jnp.int32)
    guess = Solution(
        states=point.states,
        controls=point.controls,
        multipliers=point.multipliers,
        constraint_multipliers=point.duals.stages,
        terminal_multipliers=point.duals.terminal,
        cost=unknown,
        status=none + Status.MAX_ITERATIONS.value,
        iterations=none,
        linear_iterations=none,
        residual=unknown,
        _relay=origin.multipliers,
    )
    return varying_alike((guess, theta, x0))[0]


def shift(solution: Solution, steps: int = 1) -> Solution:
    """The plan as seen `steps` stages later, with its last entries repeated. Batches work too."""
    require_type("solution", solution, Solution)
    require_count("steps", steps)

    def advanced(rows: Array) -> Array:
        count = min(steps, rows.shape[-2])
        return jnp.concatenate([rows[..., count:, :], *[rows[..., -1:, :]] * count], axis=-2)

    names = ("states", "controls", "multipliers", "constraint_multipliers")
    return dataclasses.replace(solution, **{n: advanced(getattr(solution, n)) for n in names})


def checked_guess(model: Model, guess: Any) -> Vector | Array | None:
    """A user's guess as a whole point or as controls, in the model's shapes and precision."""
    origin = model.origin()
    if guess is None:
        return None
    if not isinstance(guess, Solution):
        return _matching("guess", guess, origin.controls)

    def field(name: str, like: Array) -> Array:
        return _matching(f"guess.{name}", getattr(guess, name), like)

    def duals(name: str, like: Array) -> Array:
        # The solution of the same problem without its constraints is a natural guess.
        return field(name, like) if like.size and getattr(guess, name).size else like

    return Vector(
        controls=field("controls", origin.controls),
        states=field("states", origin.states),
        multipliers=field("multipliers", origin.multipliers),
        duals=Along(
            duals("constraint_multipliers", origin.duals.stages),
            duals("terminal_multipliers", origin.duals.terminal),
        ),
    )


def starting_point(model: Model, theta: Theta, x0: Array, guess: Vector | Array | None) -> Vector:
    origin, guess = model.origin(), finite_or_zero(guess)
    if guess is None:
        # Unlike a rollout, this stays finite however unstable the dynamics are.
        return origin._replace(states=jnp.broadcast_to(x0, origin.states.shape))
    if isinstance(guess, Vector):
        return guess._replace(states=prepend(x0, guess.states[1:]))
    return origin._replace(states=_roll_out(model, theta, x0, guess), controls=guess)


def _matching(name: str, value: Any, like: Array) -> Array:
    array = as_real_array(name, value)
    if array.shape != like.shape:
        raise ValueError(f"{name} must have shape {like.shape}, got {array.shape}")
    return jax.lax.stop_gradient(array.astype(like.dtype))


def _roll_out(model: Model, theta: Theta, x0: Array, controls: Array) -> Array:
    limit = _GROWTH_LIMIT * (1 + largest((x0, controls)))

    def step(x: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        t, u = stage

        def defect(x_next: Array) -> Array:
            return model.stage.defect(theta, Node(x, u, x_next, x, x, x), t)

        def newton_step(_: Array, x_next: Array) -> Array:
            return x_next - inverse(jax.jacfwd(defect)(x_next)) @ defect(x_next)

        if model.stage.implicit:
            x_next = jax.lax.fori_loop(0, _IMPLICIT_STEPS, newton_step, x)
        else:
            x_next = defect(jnp.zeros_like(x))
        x_next = jnp.where(jnp.all(jnp.abs(x_next) <= limit), x_next, x)
        return x_next, x_next

    times = jnp.arange(model.horizon, dtype=jnp.int32)
    return prepend(x0, jax.lax.scan(step, x0, (times, controls))[1])
