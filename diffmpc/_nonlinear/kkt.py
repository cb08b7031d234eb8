"""The KKT conditions at a point, and how far they are from holding.

Each error is relative to the terms of its own condition, so it is the same in any units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linear.dense import diagonal
from .._problem.model import NodeModel
from .._problem.trajectory import Along, Node, Vector, at, largest, prepend, stacked
from .context import Context
from .phase import Phase


class Peaks(NamedTuple):
    """The largest values over the nodes, for each entry of (x, u)."""

    curvatures: Array  # of the cost
    forces: Array  # the terms of the stationarity condition
    highest: Array
    negated_lowest: Array
    row_slopes: Array  # for each row of a stage, and then of the terminal node

    @property
    def magnitudes(self) -> Array:
        return jnp.maximum(self.highest, self.negated_lowest)


class Evaluation(NamedTuple):
    conditions: Vector  # the Lagrangian's gradient in every unknown
    cost: Array
    peaks: Peaks
    imbalance: Array  # the largest error of stationarity, for each entry of (x, u)
    defects: Array  # the largest of each state's


class Yardsticks(NamedTuple):
    """What the errors are relative to."""

    sizes: Array  # of the variables
    forces: Array
    work: Array  # the largest product of the two
    rows: Along
    pulls: Along  # the share of a force that a unit of each row's dual supplies


class Errors(NamedTuple):
    residual: Array  # the largest of all
    violation: Array  # of the dynamics and the rows
    complementarity: Array
    coarse: Array  # of stationarity and the dynamics in units, which is fairer far from a solution
    infeasibility: Array  # the sum of all defects and violations in units, in any phase


def among_all_rows(context: Context, functions: NodeModel, values: Array) -> Array:
    """A node's rows in their place among a stage's and then the terminal node's."""
    model = context.model
    padding = (model.stage.row_count, 0) if functions.is_terminal else (0, model.terminal.row_count)
    return jnp.pad(values, [padding] + [(0, 0)] * (values.ndim - 1))


def split_rows(context: Context, values: Array) -> Along:
    count = context.model.stage.row_count
    return Along(values[:count], values[count:])


@jax.jit
def evaluate(
    context: Context, point: Vector, cost_weight: Array | float | None = None
) -> Evaluation:
    model, theta = context.model, context.theta
    weight = 1.0 if cost_weight is None else cost_weight

    def visit(functions: NodeModel, t: Array, node: Node) -> tuple[object, ...]:
        z = stacked(node)
        cost_gradient = jax.grad(lambda z: weight * functions.cost(theta, at(node, z), t))
        gradient = jax.grad(functions.lagrangian, argnums=1)(theta, node, t, weight)
        slope = cost_gradient(z)
        forces = jnp.maximum(jnp.abs(slope), jnp.abs(stacked(gradient) - slope))
        row_slopes = jnp.zeros((0, len(z)), z.dtype)
        if functions.row_count:
            row_slopes = context.backend.jacobian(
                lambda z: functions.rows(theta, at(node, z), t), z
            )
            forces = jnp.maximum(forces, jnp.abs(node.dual @ row_slopes))
        nothing = jnp.full(model.width - len(z), -jnp.inf, z.dtype)
        peaks = Peaks(
            model.padded(jnp.abs(diagonal(context.backend.jacobian(cost_gradient, z)))),
            model.padded(forces),
            jnp.concatenate([z, nothing]),
            jnp.concatenate([-z, nothing]),
            among_all_rows(context, functions, model.padded(jnp.abs(row_slopes))),
        )
        if not model.stage.implicit:
            gradient = gradient._replace(x=gradient.x - node.multiplier)
        defect = jnp.zeros_like(node.x) if functions.is_terminal else gradient.multiplier_next
        errors = model.padded(jnp.abs(stacked(gradient))), jnp.abs(defect)
        return functions.objective(theta, node, t), (peaks, *errors), gradient

    cost, (peaks, imbalance, worst), gradients = context.reduce_nodes(visit, point.nodes())
    states = gradients.part("x").joined()
    if model.stage.implicit:
        states += prepend(-point.multipliers[0], gradients.stages.x_next)
    first_defect = model.given(context.x0 - point.states[0], 0)
    defects = prepend(first_defect, gradients.stages.multiplier_next)
    conditions = Vector(states, gradients.stages.u, defects, gradients.part("dual"))
    if model.stage.implicit:
        imbalance = conditions.magnitudes()
    else:  # The first state is exact, but for an inexact solve of constant matrices.
        worst = jnp.maximum(worst, jnp.abs(first_defect))
    return Evaluation(conditions, cost, peaks, imbalance, worst)


