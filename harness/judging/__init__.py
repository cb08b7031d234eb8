"""Judging a solver's answers against the references. Nothing here is timed."""

from .verdicts import is_failure, judge, plans_to_judge

__all__ = ["is_failure", "judge", "plans_to_judge"]
