"""Differentiable model predictive control in JAX."""

import importlib
from types import ModuleType

from ._dispatch import cpu_backend
from ._guess import initial_guess, shift
from ._modelling import euler, rk4, trapezoidal, with_control_rates
from ._options import Options
from ._problem import Problem
from ._solution import Solution, Status
from ._solve import solve

__all__ = [
    "Options",
    "Problem",
    "Solution",
    "Status",
    "cpu_backend",
    "euler",
    "initial_guess",
    "rk4",
    "shift",
    "solve",
    "trapezoidal",
    "with_control_rates",
]


def __getattr__(name: str) -> ModuleType:
    # PyTorch is optional and slow to import, so the layer loads on first use.
    if name == "torch":
        return importlib.import_module(".torch", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
