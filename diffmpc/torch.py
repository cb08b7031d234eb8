"""The solver as a PyTorch layer. Tensors cross to JAX and back through DLPack."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

try:
    import torch
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("diffmpc.torch needs PyTorch: pip install torch") from error

import diffmpc

__all__ = ["MPCLayer", "PerInstance", "shift"]

_DIFFERENTIABLE = ("states", "controls", "cost")


@dataclass(frozen=True, eq=False)
class PerInstance:
    """Marks a part of `params`, one tensor or a whole pytree, whose leading axis is the batch."""

    value: Any


class _Layout(NamedTuple):
    """How the flat list of tensors makes up (x0, params, guess). It selects the compiled code."""

    structure: Any
    batched: tuple[bool, ...]
    differentiated: tuple[int, ...]


class MPCLayer(torch.nn.Module):
    """Solves `problem` for a batch of initial states, with exact or Gauss-Newton gradients.

    The problem's functions are JAX functions of one instance, as for `diffmpc.solve`. The layer
    holds the compiled code, so build it once. It keeps nothing else between calls.
    """

    def __init__(self, problem: diffmpc.Problem, options: diffmpc.Options | None = None) -> None:
        super().__init__()
        if not isinstance(problem, diffmpc.Problem):
            raise TypeError(f"problem must be a diffmpc.Problem, not {type(problem).__name__}")
        if not isinstance(options, diffmpc.Options | None):
            raise TypeError(f"options must be a diffmpc.Options, not {type(options).__name__}")
        self._solver = _Solver(problem, diffmpc.Options() if options is None else options)

    @property
    def problem(self) -> diffmpc.Problem:
        return self._solver.problem

    @property
    def options(self) -> diffmpc.Options:
        return self._solver.options

    def extra_repr(self) -> str:
        return f"horizon={self.problem.horizon}, control_dim={self.problem.control_dim}"

    def forward(self, x0: torch.Tensor, params: Any = None, guess: Any = None) -> diffmpc.Solution:
        """Return a `Solution` of tensors, each with the batch as its leading axis.

        Args:
            x0: the initial states, (batch, nx).
            params: a pytree of tensors and numbers. The batch shares each, unless it is wrapped
                in `PerInstance`.
            guess: an earlier result, or controls of shape (batch, horizon, nu) or (horizon, nu).
        """
        tensors, structure, batched = _flatten_arguments(x0, params, guess)
        needed = [i for i, tensor in enumerate(tensors) if tensor.requires_grad]
        if not needed or not torch.is_grad_enabled():
            with _scope(tensors[0]):
                layout = _Layout(structure, batched, ())
                solution = self._solver.solve(layout, [_to_jax(each) for each in tensors])
            return jax.tree.map(_to_torch, solution)
        # The gradient in x0 is nearly free, and with it an episode's first step needs no code of
        # its own.
        layout = _Layout(structure, batched, tuple(sorted({0, *needed})))
        *outputs, solution = _Solve.apply(self._solver, layout, *tensors)
        return replace(solution, **dict(zip(_DIFFERENTIABLE, outputs, strict=True)))


def shift(solution: diffmpc.Solution, steps: int = 1) -> diffmpc.Solution:
    """`diffmpc.shift` for a layer's result: the guess for the solve `steps` later."""
    with _scope(solution.states):
        shifted = _shift_batch(jax.tree.map(_to_jax, solution), steps)
    return jax.tree.map(_to_torch, shifted)


@partial(jax.jit, static_argnums=1)
def _shift_batch(solution: diffmpc.Solution, steps: int) -> diffmpc.Solution:
    return jax.vmap(lambda one: diffmpc.shift(one, steps))(solution)


