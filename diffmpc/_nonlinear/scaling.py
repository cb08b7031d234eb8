"""Choosing the units.

A variable's unit is its magnitude. Where the start tells nothing of that, it is the least change
that matters to the cost, to a row or to another state. A change of a variable's unit changes all of
these alike, so the iterates stay the same.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linear.dense import diagonal, inverse
from .._problem.model import ABSENT, NodeModel
from .._problem.trajectory import Along, Node, Vector, at, finite_or_zero, stacked
from .context import Context
from .kkt import Evaluation, among_all_rows, hard_violations, split_rows
from .phase import Units
from .start import PUSH, pushed_inside

# Estimates that differ by more than this cannot both be right: one comes from a coupling or a
# magnitude that happens to vanish at the start. The value between them nearest to 1 is taken.
_DISAGREEMENT = 1e3
# A unit is at most this many times its variable's magnitude, or 1. A larger one could loosen the
# stopping test.
_LARGEST_EXCESS = 1e2
# The most links of a chain, such as of integrators, along which a unit is passed on.
_LINKS = 6
# Shares of the change that costs as much as a stage, and of the room between two bounds.
_COST_REACH = 0.3
_BOX_REACH = 0.25


def _reciprocal(values: Array) -> Array:
    return jnp.where(values > 0, 1 / values, 0)


def _positive_or(values: Array, otherwise: Array | float) -> Array:
    return jnp.where(values > 0, values, otherwise)


def survey(
    context: Context, point: Vector, evaluation: Evaluation, guessed: Array, pushed: Array
) -> Units:
    """The units at the start.

    `guessed` holds the magnitudes of the guess, and `pushed` marks the variables that had to be
    moved just inside a bound, where the cost may be singular.
    """
    terms = _cost_terms(context, point)
    trusted = jnp.where(pushed, 0, terms[0]), jnp.where(pushed, 0, terms[1])
    violations, magnitudes = _row_peaks(context, evaluation)
    variables, coupling = _of_variables(context, point, evaluation, guessed, trusted, violations)
    if context.model.bounded:
        terms = _cost_terms(context, pushed_inside(context, point, PUSH, variables)[0])
    slopes, curvatures = terms
    cost = _positive_or(jnp.max((slopes + curvatures * variables) * variables), 1)
    rows = jnp.maximum(finite_or_zero(evaluation.peaks.row_slopes @ variables), violations)
    rows = _positive_or(rows, _positive_or(magnitudes, 1))
    curvatures = _positive_or(curvatures, cost / variables / variables)
    return Units(variables, cost, split_rows(context, rows), curvatures, coupling)


def _of_variables(
    context: Context,
    point: Vector,
    evaluation: Evaluation,
    guessed: Array,
    cost_terms: tuple[Array, Array],
    violations: Array,
) -> tuple[Array, Array | None]:
    """The variables' units, and the coupling of implicit defects."""
    model, horizon, nx = context.model, context.model.horizon, context.model.state_dim
    slopes, curvatures = cost_terms
    links, coupling, undoing = _links(context, pushed_inside(context, point, PUSH)[0])
    defects = jnp.abs(evaluation.conditions.multipliers)
    drift, jump = (
        finite_or_zero(each if undoing is None else undoing @ each)
        for each in (defects.sum(0), defects.max(0))
    )
    functions = ~np.append(model.stage.is_bound, model.terminal.is_bound)
    row_slopes = finite_or_zero(evaluation.peaks.row_slopes * functions[:, None])
    room = _room(context, point)

    # A control that starts at zero must at least be able to close a defect.
    needed = jnp.minimum(_reciprocal(jnp.max(links * _reciprocal(jump)[:, None], axis=0)), room)
    needed = jnp.where((np.arange(model.width) >= nx) & (guessed == 0), finite_or_zero(needed), 0)

    def refine(number: Array, units: Array) -> Array:
        work = jnp.max((slopes + curvatures * units) * units)
        # With no better knowledge, the distance to the cost's own minimum sets the size.
        descent = jnp.max(slopes * _reciprocal(curvatures) * slopes)
        work = jnp.where(2 * number >= rounds - 1, _positive_or(work, descent), work)
        row_units = violations + row_slopes @ units
        estimates = jnp.stack(
            [
                _COST_REACH * jnp.sqrt(work * _reciprocal(curvatures)),
                _reciprocal(horizon * jnp.max(links * _reciprocal(units[:nx])[:, None], axis=0)),
                _reciprocal(jnp.max(row_slopes * _reciprocal(row_units)[:, None], 0, initial=0)),
                model.padded(horizon * links @ units + drift),
            ]
        )
        estimates = jnp.minimum(finite_or_zero(estimates), room)
        high = jnp.maximum(estimates.max(0), needed)
        low = _positive_or(guessed, _reciprocal(_reciprocal(estimates).max(0)))
        chosen = jnp.where(
            high > _DISAGREEMENT * low, jnp.clip(1, low, high), jnp.maximum(low, needed)
        )
        units = jnp.where(high > _DISAGREEMENT * units, jnp.maximum(units, chosen), units)
        return _positive_or(jnp.asarray(model.scales), units)

    rounds = min(model.width, _LINKS)
    units = refine(jnp.int32(0), _positive_or(jnp.asarray(model.scales), guessed))
    units = jax.lax.cond(
        jnp.all((units == guessed) & (units > 0)),
        lambda: units,
        lambda: jax.lax.fori_loop(1, rounds, refine, units),
    )
    # A bound far beyond every other size stands for none.
    units = jnp.maximum(units, jnp.where(room < _DISAGREEMENT * units, _BOX_REACH * room, 0))
    units = _positive_or(units, jnp.where(room < _DISAGREEMENT, _positive_or(room, 1), 1))
    # A state is at least as large as what one stage adds to it.
    units = jnp.maximum(units, jnp.minimum(model.padded(links @ units), room))
    return _positive_or(jnp.asarray(model.scales), units), coupling


