"""Checks that a problem's sampler and functions agree with its sizes and with each other."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .sizes import ProblemError
from .spec import Instance, ProblemSpec
from .user_files import describe


def check_definition(spec: ProblemSpec) -> None:
    """Look for the slips in a user's problem that would give wrong results and no error."""
    small = spec.resized(batch=1)  # the harness samples at this size too
    instance, again = small.sample(0), small.sample(0)
    pairs = zip(_arrays(instance).items(), _arrays(again).values(), strict=False)
    for (name, first), second in pairs:
        if not np.array_equal(first, second):
            raise ProblemError(
                f"{spec.name}: one seed gave two values of {name}; the sampler must draw from "
                "its argument rng, not from np.random"
            )
    _check_promises(spec, instance.x0[0], instance.params(0))


def check_instance(spec: ProblemSpec, instance: Instance) -> None:
    if not isinstance(instance, Instance):
        raise ProblemError(
            f"{spec.name}: the sampler must return an Instance, not {type(instance).__name__}"
        )
    if not instance.learned:
        raise ProblemError(f"{spec.name}: the instance has no learned parameter to differentiate")
    _check_shape(spec, "x0", instance.x0, (spec.batch, spec.state_dim))
    if instance.guess is not None:
        _check_shape(spec, "guess", instance.guess, (spec.batch, spec.horizon, spec.control_dim))
    for name, value in instance.per_instance.items():
        _check_shape(spec, f"per_instance[{name!r}]", value, (spec.batch, *value.shape[1:]))
    for name, value in _arrays(instance).items():
        # Other arrays may hold bounds, which may be infinite.
        if np.isnan(value).any() or (name in ("x0", "guess") and np.isinf(value).any()):
            raise ProblemError(f"{spec.name}: the sampler's {name} is not finite")
    _check_functions(spec, instance.x0[0], instance.params(0))


def _arrays(instance: Instance) -> dict[str, np.ndarray]:
    guess = {} if instance.guess is None else {"guess": instance.guess}
    return {
        "x0": instance.x0,
        **instance.learned,
        **instance.shared,
        **instance.per_instance,
        **guess,
    }


def _check_promises(spec: ProblemSpec, x0: np.ndarray, p: dict[str, np.ndarray]) -> None:
    """Along a line, a polynomial's differences vanish beyond its degree."""
    rng, nx, nu = np.random.default_rng(0), spec.state_dim, spec.control_dim
    steps = np.arange(4)[:, None]
    x, x_next = (x0 + steps * rng.uniform(-0.5, 0.5, nx) for _ in range(2))
    u = 0.1 + steps * rng.uniform(-0.5, 0.5, nu)
    lines: dict[str, tuple[np.ndarray, ...]] = {
        "implicit_dynamics": (x_next, x, u),
        **dict.fromkeys(("dynamics", "stage_cost", "stage_residuals", "constraints"), (x, u)),
        **dict.fromkeys(("terminal_cost", "terminal_residuals", "terminal_constraints"), (x,)),
        **dict.fromkeys(("control_bounds", "state_bounds"), ()),
    }
    for name, line in lines.items():
        if (function := getattr(spec, name)) is None:
            continue
        points = [[part[k] for part in line] for k in range(4)]
        values = np.array([_evaluate(spec, name, function, (*point, 0, p)) for point in points])
        for promise, kind, degree in (
            ("affine_dynamics", "dynamics", 1),
            ("quadratic_cost", "cost", 2),
        ):
            if getattr(spec, promise) and name.endswith(kind):
                remainder = np.abs(np.diff(values, degree + 1, axis=0)).max()
                if remainder > 1e-10 * np.abs(values).max():
                    raise ProblemError(f"{spec.name}: {promise}=True is not true of {name}")
        if not spec.time_varying:
            for t in {1, spec.horizon // 2, spec.horizon + spec.episode_length - 2}:
                later = _evaluate(spec, name, function, (*points[1], t, p))
                if not np.array_equal(later, values[1], equal_nan=True):
                    raise ProblemError(f"{spec.name}: time_varying=False, but {name} reads t")


def _check_functions(spec: ProblemSpec, x: np.ndarray, p: dict[str, np.ndarray]) -> None:
    nx, nu, horizon = spec.state_dim, spec.control_dim, spec.horizon
    u = np.linspace(0.1, 0.3, nu)
    # The last time that any solve sees, so that a table that is too short fails here.
    end = horizon + spec.episode_length - 1
    stage, terminal = (x, u, end - 1, p), (x, end, p)
    plan = (np.tile(x, (horizon + 1, 1)), np.tile(u, (horizon, 1)), p)
    calls: dict[str, tuple[tuple[Any, ...], tuple[int, ...] | None]] = {
        "dynamics": (stage, (nx,)),
        "implicit_dynamics": ((x, *stage), (nx,)),
        "stage_cost": (stage, ()),
        "terminal_cost": (terminal, ()),
        "stage_residuals": (stage, None),
        "terminal_residuals": (terminal, None),
        "constraints": (stage, None),
        "terminal_constraints": (terminal, None),
        "step_loss": ((x, u, 0, p), ()),
        "plan_loss": (plan, ()),
        "control_bounds": ((0, p), (2, nu)),
        "state_bounds": ((1, p), (2, nx)),
    }
    values = {}
    for name, (arguments, shape) in calls.items():
        if (function := getattr(spec, name)) is not None:
            value = values[name] = _evaluate(spec, name, function, arguments)
            _check_shape(
                spec, f"the result of {name}", value, (value.size,) if shape is None else shape
            )
    for name in ("control_bounds", "state_bounds"):
        if name in values and np.any(values[name][0] > values[name][1]):
            raise ProblemError(f"{spec.name}: {name} has a lower bound above its upper bound")
    if "stage_residuals" not in values:
        return
    for part in ("stage", "terminal"):
        cost = values.get(f"{part}_cost", 0.0)
        squares = np.sum(np.square(values.get(f"{part}_residuals", 0.0)))
        # Residuals take roots of the weights, so they are NaN where training made one negative.
        if np.isfinite(squares) and not np.isclose(cost, squares, rtol=1e-9, atol=1e-12):
            raise ProblemError(
                f"{spec.name}: the squares of {part}_residuals sum to {squares:.6g}, "
                f"but {part}_cost is {cost:.6g}"
            )


def _evaluate(
    spec: ProblemSpec, name: str, function: Callable[..., Any], arguments: tuple[Any, ...]
) -> np.ndarray:
    try:
        with np.errstate(all="ignore"):
            value = function(*map(_read_only, arguments))
        if value is None:
            raise TypeError("it returns nothing")
        return np.asarray(value, dtype=np.float64)
    except Exception as error:
        raise ProblemError(f"{spec.name}: {name} failed: {describe(error)}") from error


def _read_only(argument: Any) -> Any:
    """JAX cannot change an array in place, so a function that does should fail here too."""
    if isinstance(argument, dict):
        return {name: _read_only(value) for name, value in argument.items()}
    return np.broadcast_to(argument, argument.shape) if hasattr(argument, "shape") else argument


def _check_shape(spec: ProblemSpec, what: str, value: np.ndarray, shape: tuple[int, ...]) -> None:
    if value.shape != shape:
        raise ProblemError(f"{spec.name}: {what} has shape {value.shape}, but must have {shape}")
