"""The merit line search."""

import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ._barrier import Interior, InteriorStep, slack_defects
from ._context import Context
from ._kkt import Evaluation
from ._model import NodeModel
from ._trajectory import Along, Node, Vector, add_scaled

_SUFFICIENT_DECREASE = 1e-4
MODE = os.environ.get("LS", "lag")
PEN = float(os.environ.get("PEN", "0.0"))


class Search(NamedTuple):
    length: Array
    accepted: Array
    penalty: Array
    negligible: Array  # the step promised less than rounding can show


class _Terms(NamedTuple):
    objective: Array  # with the barrier
    priced_defects: Array  # the defects times the new multipliers
    violation: Array  # their 1-norm


def search(
    context: Context,
    point: Vector,
    evaluation: Evaluation,
    step: Vector,
    penalty: Array,
    interior: Interior | None,
    interior_step: InteriorStep | None,
) -> Search:
    theta, dtype = context.theta, context.model.dtype
    slacks = point.duals if interior is None else interior.slacks
    slack_changes = step.duals if interior_step is None else interior_step.slacks
    limit = 1.0 if interior_step is None else interior_step.primal_limit

    def node_terms(
        functions: NodeModel, t: Array, length: Array, node: Node, change: Node, *slack: Array
    ) -> _Terms:
        trial = add_scaled(node, length, change)
        objective, defect = functions.objective(theta, trial, t), functions.defect(theta, trial, t)
        prices = node.multiplier_next + change.multiplier_next
        if interior is not None and functions.row_count:
            trial_slack = slack[0] + length * slack[1]
            objective -= interior.barrier * jnp.sum(jnp.log(trial_slack))
            rows = slack_defects(functions, functions.relaxed_rows(theta, trial, t), trial_slack)
            defect = jnp.concatenate([defect, rows])
            prices = jnp.concatenate([prices, node.dual + change.dual])
        return _Terms(objective, jnp.sum(prices * defect), jnp.sum(jnp.abs(defect)))

    def terms(length: Array) -> _Terms:
        return context.reduce_nodes(
            lambda functions, t, *data: (node_terms(functions, t, length, *data), (), ()),
            *(point.nodes(), step.nodes(), slacks, slack_changes),
        )[0]

    here, slopes = jax.jvp(terms, (jnp.zeros((), dtype),), (jnp.ones((), dtype),))
    bend = here.priced_defects - slopes.objective
    safe = jnp.where(here.violation > 0, here.violation, jnp.inf)
    if MODE == "l1":
        w = 0.0
        needed = (slopes.objective + 0.5 * jnp.maximum(bend, 0)) / (0.5 * safe)
        penalty = jnp.maximum(needed, 0.5 * (penalty + needed))
    else:
        w = 1.0
        needed = 2 * jnp.abs(bend) / safe * (bend < 0)
        penalty = jnp.maximum(needed, 0.5 * penalty)
    penalty = jnp.maximum(penalty, PEN * evaluation.force)

    def merit(terms: _Terms) -> Array:
        return terms.objective + w * terms.priced_defects + penalty * terms.violation

    slope = slopes.objective - w * here.priced_defects - penalty * here.violation
    noise = jnp.abs(here.objective) + (evaluation.force + penalty) * evaluation.size
    noise *= 10 * jnp.finfo(dtype).eps * context.model.horizon**0.5

    def test(length: Array) -> tuple[Array, Array]:
        value = merit(terms(length))
        bound = merit(here) + _SUFFICIENT_DECREASE * length * jnp.minimum(slope, 0) + noise
        return jnp.isfinite(value) & (value <= bound), value

    candidates = limit * jnp.array(context.options.step_sizes, dtype)
    length, accepted, value = context.backend.first_accepted(test, candidates)
    return Search(jnp.where(accepted, length, 0), accepted, penalty, jnp.abs(slope) <= noise)