def revised(context: Context, units: Units, magnitudes: Array, row_slopes: Array) -> Units:
    """The units, raised to an iterate's magnitudes, or lowered if those show them to be absurd."""
    magnitudes, row_slopes = finite_or_zero((magnitudes, row_slopes))
    ceiling = jnp.where(magnitudes > 0, _LARGEST_EXCESS * jnp.maximum(magnitudes, 1), jnp.inf)
    variables = jnp.clip(units.variables, magnitudes, ceiling)
    variables = _positive_or(jnp.asarray(context.model.scales), variables)
    before, after = row_slopes @ units.variables, row_slopes @ variables
    rows = jnp.concatenate(units.rows) * jnp.where(after < before, after / before, 1)
    return units._replace(variables=variables, rows=split_rows(context, jnp.maximum(rows, after)))


def of_matrices(context: Context, blocks: Along) -> tuple[Array, Array]:
    """The curvatures and the stiffness of the variables, from constant matrices alone.

    A variable is as stiff as the cost makes it, or as the states that it moves.
    """
    model = context.model

    def diagonals(functions: NodeModel, t: Array, hessian: Array) -> tuple[object, ...]:
        return (), model.padded(jnp.abs(diagonal(hessian))), ()

    stiffness = curvatures = context.reduce_nodes(diagonals, blocks.part("hessian"))[1]
    gains = blocks.stages.jacobian[0] ** 2

    def spread(_: Array, stiffness: Array) -> Array:
        return jnp.maximum(stiffness, jnp.max(gains * stiffness[: model.state_dim, None], 0))

    # Native code keeps the loop, and so shares its result among the instances.
    stiffness = jax.lax.fori_loop(0, 2, spread, stiffness, unroll=True)
    stiffness = _positive_or(stiffness, _positive_or(_reciprocal(_reciprocal(stiffness).max()), 1))
    return _positive_or(curvatures, stiffness), stiffness


