"""Suites: which solvers run on which problems. The built-in ones are the TOML files here."""

from .cases import Case, Selection, select_cases, take_shard
from .schema import Limits, Suite, built_in_suites, load_suite

__all__ = [
    "Case",
    "Limits",
    "Selection",
    "Suite",
    "built_in_suites",
    "load_suite",
    "select_cases",
    "take_shard",
]