def yardsticks(
    context: Context, peaks: Peaks, phase: Phase, least: Array | float = 0
) -> Yardsticks:
    """`least` is a lower limit on every variable's unit."""
    units, tiny = phase.units, jnp.finfo(context.model.dtype).tiny
    # A variable is as large as its range, so that an offset loosens nothing, down to the share of
    # its magnitude that rounding resolves. One that is zero throughout keeps a share of its unit.
    share = min(max(100 * context.epsilon / context.tolerance, 1e-4), 1.0)
    idle_share = share * context.by_precision(double=1, single=0.1)
    sizes = jnp.maximum(peaks.highest + peaks.negated_lowest, share * peaks.magnitudes)
    sizes = jnp.maximum(sizes, idle_share * jnp.maximum(units.variables, least))
    # Each variable is judged by its own forces, so that a heavy weight cannot hide a light one's
    # error, down to where rounding in the heavy terms takes over.
    forces = jnp.maximum(peaks.forces, peaks.curvatures * sizes)
    work = jnp.maximum(jnp.max(forces * sizes), idle_share**2 * units.cost)
    lightest = max(context.by_precision(double=1e-3, single=1e-2), idle_share)
    forces = jnp.maximum(forces, lightest * work / jnp.maximum(units.variables, tiny) + tiny)
    rows = jnp.maximum(peaks.row_slopes @ sizes, idle_share * jnp.concatenate(units.rows))
    pulls = jnp.max(peaks.row_slopes / forces, axis=1)
    return Yardsticks(sizes, forces, work, split_rows(context, rows), split_rows(context, pulls))


def measure(
    context: Context, point: Vector, evaluation: Evaluation, phase: Phase, least: Array | float = 0
) -> Errors:
    model, units, conditions = context.model, phase.units, evaluation.conditions
    scale = yardsticks(context, evaluation.peaks, phase, least)
    imbalance, defects = evaluation.imbalance, evaluation.defects
    tiny = jnp.finfo(model.dtype).tiny
    violation = jnp.max(defects / (units.of_defects(scale.sizes, model.state_dim) + tiny))
    defect_units = units.of_defects(units.variables, model.state_dim)
    coarse = jnp.max(imbalance * units.variables) / jnp.maximum(scale.work, units.cost)
    coarse = jnp.maximum(coarse, jnp.max(defects / defect_units))
    totals = jnp.abs(conditions.multipliers[int(model.stage.implicit) :]).sum(0)
    infeasibility = jnp.sum(totals / defect_units)

    complementarity = jnp.zeros_like(violation)
    if model.constrained:
        total, (worst, complementarity), _ = _row_errors(context, point, conditions, phase, scale)
        violation, infeasibility = jnp.maximum(violation, worst), infeasibility + total
    residual = jnp.maximum(
        jnp.max(imbalance / scale.forces), jnp.maximum(violation, complementarity)
    )
    # XLA's maximum may drop a NaN; a sum never does, and nor does native code's maximum.
    leaves = (imbalance, defects) if context.backend.loops else conditions[:3]
    checksum = evaluation.cost + sum(jnp.sum(leaf) for leaf in leaves)
    if model.constrained:
        checksum += infeasibility
    residual = jnp.where(jnp.isfinite(checksum), residual, jnp.nan)
    return Errors(residual, violation, complementarity, coarse, infeasibility)


def hard_violations(functions: NodeModel, rows: Array) -> Array:
    excess = jnp.where(functions.equality, jnp.abs(rows), jnp.where(rows < 0, 0, rows))
    return jnp.where(functions.soft, 0, excess)


def _row_errors(
    context: Context, point: Vector, conditions: Vector, phase: Phase, scale: Yardsticks
) -> tuple[Array, tuple[Array, Array], Along]:
    smoothing = context.options.smoothing

    def visit(functions: NodeModel, t: Array, rows: Array, dual: Array) -> tuple[object, ...]:
        size, pull = functions.pick(scale.rows), functions.pick(scale.pulls)
        present = phase.present(functions, rows)
        total = jnp.sum(hard_violations(functions, rows) * (1 / functions.pick(phase.units.rows)))
        allowed = functions.violation(dual) + phase.restoration_compliance(functions, t) * dual
        if functions.priced.any():
            # The violation is the difference of the dual and the price, and as precise as they are.
            rounding = 100 * context.epsilon / context.tolerance * functions.compliance * dual
            size += jnp.where(functions.soft, rounding, 0)
        excess = (rows - allowed) * (1 / size)
        gap = jnp.maximum(jnp.minimum(-excess, dual * pull), -dual * pull)
        # The barrier on a priced violation keeps it above what the dual alone implies.
        gap = jnp.where(functions.priced, jnp.maximum(gap, excess), gap)
        if smoothing:
            off_centre = pull * (excess * dual + smoothing / size) / (pull * dual + jnp.abs(excess))
            gap = jnp.where(phase.restoring | ~present, gap, jnp.abs(off_centre))
        gap = jnp.where(functions.equality | (functions.soft & phase.restoring), 0, gap)
        violation = jnp.where(functions.equality | (present & (excess > 0)), excess, 0)
        return total, (largest(violation), largest(jnp.maximum(gap, 0))), ()

    return context.reduce_nodes(visit, conditions.duals, point.duals)
