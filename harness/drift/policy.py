"""The controller's parameters as stored, by name and in SI units, and as learned, in log space."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...problems.drift.tracking import NOMINAL_PARAMETERS
from ..training.parameters import LearnedParameters, load_parameters

PROBLEM = "drift"
PARAMETER_FILE = "parameters.json"
SHIPPED = Path(__file__).with_name("learned.json")
BASELINE = np.zeros(len(NOMINAL_PARAMETERS))
_NOMINAL = np.array(list(NOMINAL_PARAMETERS.values()))


def named_values(log_scales: np.ndarray) -> dict[str, float]:
    return dict(zip(NOMINAL_PARAMETERS, (_NOMINAL * np.exp(log_scales)).tolist(), strict=True))


def log_scales_of(learned: LearnedParameters) -> np.ndarray:
    values = np.array([learned.values[name] for name in NOMINAL_PARAMETERS], np.float64)
    return np.log(values) - np.log(_NOMINAL)


def load_policy(path: Path) -> LearnedParameters:
    """Read a parameter file, or a training run's folder, that holds the 14 positive numbers."""
    if path.is_dir():
        path /= PARAMETER_FILE
    learned = load_parameters(path, PROBLEM)
    if unknown := [name for name in learned.values if name not in NOMINAL_PARAMETERS]:
        raise ValueError(
            f"{path}: drift has no parameter {unknown[0]!r}; it has {', '.join(NOMINAL_PARAMETERS)}"
        )
    for name in NOMINAL_PARAMETERS:
        if name not in learned.values:
            raise ValueError(f"{path}: the parameter {name} is missing")
        value = learned.values[name]
        if isinstance(value, list) or value <= 0:
            raise ValueError(f"{path}: {name} must be one positive number, not {value!r}")
    return learned
