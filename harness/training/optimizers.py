"""The update rules."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .objective import Arrays
from .recipe import Recipe


class Optimizer:
    """Holds the learned parameters, and the state that a checkpoint needs to go on from them.

    "sgd" is the paper's plain gradient descent. Adam moves positive cost weights in log space,
    which keeps them positive, at a rate that falls to zero along a cosine.
    """

    def __init__(self, recipe: Recipe) -> None:
        start = recipe.instance
        self.values: Arrays = dict(start.learned)
        if recipe.optimizer == "sgd":
            self._rule, self._logarithmic = optax.sgd(recipe.learning_rate), set()
        else:
            rate = optax.cosine_decay_schedule(recipe.learning_rate, recipe.steps)
            # A short memory, because gradients shrink by orders of magnitude on the way.
            self._rule = optax.adam(rate, b1=0.7, b2=0.9)
            self._logarithmic = {
                name
                for name, value in start.learned.items()
                if start.groups[name] == "cost" and (value > 0).all()
            }
        self._state = self._rule.init(self.values)
        self._compiled = (
            jax.jit(self._updated).lower(self.values, self._state, self.values).compile()
        )

    def update(self, gradient: Arrays) -> None:
        values, self._state = self._compiled(self.values, self._state, gradient)
        self.values = {name: np.asarray(value) for name, value in values.items()}

    def state(self) -> dict[str, Any]:
        return {str(i): np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(self._state))}

    def restore(self, values: Arrays, state: dict[str, Any]) -> None:
        fresh = self.state()
        if _shapes(values) != _shapes(self.values) or _shapes(state) != _shapes(fresh):
            raise ValueError("its arrays do not fit this problem and optimiser")
        leaves = [jnp.asarray(state[key], like.dtype) for key, like in fresh.items()]
        self.values, self._state = (
            values,
            jax.tree.unflatten(jax.tree.structure(self._state), leaves),
        )

    def _updated(self, values: Any, state: Any, gradient: Any) -> tuple[Any, Any]:
        logarithmic = self._logarithmic
        gradient = {k: g * values[k] if k in logarithmic else g for k, g in gradient.items()}
        changes: Any
        changes, state = self._rule.update(gradient, state)
        return {
            name: value * jnp.exp(changes[name]) if name in logarithmic else value + changes[name]
            for name, value in values.items()
        }, state


def _shapes(arrays: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    return {name: np.shape(array) for name, array in arrays.items()}
