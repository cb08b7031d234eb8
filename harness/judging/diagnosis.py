"""Naming the cause of a wrong gradient, from references that make the known mistakes."""

from collections.abc import Callable, Collection

import numpy as np

from ...problems import ProblemSpec
from ...problems.references.mistakes import Mistakes, candidate_mistakes

UNEXPLAINED = "unexplained"
# Plans that are slightly off blur the match. A mistake must still remove all but this share.
_REMAINDER = 0.01


def diagnose(
    spec: ProblemSpec,
    groups: Collection[str],
    error_with: Callable[[Mistakes], float],
    tolerance: float,
) -> str:
    """The simplest mistakes whose reference agrees with a gradient that involves `groups`."""
    error = error_with(Mistakes())
    if not np.isfinite(error):
        return "the gradient is not finite"
    best, smallest = UNEXPLAINED, _REMAINDER * error
    for mistakes in candidate_mistakes(spec, groups):
        remaining = error_with(mistakes)
        if remaining <= tolerance:
            return mistakes.describe(spec)
        if remaining < smallest:
            best, smallest = mistakes.describe(spec), remaining / 2  # a tie goes to the simpler
    return best
