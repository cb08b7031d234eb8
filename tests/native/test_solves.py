"""Whole solves and their derivatives: the fused program against plain JAX."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmpc
from diffmpc import _native


def swing(x, u, t, p):
    return jnp.stack([x[1], u[0] - p["gravity"] * jnp.sin(x[0])])


def problem(**fields):
    return diffmpc.Problem(
        stage_cost=lambda x, u, t, p: p["weight"] * (x @ x) + u @ u,
        horizon=7,
        control_dim=1,
        **fields,
    )


LINEAR = problem(dynamics=diffmpc.euler(lambda x, u, t, p: jnp.stack([x[1], u[0] - x[0]]), 0.2))
PENDULUM = problem(dynamics=diffmpc.euler(swing, 0.2))
BOUNDED_IMPLICIT = problem(
    implicit_dynamics=diffmpc.trapezoidal(swing, 0.2), control_bounds=(-0.4, 0.4)
)


def loss_and_gradient(problem, starts, **options):
    def loss(x0, params):
        solution = diffmpc.solve(problem, x0, params, options=diffmpc.Options(**options))
        return solution.controls[0, 0] + solution.states[-1, 1], solution.status

    params = {"gravity": starts.dtype.type(2), "weight": starts.dtype.type(3)}
    function = jax.vmap(jax.value_and_grad(loss, (0, 1), has_aux=True), (0, None))
    lowered = jax.jit(function).lower(starts, params)
    return lowered.compile({"xla_backend_optimization_level": 0})(starts, params)


@pytest.mark.parametrize(
    ("problem", "batch", "dtype", "linear_solver"),
    [
        (PENDULUM, 19, np.float32, "riccati"),
        (BOUNDED_IMPLICIT, 11, np.float64, "riccati"),
        (LINEAR, 3, np.float64, "pcg"),
    ],
    ids=["nonlinear", "implicit and bounded", "pcg"],
)
def test_fused_solve_matches_plain_jax(caplog, problem, batch, dtype, linear_solver):
    starts = np.random.default_rng(0).normal(size=(batch, 2)).astype(dtype)
    starts[1, 0] = np.nan  # its neighbours in the same vector must not notice
    with caplog.at_level(logging.INFO, "diffmpc"):
        fused = loss_and_gradient(problem, starts, linear_solver=linear_solver)
    assert not caplog.records
    plain = loss_and_gradient(problem, starts, linear_solver=linear_solver, native=False)
    (_, status), _ = fused
    assert np.flatnonzero(status != diffmpc.Status.SUCCESS.value).tolist() == [1]
    tolerance = 1e-7 if dtype == np.float64 else 2e-3
    for got, want in zip(jax.tree.leaves(fused), jax.tree.leaves(plain), strict=True):
        assert got.dtype == want.dtype
        np.testing.assert_allclose(got, want, tolerance, tolerance)


def test_an_unsupported_model_still_gets_the_riccati_kernel(caplog):
    def dynamics(x, u, t, p):
        return jnp.linalg.solve(jnp.array([[1.0, -0.2], [0.2, 1.0]]), x + u)

    def controls(x0, native):
        options = diffmpc.Options(native=native)
        return diffmpc.solve(
            problem(dynamics=dynamics), x0, {"weight": 3.0}, None, options
        ).controls

    x0 = np.array([1.0, -2.0])
    with caplog.at_level(logging.INFO, "diffmpc"):
        lowered = jax.jit(controls, static_argnums=1).lower(x0, True)
    assert "primitive" in caplog.text
    assert _native.runtime.TARGET in lowered.as_text()
    np.testing.assert_allclose(lowered.compile()(x0), controls(x0, False), 1e-10)
