"""An episode of a QP whose matrices are shared and constant, at the cost of a few solves.

Its solution is affine in x0. So the solutions from the unit vectors and from zero give all others,
as their combination with the weights (x0, 1 − Σx0).
"""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from .cache import Arrays
from .linear import LinearSolver


def _weights(x: np.ndarray) -> np.ndarray:
    return np.concatenate([x, 1 - x.sum(axis=-1, keepdims=True)], axis=-1)


class FeedbackEpisode:
    def __init__(self, solver: LinearSolver) -> None:
        self._solver, self._spec, self._instance = solver, solver.spec, solver.instance

    @cached_property
    def _basis(self) -> np.ndarray:
        return self._solver.solve(np.eye(self._spec.state_dim + 1, self._spec.state_dim), 0)

    @cached_property
    def _first_controls(self) -> np.ndarray:
        return self._solver.plans(self._basis)[1][:, 0].copy()

    def run(self, members: int) -> Arrays:
        x, starts, losses = self._instance.x0, [], np.zeros(self._spec.batch)
        for step in range(self._spec.episode_length):
            starts.append(x)
            loss, x, *_ = self._solver.task(x, _weights(x) @ self._first_controls, step, 0 * x)
            losses += loss
        visited = np.array(starts)
        solutions = np.tensordot(_weights(visited[:, :members]), self._basis, axes=1)
        return {"losses": losses, "starts": visited, "solutions": solutions}

    def gradient(self, starts: np.ndarray, ignored: Collection[str]) -> Arrays:
        """The gradient of the summed losses, with each solve's zero in the `ignored` groups."""
        solver, instance, first = self._solver, self._instance, self._first_controls
        total = {name: np.zeros_like(value) for name, value in instance.learned.items()}
        d_states, d_controls = map(np.zeros_like, solver.plans(self._basis))
        d_next = np.zeros_like(instance.x0)
        for step, x in reversed(list(enumerate(starts))):
            weights = _weights(x)
            _, _, d_next, du, direct = solver.task(x, weights @ first, step, d_next)
            if "x0" not in ignored:
                d_next += du @ (first[:-1] - first[-1]).T
            d_controls[:, 0] += weights.T @ du
            for name in total:
                total[name] += direct[name]
        implicit = solver.pullback(self._basis, 0, d_states, d_controls, "exact")[1]
        for name in total:
            if instance.groups[name] not in ignored:
                total[name] += implicit[name]
        return total
