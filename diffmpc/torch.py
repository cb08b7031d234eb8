"""The solver as a PyTorch layer. Tensors cross to JAX and back through DLPack."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

try:
    import torch
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("diffmpc.torch needs PyTorch: pip install torch") from error

import diffmpc

__all__ = ["MPCLayer", "PerInstance", "shift"]

_DIFFERENTIABLE = ("states", "controls", "cost")
_CONTAINERS = (torch.nn.ParameterDict, torch.nn.ParameterList)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PerInstance:
    """Marks a part of `params`, one tensor or a whole pytree, whose leading axis is the batch."""

    value: Any


class _Layout(NamedTuple):
    """How a flat list of tensors makes up (x0, params, guess). It selects the compiled code."""

    structure: Any
    names: tuple[str, ...]
    batched: tuple[bool, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Packed:
    """A solution in few arrays, since handing one over costs more than copying it."""

    outputs: list[Any]  # the differentiable fields
    packs: list[Any]  # the others, end to end: one array for each type
    contents: tuple[Any, ...] = field(metadata={"static": True})  # each pack's (name, shape) pairs


def _pack(solution: diffmpc.Solution) -> _Packed:
    by_type: dict[Any, dict[str, Any]] = {}
    for name, array in vars(solution).items():
        if name not in _DIFFERENTIABLE:
            by_type.setdefault(array.dtype, {})[name] = array
    groups = by_type.values()
    return _Packed(
        [getattr(solution, name) for name in _DIFFERENTIABLE],
        [jnp.concatenate([array.ravel() for array in group.values()]) for group in groups],
        tuple(tuple((name, array.shape) for name, array in group.items()) for group in groups),
    )


def _unpack(packed: _Packed, outputs: Iterable[torch.Tensor]) -> diffmpc.Solution:
    fields: dict[str, Any] = dict(zip(_DIFFERENTIABLE, outputs, strict=True))
    for pack, content in zip(packed.packs, packed.contents, strict=True):
        parts = _to_torch(pack).split_with_sizes([math.prod(shape) for _, shape in content])
        for (name, shape), part in zip(content, parts, strict=True):
            fields[name] = part if len(shape) == 1 else part.view(shape)
    return diffmpc.Solution(**fields)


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
        tensors, layout = _flatten_arguments(x0, params, guess)
        needed = [i for i, tensor in enumerate(tensors) if tensor.requires_grad]
        if not needed or not torch.is_grad_enabled():
            with _scope(tensors[0]):
                packed = self._solver.solve(layout, [_to_jax(each) for each in tensors])
            return _unpack(packed, map(_to_torch, packed.outputs))
        # The gradient in x0 is nearly free, and with it an episode's first step needs no code of
        # its own.
        varied = tuple(sorted({0, *needed}))
        *outputs, packed = _Solve.apply(self._solver, layout, varied, *tensors)
        return _unpack(packed, outputs)


def shift(solution: diffmpc.Solution, steps: int = 1) -> diffmpc.Solution:
    """`diffmpc.shift` for a layer's result: the guess for the solve `steps` later."""
    if not isinstance(getattr(solution, "states", None), torch.Tensor):
        raise TypeError(f"solution must be an MPCLayer's result, not {type(solution).__name__}")
    with _scope(solution.states):
        packed = _shift(jax.tree.map(_copy_to_jax, solution), steps)
    return _unpack(packed, map(_to_torch, packed.outputs))


@partial(jax.jit, static_argnums=1)
def _shift(solution: diffmpc.Solution, steps: int) -> _Packed:
    return _pack(diffmpc.shift(solution, steps))


