"""One adapter per solver, and the tasks that run through them.

Files without a leading underscore are adapters. Importing this package imports no framework.
"""

from ._adapter import Adapter, Plan, Solver
from ._exchange import to_jax, to_numpy, to_torch
from ._model import Model
from ._packages import Package
from ._prepared import CannotRun, Plans, Prepared, gpu_available, prepare
from ._registry import Entry, get_adapter, list_adapters
from ._settings import Budget, Settings

__all__ = [
    "Adapter",
    "Budget",
    "CannotRun",
    "Entry",
    "Model",
    "Package",
    "Plan",
    "Plans",
    "Prepared",
    "Settings",
    "Solver",
    "get_adapter",
    "gpu_available",
    "list_adapters",
    "prepare",
    "to_jax",
    "to_numpy",
    "to_torch",
]
