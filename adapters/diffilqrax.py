"""diffilqrax: iLQR with implicit gradients, in JAX."""

from typing import Any

from . import Adapter, Budget, Model, Package, Plan, Solver


def build(model: Model, budget: Budget) -> Solver:
    import jax
    import jax.numpy as jnp
    from diffilqrax import diff_ilqr, diff_lqr, ilqr, typs

    nx, one_step = model.state_dim, model.one_step_suffices
    system = typs.System(
        cost=lambda t, x, u, params: model.stage_cost(x, u, t, params),
        costf=model.terminal_cost,
        dynamics=lambda t, x, u, params: model.dynamics(x, u, t, params),
        dims=typs.ModelDims(nx, model.control_dim, model.horizon, dt=1.0),
    )
    chosen = {
        "max_iter": budget.iterations,
        "kkt_tol": budget.tolerance,
        "alpha_init": budget.options["alpha_init"],
        "use_linesearch": budget.options["use_linesearch"],
    }

    def solve_linear(x0: Any, params: Any, guess: Any) -> Plan:
        origin = jnp.zeros((model.horizon + 1, nx)), jnp.zeros(guess.shape)
        matrices = ilqr.approx_lqr_offset(system, *origin, typs.iLQRParams(x0, params))
        plan = diff_lqr.dlqr(system.dims, typs.LQRParams(x0, matrices), None)
        return Plan(plan[:, :nx], plan[:-1, nx:], jnp.isfinite(plan).all(), iterations=1)

    def solve(x0: Any, params: Any, guess: Any) -> Plan:
        problem = typs.iLQRParams(x0, params)
        constant = jax.lax.stop_gradient((problem, guess))
        point, _, _, converged, iterations = ilqr.ilqr_solver(
            system, *constant, return_info=True, **chosen
        )
        plan = diff_ilqr.implicit_dilqr(system, problem, point)
        return Plan(plan[:, :nx], plan[:-1, nx:], converged, iterations)

    if one_step:
        settings = {"method": "dlqr", "max_iterations": 1, "warm_start": False}
        return Solver(solve_linear, settings, shares_factorisation=not model.per_instance)
    return Solver(
        solve, {"method": "dilqr", **chosen}, one_at_a_time=budget.options["batching"] == "map"
    )


ADAPTER = Adapter(
    name="diffilqrax",
    description="diffilqrax's LQR on linear-quadratic problems, and its iLQR on the rest",
    framework="jax",
    build=build,
    supports=["nonlinear_dynamics", "nonquadratic_cost"],
    devices=["cpu", "gpu"],
    requires=[Package("diffilqrax", "run `mpcbench install diffilqrax`")],
    options={"alpha_init": 2.0, "use_linesearch": True, "batching": "vmap"},
)
