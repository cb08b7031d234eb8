"""The settings of a training run, and the data that follows from them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...adapters import Settings
from ...problems import Instance, ProblemSpec

LEARNING_RATES = {"adam": 0.1, "robust-adam": 0.2, "sgd": 0.01}
MAX_STEPS = 1_000_000


@dataclass(frozen=True)
class Recipe:
    """An episode's loss is reinforcement learning; the loss of a single plan is imitation."""

    spec: ProblemSpec
    optimizer: str
    learning_rate: float
    steps: int
    protocol: str
    seed: int
    device: str

    def __post_init__(self) -> None:
        if not 0 < self.learning_rate < math.inf:
            raise ValueError(f"--learning-rate must be a positive number, not {self.learning_rate}")
        if not 1 <= self.steps <= MAX_STEPS:
            raise ValueError(f"--steps must be from 1 to {MAX_STEPS:,}, not {self.steps}")
        if self.optimizer == "robust-adam" and self.spec.closed_loop:
            raise ValueError(f"robust-adam is for imitation; {self.spec.name} takes adam or sgd")
        if self.seed < 0:
            raise ValueError(f"--seed must be 0 or more, not {self.seed}")

    @property
    def solver_settings(self) -> Settings:
        return Settings("paper" if self.protocol == "paper" else "converged")

    def stored(self) -> dict[str, Any]:
        """What a checkpoint must match to belong to this run."""
        names = ("optimizer", "learning_rate", "steps", "protocol", "seed", "device")
        return {name: getattr(self, name) for name in names} | self.spec.sizes

    @cached_property
    def instance(self) -> Instance:
        """The seed's own data: the demonstrations, or else the held-out starts."""
        return self.spec.sample(self.seed)

    def batch(self, step: int) -> Instance:
        """The training data of one step. An episode gets new starts on the same system."""
        if not self.spec.closed_loop:
            return self.instance
        seed = np.random.SeedSequence([self.seed, step]).generate_state(1, np.uint64)[0]
        drawn = self.spec.sample(int(seed))
        return self.instance.replace(
            x0=drawn.x0, per_instance=drawn.per_instance, guess=drawn.guess
        )


def recipe_for(
    spec: ProblemSpec,
    *,
    optimizer: str | None = None,
    learning_rate: float | None = None,
    steps: int | None = None,
    protocol: str | None = None,
    seed: int = 0,
    device: str = "cpu",
) -> Recipe:
    """Fill in the defaults. For imitation they are the paper's settings."""
    optimizer = optimizer or ("adam" if spec.closed_loop else "sgd")
    return Recipe(
        spec,
        optimizer,
        LEARNING_RATES[optimizer] if learning_rate is None else learning_rate,
        (100 if spec.closed_loop else 200) if steps is None else steps,
        protocol or ("converged" if spec.closed_loop else "paper"),
        seed,
        device,
    )