class _Solver:
    """The compiled passes of one problem, on flat lists of JAX arrays."""

    def __init__(self, problem: diffmpc.Problem, options: diffmpc.Options) -> None:
        self.problem, self.options = problem, options
        self.solve = jax.jit(self._solve, static_argnums=0)
        self.solve_with_pullback = jax.jit(self._solve_with_pullback, static_argnums=0)
        self.pull_back = jax.jit(lambda pullback, cotangents: pullback(cotangents))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Solver, (self.problem, self.options)

    def _solve(self, layout: _Layout, arrays: list[Any]) -> diffmpc.Solution:
        def solve_one(*leaves: Any) -> diffmpc.Solution:
            x0, params, guess = jax.tree.unflatten(layout.structure, leaves)
            return diffmpc.solve(self.problem, x0, params, guess=guess, options=self.options)

        # Shared parameters stay unbatched, so the batch shares their factorisation.
        axes = tuple(0 if batched else None for batched in layout.batched)
        try:
            return jax.vmap(solve_one, in_axes=axes)(*arrays)
        except (TypeError, ValueError) as error:
            shared = [each for each, axis in zip(arrays, axes, strict=True) if axis is None]
            if any(each.shape[:1] == arrays[0].shape[:1] for each in shared):
                error.add_note(
                    "A parameter with one value per instance must be wrapped in "
                    "diffmpc.torch.PerInstance; all others are shared by the batch."
                )
            raise

    def _solve_with_pullback(self, layout: _Layout, arrays: list[Any]) -> tuple[Any, Any]:
        def outputs(*variables: Any) -> tuple[list[Any], diffmpc.Solution]:
            varied = dict(zip(layout.differentiated, variables, strict=True))
            solution = self._solve(layout, [varied.get(i, each) for i, each in enumerate(arrays)])
            return [getattr(solution, name) for name in _DIFFERENTIABLE], solution

        variables = [arrays[i] for i in layout.differentiated]
        # The pullback is a pytree of the forward pass's matrices: backward solves nothing again.
        _, pullback, solution = jax.vjp(outputs, *variables, has_aux=True)
        return solution, pullback


class _Solve(torch.autograd.Function):
    """One call. All that backward needs is on `ctx`, so calls may overlap."""

    @staticmethod
    def forward(ctx: Any, solver: _Solver, layout: _Layout, *tensors: torch.Tensor) -> Any:
        with _scope(tensors[0]):
            arrays = [_to_jax(tensor) for tensor in tensors]
            solution, ctx.pullback = solver.solve_with_pullback(layout, arrays)
        ctx.solver, ctx.layout = solver, layout
        solution = jax.tree.map(_to_torch, solution)
        return *(getattr(solution, name) for name in _DIFFERENTIABLE), solution

    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor) -> Any:
        if torch.is_grad_enabled():
            raise RuntimeError("MPCLayer has first derivatives only: create_graph must be False")
        with _scope(cotangents[0]):
            arrays = [_to_jax(cotangent) for cotangent in cotangents[: len(_DIFFERENTIABLE)]]
            gradients = ctx.solver.pull_back(ctx.pullback, arrays)
        found = dict(zip(ctx.layout.differentiated, map(_to_torch, gradients), strict=True))
        return None, None, *(found.get(i) for i in range(len(ctx.layout.batched)))