class _Solver:
    """The compiled passes of one problem, on flat lists of JAX arrays."""

    def __init__(self, problem: diffmpc.Problem, options: diffmpc.Options) -> None:
        self.problem, self.options = problem, options
        self.solve = jax.jit(self._solve, static_argnums=0)
        self.solve_with_pullback = jax.jit(self._solve_with_pullback, static_argnums=(0, 1))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Solver, (self.problem, self.options)

    def _solve(self, layout: _Layout, arrays: list[Any]) -> _Packed:
        def solve_one(*leaves: Any) -> diffmpc.Solution:
            x0, params, guess = jax.tree.unflatten(layout.structure, leaves)
            return diffmpc.solve(self.problem, x0, params, guess=guess, options=self.options)

        # Shared parameters stay unbatched, so the batch shares their factorisation.
        axes = tuple(0 if batched else None for batched in layout.batched)
        try:
            return _pack(jax.vmap(solve_one, in_axes=axes)(*arrays))
        except (TypeError, ValueError) as error:
            shared = [each for each, axis in zip(arrays, axes, strict=True) if axis is None]
            if any(each.shape[:1] == arrays[0].shape[:1] for each in shared):
                error.add_note(
                    "A parameter with one value per instance must be wrapped in "
                    "diffmpc.torch.PerInstance; all others are shared by the batch."
                )
            raise

    def _solve_with_pullback(
        self, layout: _Layout, varied: tuple[int, ...], arrays: list[Any]
    ) -> tuple[Any, Any]:
        def outputs(*variables: Any) -> tuple[list[Any], _Packed]:
            chosen = dict(zip(varied, variables, strict=True))
            packed = self._solve(layout, [chosen.get(i, each) for i, each in enumerate(arrays)])
            return packed.outputs, packed

        # The pullback is a pytree of the forward pass's results: backward solves nothing again.
        _, pullback, packed = jax.vjp(outputs, *(arrays[i] for i in varied), has_aux=True)
        return packed, pullback


@partial(jax.jit, static_argnums=0)
def _pull_back(shapes: tuple[tuple[int, ...], ...], pullback: Any, cotangents: list[Any]) -> Any:
    dtype = next(each.dtype for each in cotangents if each is not None)
    pairs = zip(shapes, cotangents, strict=True)
    return pullback([jnp.zeros(shape, dtype) if each is None else each for shape, each in pairs])


class _Solve(torch.autograd.Function):
    """One call. All that backward needs is on `ctx`, so calls may overlap."""

    @staticmethod
    def forward(
        ctx: Any, solver: _Solver, layout: _Layout, varied: tuple[int, ...], *tensors: torch.Tensor
    ) -> Any:
        with _scope(tensors[0]):
            arrays = [_copy_to_jax(tensor) for tensor in tensors]
            packed, ctx.pullback = solver.solve_with_pullback(layout, varied, arrays)
        ctx.varied, ctx.shapes = varied, tuple(each.shape for each in packed.outputs)
        ctx.set_materialize_grads(False)
        return *map(_to_torch, packed.outputs), packed

    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor | None) -> Any:
        if torch.is_grad_enabled():
            raise RuntimeError("MPCLayer has first derivatives only: create_graph must be False")
        gradients: list[Any] = [None] * len(ctx.needs_input_grad)
        if given := [each for each in cotangents if each is not None]:
            with _scope(given[0]):
                arrays = [None if each is None else _to_jax(each) for each in cotangents[:-1]]
                found = _pull_back(ctx.shapes, ctx.pullback, arrays)
            for index, gradient in zip(ctx.varied, found, strict=True):
                gradients[3 + index] = _to_torch(gradient)  # after solver, layout and varied
        return tuple(gradients)


def _flatten_arguments(x0: Any, params: Any, guess: Any) -> tuple[list[torch.Tensor], _Layout]:
    """The checked leaves, as tensors of one precision."""
    if not isinstance(x0, torch.Tensor):
        raise TypeError(f"x0 must be a tensor of shape (batch, nx), not {type(x0).__name__}")
    if x0.ndim != 2 or not len(x0):
        raise ValueError(
            f"x0 must have shape (batch, nx) with batch >= 1, not {tuple(x0.shape)}; "
            "for one instance pass x0[None]"
        )
    if isinstance(guess, diffmpc.Solution) or getattr(guess, "ndim", 0) == 3:
        guess = PerInstance(guess)
    leaves, structure = jax.tree.flatten((PerInstance(x0), params, guess))
    if any(isinstance(leaf, _CONTAINERS) for leaf in leaves):
        return _flatten_arguments(x0, jax.tree.map(_as_pytree, params), guess)
    layout = _layout_of(structure)
    described = zip(layout.names, layout.batched, leaves, strict=True)
    return _in_one_precision([_checked_leaf(*each, x0) for each in described]), layout


