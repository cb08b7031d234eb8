"""Unconstrained linear-quadratic problems: one factorisation, one step, and refinement if needed."""

import jax
import jax.numpy as jnp
from jax import Array

from . import _newton
from ._context import Context
from ._kkt import Evaluation, evaluate
from ._lq import Hints
from ._outcome import Outcome, conclude
from ._solution import Status
from ._trajectory import Vector, add_scaled


def constant_system(context: Context) -> _newton.System:
    """The factorised KKT matrix. It reads no point, so a batch with equal matrices shares it."""
    origin = context.model.origin()
    curvatures = evaluate(context, origin).curvatures
    blocks = _newton.linearise(context, origin, 0.0, origin.duals, jnp.max(curvatures))
    return _newton.factorise_unshifted(context, blocks, curvatures)


def optimise(context: Context, guess: Vector | None, system: _newton.System | None) -> Outcome:
    kkt_matrix = constant_system(context) if system is None else system
    # A direct solver gains nothing from a guess, and the origin's gradients are often shared.
    warm = guess is not None and context.backend.pcg

    def step_from(point: Vector, evaluation: Evaluation, warm: bool) -> tuple[Vector, Array, Array]:
        hints = Hints(offset=point.multipliers if warm else None, minimum_only=True)
        direction = _newton.solve(context, kkt_matrix, evaluation.conditions, hints)
        return add_scaled(point, 1.0, direction.step), direction.convex, direction.iterations

    def refine(carry: tuple[Outcome, Evaluation]) -> tuple[Outcome, Evaluation]:
        before, evaluation = carry
        point, convex, iterations = step_from(before.point, evaluation, warm=True)
        evaluation = evaluate(context, point)
        stalled = evaluation.residual > 0.9 * before.residual
        status = jnp.where(stalled, Status.STALLED.value, _unless_convex(convex))
        counts = before.iterations + 1, before.linear_iterations + iterations
        return conclude(context, point, evaluation, status, *counts), evaluation

    start = guess if warm and guess is not None else context.model.origin()
    point, convex, iterations = step_from(start, evaluate(context, start), warm)
    evaluation = evaluate(context, point)
    outcome = conclude(context, point, evaluation, _unless_convex(convex), 1, iterations)
    if context.options.max_iterations == 1:
        return outcome
    return jax.lax.while_loop(
        lambda carry: carry[0].unfinished(context), refine, (outcome, evaluation)
    )[0]


def _unless_convex(convex: Array) -> Array:
    return jnp.where(convex, Status.MAX_ITERATIONS.value, Status.UNBOUNDED.value)