def _flatten_arguments(
    x0: Any, params: Any, guess: Any
) -> tuple[list[torch.Tensor], Any, tuple[bool, ...]]:
    """The checked leaves as tensors of one precision, their structure, and which are batched."""
    if not isinstance(x0, torch.Tensor):
        raise TypeError(f"x0 must be a tensor of shape (batch, nx), not {type(x0).__name__}")
    if x0.ndim != 2 or not len(x0):
        raise ValueError(
            f"x0 must have shape (batch, nx) with batch >= 1, not {tuple(x0.shape)}; "
            "for one instance pass x0[None]"
        )
    if isinstance(guess, diffmpc.Solution) or getattr(guess, "ndim", 0) == 3:
        guess = PerInstance(guess)
    arguments = (PerInstance(x0), params, guess)
    leaves: list[Any] = []
    batched: list[bool] = []

    def collect(name: str, tree: Any, per_instance: bool) -> Any:
        def visit(path: Any, leaf: Any) -> Any:
            inner = name + jax.tree_util.keystr(path)
            if isinstance(leaf, PerInstance):
                return collect(inner, leaf.value, True)
            if isinstance(leaf, torch.nn.ParameterDict):
                return collect(inner, dict(leaf), per_instance)
            if isinstance(leaf, torch.nn.ParameterList):
                return collect(inner, list(leaf), per_instance)
            leaf = _checked_leaf(inner, leaf, x0, per_instance)
            constant = name.startswith("guess") and isinstance(leaf, torch.Tensor)
            leaves.append(leaf.detach() if constant else leaf)
            batched.append(per_instance)
            return 0

        return jax.tree.map_with_path(visit, tree)

    names = ("x0", "params", "guess")
    skeleton = tuple(collect(*each, False) for each in zip(names, arguments, strict=True))
    return _in_one_precision(leaves), jax.tree.structure(skeleton), tuple(batched)


def _checked_leaf(name: str, leaf: Any, x0: torch.Tensor, per_instance: bool) -> Any:
    if isinstance(leaf, np.ndarray | np.generic | jax.Array | int):
        leaf = torch.from_numpy(np.array(leaf)).to(x0.device)
    if not isinstance(leaf, torch.Tensor | float):
        raise TypeError(f"{name} must be a tensor or a number, not {type(leaf).__name__}")
    shape = tuple(getattr(leaf, "shape", ()))
    if per_instance and shape[:1] != (len(x0),):
        raise ValueError(
            f"{name} has one value per instance, so its shape must start with the batch size, "
            f"{len(x0)}, but it is {shape}"
        )
    if isinstance(leaf, float):
        return leaf
    if leaf.device != x0.device:
        raise ValueError(f"{name} is on {leaf.device}, but x0 is on {x0.device}")
    if leaf.is_complex():
        raise TypeError(f"{name} must be real, not {leaf.dtype}")
    return leaf


def _in_one_precision(leaves: list[Any]) -> list[torch.Tensor]:
    """Promote as PyTorch does: float64 if any tensor is, and Python's floats follow."""
    wide = any(getattr(leaf, "dtype", None) == torch.float64 for leaf in leaves)
    dtype = torch.float64 if wide else torch.float32

    def convert(leaf: Any) -> torch.Tensor:
        if isinstance(leaf, float):
            return torch.tensor(leaf, dtype=dtype, device=leaves[0].device)
        if leaf.is_floating_point():
            return leaf.to(dtype)
        if not wide and leaf.dtype == torch.int64 and (leaf.int() != leaf).any():
            raise ValueError("params holds an integer beyond 32 bits; pass x0 as float64")
        return leaf

    return [leaves[0].to(dtype), *map(convert, leaves[1:])]


@contextmanager
def _scope(like: torch.Tensor) -> Iterator[None]:
    """JAX settings that suit this tensor, for this thread and this call alone."""
    wide = like.dtype == torch.float64 or jax.config.jax_enable_x64
    with jax.enable_x64(wide), jax.default_device("cpu" if like.is_cpu else None):
        yield


def _to_jax(tensor: torch.Tensor) -> Any:
    # JAX keeps inputs for the backward pass and takes them to be immutable, so it gets its own
    # copy, which is also dense and aligned.
    private = tensor.detach().clone(memory_format=torch.contiguous_format)
    # A jitted function takes a NumPy view faster than JAX builds an array from the capsule.
    return np.from_dlpack(private) if private.is_cpu else jax.dlpack.from_dlpack(private)


def _to_torch(array: jax.Array) -> torch.Tensor:
    # A copy, because the caller may write to it while JAX shares the buffer with the pullback.
    return torch.from_dlpack(array).clone()
