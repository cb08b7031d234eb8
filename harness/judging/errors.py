"""Distances between an answer and its reference. An answer that is not finite is infinitely far."""

from collections.abc import Mapping

import numpy as np

Gradient = Mapping[str, np.ndarray]

# A group's true gradient may be zero, as that of a bound that is never reached. Its error is then
# measured against this share of the gradient in all groups.
_SMALLEST_GROUP = 1e-3


def flat(gradient: Gradient, names: list[str]) -> np.ndarray:
    return np.concatenate([np.ravel(gradient[name]) for name in names])


def relative_error(value: np.ndarray | float, exact: np.ndarray | float, floor: float = 0) -> float:
    """In the 2-norm; absolute where the exact value is zero."""
    with np.errstate(all="ignore"):
        error = np.linalg.norm(value - exact) / (max(float(np.linalg.norm(exact)), floor) or 1.0)
    return float(error) if np.isfinite(error) else np.inf


def gradient_error(gradient: Gradient, exact: Gradient) -> float:
    names = list(exact)
    return relative_error(flat(gradient, names), flat(exact, names))


def group_errors(
    gradient: Gradient, exact: Gradient, groups: Mapping[str, str]
) -> dict[str, float]:
    """The error in each group of entries, where `groups` gives each entry's group."""
    floor = _SMALLEST_GROUP * float(np.linalg.norm(flat(exact, list(exact))))
    errors = {}
    for group in dict.fromkeys(groups.values()):
        names = [name for name in groups if groups[name] == group]
        errors[group] = relative_error(flat(gradient, names), flat(exact, names), floor)
    return errors


def plan_errors(plans: tuple[np.ndarray, ...], exact: tuple[np.ndarray, ...]) -> np.ndarray:
    """Each solve's largest error in its states or controls, over the largest exact value or 1."""
    with np.errstate(all="ignore"):
        errors = np.max(
            [
                _largest(part - exact_part) / np.maximum(1.0, _largest(exact_part))
                for part, exact_part in zip(plans, exact, strict=True)
            ],
            axis=0,
        )
    return np.where(np.isnan(errors), np.inf, errors)


def _largest(plans: np.ndarray) -> np.ndarray:
    return np.abs(plans).max(axis=(-2, -1))
