"""Training through one solver, a step at a time."""

import math
import time
from collections.abc import Iterator

import numpy as np

from .objective import Arrays, Objective
from .optimizers import Optimizer
from .parameters import LearnedParameters
from .recipe import Recipe

EVALUATIONS = 20  # of the held-out loss, evenly spaced over a run
MAX_SKIPS = 5  # batches in a row whose loss or gradient is not finite


class DivergedError(RuntimeError):
    """The loss or its gradient stays NaN or infinite."""


class Trainer:
    """Entry k of each curve in `history` describes the parameters after k updates."""

    def __init__(self, recipe: Recipe, start: LearnedParameters) -> None:
        """`start` is a checkpoint, or else a record with no history yet."""
        self._recipe, self._start = recipe, start
        self._optimizer = Optimizer(recipe)
        self.step = start.step
        self.history = {name: list(curve) for name, curve in start.history.items()}
        if self.history or self.step:
            self._optimizer.restore(start.arrays(), start.state)
            lengths = {len(self.history.get(name, ())) for name in ("seconds", "loss")}
            if lengths != {self.step + 1} or None in self.history["seconds"]:
                raise ValueError("its history does not match its step")
        self._recorded = (self.step, self._optimizer.values, self._optimizer.state())

    def checkpoint(self) -> LearnedParameters:
        """The last step that was finished, wherever the run was interrupted."""
        step, values, state = self._recorded
        history = {name: curve[: step + 1] for name, curve in self.history.items()}
        changes = {"step": step, "values": values, "state": state, "history": history}
        return LearnedParameters(**{**dict(self._start), **changes})

    def steps(self, objective: Objective) -> Iterator[int]:
        """Run to the end. The first call compiles, so it is not counted as training time."""
        recipe, optimizer = self._recipe, self._optimizer
        loss, gradient = objective(optimizer.values, recipe.batch(self.step))
        if not self.history:
            self._record(objective, loss, 0.0)
        yield self.step
        seconds, skips = self.history["seconds"][-1] or 0.0, 0
        while self.step < recipe.steps:
            usable = math.isfinite(loss) and _all_finite(gradient)
            skips = 0 if usable else skips + 1
            if skips == MAX_SKIPS:
                raise DivergedError(
                    f"the loss or its gradient has not been finite since step "
                    f"{self.step - skips + 1}; try a lower --learning-rate or --optimizer adam"
                )
            data = recipe.batch(self.step + 1)
            began = time.perf_counter()
            if usable:
                optimizer.update(gradient)
            loss, gradient = objective(optimizer.values, data)
            seconds += time.perf_counter() - began
            self.step += 1
            self._record(objective, loss, seconds)
            yield self.step

    def _record(self, objective: Objective, loss: float, seconds: float) -> None:
        recipe, values = self._recipe, self._optimizer.values
        if not _all_finite(values):
            raise DivergedError("the parameters overflowed; try a lower --learning-rate")
        row = {"seconds": seconds, "loss": loss}
        if recipe.spec.closed_loop:
            due = is_milestone(self.step, recipe.steps)
            row["held_out_loss"] = objective(values, recipe.instance)[0] if due else math.nan
        if recipe.instance.truth:
            row["distance"] = _distance(values, recipe.instance.truth)
        for name, value in row.items():
            self.history.setdefault(name, []).append(value if math.isfinite(value) else None)
        self._recorded = (self.step, values, self._optimizer.state())


def is_milestone(step: int, steps: int) -> bool:
    # The first few steps count too, because that is where the loss falls most.
    return step < 5 or step % math.ceil(steps / EVALUATIONS) == 0 or step == steps


def _all_finite(arrays: Arrays) -> bool:
    return all(np.isfinite(array).all() for array in arrays.values())


def _distance(values: Arrays, truth: Arrays) -> float:
    return math.hypot(*(np.linalg.norm(values[name] - true) for name, true in truth.items()))