def _as_pytree(leaf: Any) -> Any:
    if isinstance(leaf, torch.nn.ParameterDict):
        return dict(leaf)
    return list(leaf) if isinstance(leaf, torch.nn.ParameterList) else leaf


@lru_cache(maxsize=256)
def _layout_of(structure: Any) -> _Layout:
    """Cached, because walking the tree in Python takes as long as a small solve."""
    names: list[str] = []
    batched: list[bool] = []

    def unwrap(name: str, tree: Any, per_instance: bool = False) -> Any:
        def visit(path: Any, leaf: Any) -> Any:
            inner = name + jax.tree_util.keystr(path)
            if isinstance(leaf, PerInstance):
                return unwrap(inner, leaf.value, True)
            names.append(inner)
            batched.append(per_instance)
            return leaf

        return jax.tree.map_with_path(visit, tree, is_leaf=lambda x: isinstance(x, PerInstance))

    arguments = structure.unflatten([0] * structure.num_leaves)
    plain = tuple(map(unwrap, ("x0", "params", "guess"), arguments))
    return _Layout(jax.tree.structure(plain), tuple(names), tuple(batched))


def _checked_leaf(name: str, per_instance: bool, leaf: Any, x0: torch.Tensor) -> Any:
    if not isinstance(leaf, torch.Tensor) and type(leaf) is not float:
        if not isinstance(leaf, np.ndarray | np.generic | jax.Array | int):
            raise TypeError(f"{name} must be a tensor or a number, not {type(leaf).__name__}")
        leaf = torch.from_numpy(np.array(leaf)).to(x0.device)
    if per_instance and (shape := tuple(getattr(leaf, "shape", ())))[:1] != x0.shape[:1]:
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
    if name.startswith("guess"):
        return leaf.detach()
    if torch.autograd.forward_ad.unpack_dual(leaf).tangent is not None:
        raise RuntimeError(f"MPCLayer has no forward mode, but {name} carries a tangent")
    return leaf


def _in_one_precision(leaves: list[Any]) -> list[torch.Tensor]:
    """Promote as PyTorch does: float64 if any tensor is, and Python's floats follow."""
    wide = any(getattr(leaf, "dtype", None) == torch.float64 for leaf in leaves)
    dtype = torch.float64 if wide else torch.float32

    def convert(leaf: Any) -> torch.Tensor:
        if isinstance(leaf, float):
            return torch.tensor(leaf, dtype=dtype, device=leaves[0].device)
        if leaf.dtype == dtype:
            return leaf
        if leaf.is_floating_point():
            return leaf.to(dtype)
        if not wide and leaf.dtype == torch.int64 and (leaf.int() != leaf).any():
            raise ValueError("params holds an integer beyond 32 bits; pass x0 as float64")
        return leaf

    return [leaves[0].to(dtype), *map(convert, leaves[1:])]


@contextmanager
def _scope(like: Any) -> Iterator[None]:
    """JAX settings that suit this tensor, for this thread and this call alone."""
    wide = like.dtype == torch.float64 or jax.enable_x64.value
    with jax.enable_x64(wide), jax.default_device("cpu" if like.is_cpu else None):
        yield


def _to_jax(tensor: torch.Tensor) -> Any:
    """A view, for a call that ends before the caller can write to the tensor again."""
    if not tensor.is_cpu:
        return _copy_to_jax(tensor)
    # A jitted function takes a NumPy view faster than JAX builds an array from the capsule.
    return np.from_dlpack(tensor.detach().resolve_neg())


def _copy_to_jax(tensor: torch.Tensor) -> Any:
    """For an input that JAX may keep: it takes its arrays to be immutable."""
    if tensor.is_cpu:
        return _to_jax(tensor).copy()
    return jax.dlpack.from_dlpack(tensor.detach().clone(memory_format=torch.contiguous_format))


def _to_torch(array: Any) -> torch.Tensor:
    # Each result of a compiled function has a buffer of its own, so the caller may write to it.
    if array.device.platform == "cpu":  # no stream to agree on, which saves a third of the time
        return torch.from_dlpack(array.__dlpack__())
    return torch.from_dlpack(array)
