"""Reinforcement learning: tune a short-sighted MPC's cost weights on the closed-loop cost."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

import diffmpc


def pendulum(x: Array, u: Array, t: Array, params: object) -> Array:
    angle, rate = x  # zero is upright
    return jnp.array([rate, jnp.sin(angle) + u[0]])


step = diffmpc.euler(pendulum, dt=0.1)
problem = diffmpc.Problem(
    dynamics=step,
    stage_cost=lambda x, u, t, log_weights: x @ (jnp.exp(log_weights) * x) + u @ u,
    horizon=5,
    control_dim=1,
)


def episode_cost(log_weights: Array, x0: Array) -> Array:
    def control_step(x: Array, t: Array) -> tuple[Array, Array]:
        u = diffmpc.solve(problem, x, log_weights).controls[0]
        return step(x, u, t, None), x @ x + 0.1 * u @ u

    _, costs = jax.lax.scan(control_step, x0, jnp.arange(30))
    return costs.sum()


@jax.jit
@jax.value_and_grad
def mean_cost(log_weights: Array, starts: Array) -> Array:
    return jax.vmap(episode_cost, in_axes=(None, 0))(log_weights, starts).mean()


def draw_starts(seed: int) -> Array:
    return jax.random.uniform(jax.random.key(seed), (16, 2), minval=-1, maxval=1)


log_weights = jnp.zeros(2)
optimizer = optax.adam(0.2)
state = optimizer.init(log_weights)
held_out = draw_starts(0)

before, _ = mean_cost(log_weights, held_out)
for seed in range(1, 41):
    _, gradient = mean_cost(log_weights, draw_starts(seed))
    update, state = optimizer.update(gradient, state)
    log_weights = log_weights + update
after, _ = mean_cost(log_weights, held_out)

print(f"learned weights: {jnp.exp(log_weights)}")
print(f"held-out loss: {before:.4g} -> {after:.4g}")
