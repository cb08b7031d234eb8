"""The Schur complement of a block-convex subproblem, solved by PCG with no loop over time.

For the constraint matrix C and convex blocks G, the multipliers solve S v = b with S = C G⁻¹ C',
which is positive definite and block tridiagonal. Scaling it by the Cholesky factors of its diagonal
blocks gives I + O. The symmetric stair preconditioner is then I - O, so one banded product serves
both.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ._backend import Backend
from ._dense import inverse_cholesky
from ._trajectory import append, prepend

# Every solve improves on its start by this factor, or a loose tolerance would stall the SQP loop.
_LEAST_GAIN = 1e-2


class Schur(NamedTuple):
    """One block for each node; the terminal Jacobian is zero."""

    jacobians: Array
    inverses: Array  # of G
    whitening: Array
    unwhitening: Array  # the inverse of whitening.T
    bands: Array  # the blocks of O left and right of the diagonal, side by side


def _previous(rows: Array) -> Array:
    return prepend(jnp.zeros(rows.shape[1:], rows.dtype), rows[:-1])


def _following(rows: Array) -> Array:
    return append(rows[1:], jnp.zeros(rows.shape[1:], rows.dtype))


def build(backend: Backend, jacobians: Array, inverses: Array) -> Schur:
    nx = jacobians.shape[1]

    def propagate(jacobian: Array, inverse: Array) -> tuple[Array, Array]:
        product = jacobian @ inverse
        return product @ jacobian.T, -product[:, :nx]

    def whiten(incoming: Array, inverse: Array) -> tuple[Array, Array]:
        block = incoming + inverse[:nx, :nx]
        whitening = inverse_cholesky(block)
        return whitening, whitening @ block

    outgoing, below = backend.map(propagate, jacobians, inverses)
    whitening, unwhitening = backend.map(whiten, _previous(outgoing), inverses)
    below = backend.map(lambda a, b, c: a @ b @ c.T, _following(whitening), below, whitening)
    bands = backend.map(
        lambda left, right: jnp.concatenate([left, right.T], axis=1), _previous(below), below
    )
    return Schur(jacobians, inverses, whitening, unwhitening, bands)


def _off_diagonal(backend: Backend, schur: Schur, rows: Array) -> Array:
    def product(band: Array, before: Array, after: Array) -> Array:
        return band @ jnp.concatenate([before, after])

    padded = jnp.pad(rows, ((1, 1), (0, 0)))
    return backend.map(product, schur.bands, padded[:-2], padded[2:])


class _State(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    energy: Array  # the residual's squared norm under the preconditioner
    iterations: Array


def _conjugate_gradients(
    backend: Backend,
    schur: Schur,
    rhs: Array,
    start: Array | None,
    offset: Array | None,
    tolerance: float,
    max_iterations: int,
) -> tuple[Array, Array]:
    def multiply(rows: Array) -> Array:
        return rows + _off_diagonal(backend, schur, rows)

    def precondition(rows: Array) -> tuple[Array, Array]:
        result = rows - _off_diagonal(backend, schur, rows)
        return result, jnp.sum(rows * result)

    def iterate(state: _State) -> _State:
        image = multiply(state.direction)
        length = state.energy / jnp.sum(state.direction * image)
        residual = state.residual - length * image
        preconditioned, energy = precondition(residual)
        direction = preconditioned + energy / state.energy * state.direction
        solution = state.solution + length * state.direction
        return _State(solution, residual, direction, energy, state.iterations + 1)

    solution, residual, cold_rhs = jnp.zeros_like(rhs), rhs, rhs
    if start is not None:
        # The best multiple of the guess is never worse than zero, whatever its scale.
        image = multiply(start)
        length = jnp.sum(start * rhs) / jnp.sum(start * image)
        solution = jnp.where(jnp.isfinite(length), length * start, 0)
        residual = jnp.where(jnp.isfinite(length), rhs - length * image, rhs)
    if offset is not None:
        cold_rhs = rhs + multiply(offset)
    direction, energy = precondition(residual)
    # Accuracy is measured against a cold start, so that a warm one saves iterations.
    reference = jnp.maximum(energy, precondition(cold_rhs)[1])
    target = jnp.minimum(tolerance**2 * reference, _LEAST_GAIN**2 * energy)
    state = jax.lax.while_loop(
        lambda state: (state.energy > target) & (state.iterations < max_iterations),
        iterate,
        _State(solution, residual, direction, energy, jnp.int32(0)),
    )
    return state.solution, state.iterations


def solve(
    backend: Backend,
    schur: Schur,
    forces: Array,
    defects: Array,
    start: Array | None,
    offset: Array | None,
    tolerance: float,
    max_iterations: int,
) -> tuple[Array, Array, Array]:
    """The z and v with G z + C'v = forces and C z + defects = 0, and the iterations taken."""
    nx = defects.shape[1]

    def unconstrained(jacobian: Array, inverse: Array, force: Array) -> tuple[Array, Array]:
        z = inverse @ force
        return jacobian @ z, z[:nx]

    def recover(jacobian: Array, inverse: Array, force: Array, here: Array, after: Array) -> Array:
        pull = jnp.concatenate([here, jnp.zeros(len(force) - nx, force.dtype)])
        return inverse @ (force + pull - after @ jacobian)

    def whitened(multipliers: Array | None) -> Array | None:
        if multipliers is None:
            return None
        return backend.map(jnp.matmul, schur.unwhitening, multipliers)

    reached, states = backend.map(unconstrained, schur.jacobians, schur.inverses, forces)
    rhs = backend.map(jnp.matmul, schur.whitening, _previous(reached) - states + defects)
    solution, iterations = _conjugate_gradients(
        backend, schur, rhs, whitened(start), whitened(offset), tolerance, max_iterations
    )
    multipliers = backend.map(jnp.matmul, solution, schur.whitening)
    z = backend.map(
        recover, schur.jacobians, schur.inverses, forces, multipliers, _following(multipliers)
    )
    return z, multipliers, iterations
