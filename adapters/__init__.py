"""One adapter per solver, and the tasks that run through them.

Files without a leading underscore are adapters. Importing this package imports no framework.
"""

from ._adapter import Adapter, Plan, Solver
from ._exchange import to_jax, to_numpy, to_torch
from ._model import Model
from ._packages import Package
from ._prepared import prepare
from ._settings import Budget, Settings

__all__ = [
    "Adapter",
    "Budget",
    "Model",
    "Package",
    "Plan",
    "Settings",
    "Solver",
    "prepare",
    "to_jax",
    "to_numpy",
    "to_torch",
]