def of_stiffness(context: Context, evaluation: Evaluation, stiffness: Array) -> Units:
    magnitudes, peaks = evaluation.peaks.magnitudes, evaluation.peaks
    cost = jnp.max(jnp.maximum(peaks.forces, peaks.curvatures * magnitudes) * magnitudes)
    variables = jnp.maximum(magnitudes, jnp.sqrt(cost / stiffness))
    variables = _positive_or(jnp.asarray(context.model.scales), variables)
    return Units(variables, cost, split_rows(context, stiffness[:0]), stiffness, None)


def _cost_terms(context: Context, point: Vector) -> tuple[Array, Array]:
    """The mean magnitudes of the cost's slope and curvature in each variable."""
    model = context.model

    def visit(functions: NodeModel, t: Array, node: Node) -> tuple[object, ...]:
        gradient = jax.grad(lambda z: functions.cost(context.theta, at(node, z), t))
        z = stacked(node)
        terms = gradient(z), diagonal(context.backend.jacobian(gradient, z))
        chosen = ~functions.is_first(t) | np.append(model.free, np.ones(len(node.u), bool))
        return tuple(model.padded(jnp.where(chosen, jnp.abs(term), 0)) for term in terms), (), ()

    slopes, curvatures = finite_or_zero(context.reduce_nodes(visit, point.nodes())[0])
    return slopes / (model.horizon + 1), curvatures / (model.horizon + 1)


def _links(context: Context, point: Vector) -> tuple[Array, Array | None, Array | None]:
    """How much each variable moves each other state, at the first, a middle and the last stage.

    For implicit dynamics, also the defect's Jacobian in x_next and its inverse, as magnitudes.
    """
    model = context.model
    width, implicit = model.width, model.stage.implicit

    def visit(t: Array, node: Node) -> tuple[Array, Array | None, Array | None]:
        variables = jnp.concatenate([stacked(node), node.x_next]) if implicit else stacked(node)
        jacobian = context.backend.jacobian(
            lambda v: model.stage.defect(context.theta, at(node, v), t), variables
        )
        if not implicit:
            return jacobian, None, None
        undoing = inverse(jacobian[:, width:])
        return undoing @ jacobian[:, :width], jacobian[:, width:], undoing

    times = np.arange(3, dtype=np.int32) * (model.horizon - 1) // 2
    nodes = jax.tree.map(
        lambda rows: jnp.concatenate([rows[t : t + 1] for t in times.tolist()]),
        point.nodes().stages,
    )
    found = context.backend.map(visit, jnp.asarray(times), nodes)
    found = jax.tree.map(lambda each: jnp.abs(finite_or_zero(each)).max(0), found)
    return jnp.where(np.eye(model.state_dim, width, dtype=bool), 0, found[0]), found[1], found[2]


def _room(context: Context, point: Vector) -> Array:
    """The least distance between each variable's bounds. Equal bounds tell nothing."""
    model = context.model

    def visit(functions: NodeModel, t: Array, node: Node) -> tuple[object, ...]:
        lower, upper = functions.box(context.theta, node, t)
        return (), model.padded(_reciprocal(upper - lower)), ()

    if not model.bounded:
        return jnp.full(model.width, jnp.inf, model.dtype)
    return 1 / context.reduce_nodes(visit, point.nodes())[1]


def _row_peaks(context: Context, evaluation: Evaluation) -> tuple[Array, Array]:
    """The largest violation and the largest magnitude of each row."""
    model, rows = context.model, evaluation.conditions.duals

    def visit(functions: NodeModel, t: Array, rows: Array) -> tuple[object, ...]:
        peaks = hard_violations(functions, rows), jnp.where(rows > ABSENT, jnp.abs(rows), 0)
        return (), tuple(among_all_rows(context, functions, peak) for peak in peaks), ()

    if not model.constrained:
        return rows.terminal, rows.terminal
    return finite_or_zero(context.reduce_nodes(visit, rows)[1])
