"""Imitation: train a neural dynamics model through the solver, from an expert's controls alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array

import diffmpc


def plan(force: eqx.nn.MLP | None, x0: Array) -> Array:
    """The controls for a mass on a spring, whose force is the network's or else the true one."""

    def spring(x: Array, u: Array, t: Array, params: None) -> Array:
        pull = -x[0] - x[0] ** 3 if force is None else force(x)
        return jnp.array([x[1], pull + u[0]])

    # The solver differentiates in what its functions close over, so the network needs no `params`.
    problem = diffmpc.Problem(
        dynamics=diffmpc.euler(spring, dt=0.1),
        stage_cost=lambda x, u, t, params: x @ x + 0.1 * u @ u,
        horizon=10,
        control_dim=1,
    )
    return diffmpc.solve(problem, x0, None).controls


def plan_batch(force: eqx.nn.MLP | None, starts: Array) -> Array:
    return jax.vmap(lambda x0: plan(force, x0))(starts)


@eqx.filter_jit
@eqx.filter_value_and_grad
def imitation_loss(force: eqx.nn.MLP, starts: Array, expert: Array) -> Array:
    return jnp.mean((plan_batch(force, starts) - expert) ** 2)


training, held_out = jax.random.uniform(jax.random.key(0), (2, 32, 2), minval=-1, maxval=1)
demonstrate = jax.jit(lambda starts: plan_batch(None, starts))
demonstrations = demonstrate(training)

network = eqx.nn.MLP(2, "scalar", 16, depth=1, activation=jnp.tanh, key=jax.random.key(1))
optimizer = optax.adam(0.03)
state = optimizer.init(eqx.filter(network, eqx.is_array))

before, _ = imitation_loss(network, held_out, demonstrate(held_out))
for _ in range(100):
    _, gradient = imitation_loss(network, training, demonstrations)
    update, state = jax.jit(optimizer.update)(gradient, state)
    network = eqx.apply_updates(network, update)
after, _ = imitation_loss(network, held_out, demonstrate(held_out))

print(f"held-out loss: {before:.4g} -> {after:.4g}")
