"""Train a `torch.nn` network that reads a sensor and sets the goal of an MPC layer."""

import jax.numpy as jnp
import torch

import diffmpc
from diffmpc.torch import MPCLayer, PerInstance

# A cart that is driven toward p["goal"]. The problem's functions are JAX, for one instance.
problem = diffmpc.Problem(
    dynamics=lambda x, u, t, p: x + 0.2 * jnp.array([x[1], u[0]]),
    stage_cost=lambda x, u, t, p: (x[0] - p["goal"]) ** 2 + p["effort"] * u @ u,
    horizon=15,
    control_dim=1,
)
mpc = MPCLayer(problem)


class Policy(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.perception = torch.nn.Sequential(
            torch.nn.Linear(3, 32), torch.nn.Tanh(), torch.nn.Linear(32, 1)
        )
        self.log_effort = torch.nn.Parameter(torch.tensor(-1.0))

    def forward(self, x0: torch.Tensor, sensor: torch.Tensor) -> torch.Tensor:
        goal = self.perception(sensor).squeeze(1)
        return mpc(x0, {"goal": PerInstance(goal), "effort": self.log_effort.exp()}).controls


def demonstrations(count: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """An expert who knows the goal, which the policy sees only through the sensor."""
    x0, goal = torch.randn(count, 2), 2 * torch.rand(count) - 1
    sensor = torch.stack([goal.sin(), goal.cos(), goal**3], dim=1)
    return x0, sensor, mpc(x0, {"goal": PerInstance(goal), "effort": 0.1}).controls


def imitation_loss(x0: torch.Tensor, sensor: torch.Tensor, expert: torch.Tensor) -> torch.Tensor:
    return torch.nn.functional.mse_loss(policy(x0, sensor), expert)


torch.manual_seed(0)
policy = Policy()
optimizer = torch.optim.Adam(policy.parameters(), lr=0.03)
held_out = demonstrations(32)

before = imitation_loss(*held_out).item()
for _ in range(200):
    optimizer.zero_grad()
    imitation_loss(*demonstrations(32)).backward()
    optimizer.step()
after = imitation_loss(*held_out).item()

print(f"learned effort weight: {policy.log_effort.exp().item():.3f} (the expert's is 0.1)")
print(f"held-out loss: {before:.4g} -> {after:.4g}")
