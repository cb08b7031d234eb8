"""A guess for `drift-step` that stands in for the plan of the step before.

A solver gets controls alone as its guess. The drift is unstable, so the reference's own controls
would end in a spin; these ones keep the model near the reference.
"""

from __future__ import annotations

import numpy as np

from . import tracking
from .vehicle import CONTROL_DIM

_STATE_WEIGHTS = np.array([*tracking.STATE_WEIGHTS.values(), *[0.0] * CONTROL_DIM])
_RATE_WEIGHTS = tracking.PLAN_UNITS[-CONTROL_DIM:] ** 2 * [*tracking.RATE_WEIGHTS.values()]
# The share of each Gauss-Newton step that lowers the cost. The last ones only close the defects.
_SHARES = (0.25,) * 4 + (0.0,) * 6
_DIFFERENCE = 1e-7


def previous_rates(
    plans: np.ndarray, curvatures: np.ndarray, model_scales: np.ndarray
) -> np.ndarray:
    """Return (batch, horizon, 2) control rates that follow each plan from its first state."""
    wanted = plans.swapaxes(0, 1)
    states, rates = wanted.copy(), np.stack([tracking.planned_rates(plan) for plan in plans], 1)
    p = {"curvature": curvatures.T, "model_scales": model_scales}
    for share in _SHARES:
        a, b, c = _linearised(states, rates, p)
        q, r = share * _STATE_WEIGHTS * (states - wanted), share * _RATE_WEIGHTS * rates
        state_steps, rate_steps = _riccati_step(a, b, c, q, r)
        states, rates = states + state_steps, rates + rate_steps
    return rates.swapaxes(0, 1)


def _linearised(
    states: np.ndarray, rates: np.ndarray, p: dict[str, np.ndarray]
) -> list[np.ndarray]:
    """A, B and c of ``dx_next = A dx + B du + c``, by stage and member."""
    size, stages = states.shape[-1], np.arange(len(rates))
    point = np.concatenate([states[1:], states[:-1], rates], axis=-1)

    def defect(point: np.ndarray) -> np.ndarray:
        x_next, x, u = np.split(np.moveaxis(point, -1, 0), [size, 2 * size])
        return np.moveaxis(tracking.trapezoidal_defect(x_next, x, u, stages, p), 0, -1)

    here, nudges = defect(point), _DIFFERENCE * np.eye(point.shape[-1])
    terms = np.stack([*((defect(point + d) - here) / _DIFFERENCE for d in nudges), here], axis=-1)
    return np.split(-np.linalg.solve(terms[..., :size], terms[..., size:]), [size, -1], axis=-1)


def _riccati_step(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, q: np.ndarray, r: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The best changes of the states and the rates, for the cost gradients ``q`` and ``r``."""
    q, r, laws = q[..., None], r[..., None], []
    value, slope = np.diag(_STATE_WEIGHTS), q[-1]
    for t in reversed(range(len(a))):
        pull, curvature = slope + value @ c[t], np.diag(_RATE_WEIGHTS) + b[t].mT @ value @ b[t]
        gain = -np.linalg.solve(curvature, b[t].mT @ value @ a[t])
        offset = -np.linalg.solve(curvature, r[t] + b[t].mT @ pull)
        slope = q[t] + a[t].mT @ (pull + value @ b[t] @ offset)
        value = np.diag(_STATE_WEIGHTS) + a[t].mT @ value @ (a[t] + b[t] @ gain)
        value = (value + value.mT) / 2
        laws.append((gain, offset))
    dx, du = np.zeros_like(q), np.zeros_like(r)
    for t, (gain, offset) in enumerate(reversed(laws)):
        du[t] = gain @ dx[t] + offset
        dx[t + 1] = a[t] @ dx[t] + b[t] @ du[t] + c[t]
    return dx[..., 0], du[..., 0]
