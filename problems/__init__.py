"""The benchmark problems: their specification, seeded instances and reference solutions."""

from .arrays import array_namespace, lookup
from .registry import broken_problems, get_problem, problem_names, problem_source
from .sizes import SIZE_LIMITS, ProblemError
from .spec import Instance, ProblemSpec, probe_loss

__all__ = [
    "SIZE_LIMITS",
    "Instance",
    "ProblemError",
    "ProblemSpec",
    "array_namespace",
    "broken_problems",
    "get_problem",
    "lookup",
    "probe_loss",
    "problem_names",
    "problem_source",
]
