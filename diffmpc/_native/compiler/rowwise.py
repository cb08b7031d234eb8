"""JAX's array primitives on horizon-sized arrays, a row at a time, in code of a fixed size.

A rule is rule(graph, params, out, *values). It returns None if the operation mixes rows in a way
that it cannot express, and the operands are then unrolled.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from . import unrolled
from .elementwise import Params, combine
from .graph import Graph
from .program import Node
from .tables import Table, Value, as_table, each, layout, nodes, repeat, unroll, view, write


def mapped(graph: Graph, out: Any, function: Callable[..., Any], values: Sequence[Value]) -> Table:
    """Applies `function` to matching rows. Scalars and single rows go with every row."""
    tables = [as_table(graph, x if x.shape else unroll(graph, x)[None]) for x in values]

    def rule(index: Node) -> Any:
        rows = [x.row(graph.constant(0) if x.shape[0] == 1 else index) for x in tables]
        graph.spend(max(row.size for row in rows))
        return function(*rows)

    repeated = all(x.repeated or x.shape[0] == 1 for x in tables)
    return Table(out.shape, out.dtype, rule, repeated=repeated)


def elementwise(
    graph: Graph, out: Any, function: Callable[..., Node], values: Sequence[Value]
) -> Table:
    """Applies `function` to the elements of arrays that broadcast together."""
    tables = [as_table(graph, x if x.shape else unroll(graph, x)[None]) for x in values]
    result = mapped(graph, out, functools.partial(each, function), tables)
    rules = [x.element for x in tables if x.element and (x.uniform or x.shape == out.shape)]
    if len(rules) == len(tables):
        result.element = functools.cache(lambda at: function(*(rule(at) for rule in rules)))
        result.uniform = all(x.uniform for x in tables)
    return result


def _within_rows(name: str, graph: Graph, params: Params, out: Any, *values: Value) -> Table:
    """An operation that leaves the leading axis alone, by its unrolled rule on one row."""
    single = jax.ShapeDtypeStruct((1, *out.shape[1:]), out.dtype)

    def function(*rows: np.ndarray) -> Any:
        return unrolled.RULES[name](graph, params, single, *(row[None] for row in rows))

    return mapped(graph, out, function, values)


def rows(graph: Graph, value: Value, start: int, count: int, step: int = 1) -> Value:
    if not isinstance(value, Table):
        return value[start::step][:count]
    if count == 0:
        return np.empty((0, *value.shape[1:]), object)
    if count == 1:
        return value.row(graph.constant(start))[None]
    if step == 1 and (start, count) in value.parts:
        return value.parts[start, count]
    memory = None
    if value.memory and step == 1:
        memory = value.memory[0], graph.offset(value.memory[1], start), value.memory[2]

    def rule(index: Node) -> np.ndarray:
        return value.row(graph.offset(graph.scaled(index, step), start))

    part = Table((count, *value.shape[1:]), value.dtype, rule, memory, value.repeated)
    if (element := value.element) and step == 1:
        part.element = lambda at: element(graph.offset(at, start * math.prod(value.shape[1:])))
        part.uniform = value.uniform
    return part


def _slice(graph: Graph, params: Params, out: Any, x: Value) -> Value:
    first, *rest = unrolled.slices(params)
    part = rows(graph, x, first.start, out.shape[0], first.step)
    if part.shape == out.shape:
        return part
    if not isinstance(part, Table):
        return part[:, *rest]
    return mapped(graph, out, lambda row: row[tuple(rest)], [part])


def _split(graph: Graph, params: Params, out: Any, x: Value) -> list[Value]:
    axis, parts = params["axis"], []
    for end, size in zip(itertools.accumulate(params["sizes"]), params["sizes"], strict=True):
        starts, limits = [0] * len(x.shape), list(x.shape)
        starts[axis], limits[axis] = end - size, end
        part = jax.ShapeDtypeStruct(tuple(np.subtract(limits, starts).tolist()), out.dtype)
        window = {"start_indices": starts, "limit_indices": limits, "strides": None}
        parts.append(_slice(graph, window, part, x) if part.size else np.empty(part.shape, object))
    return parts


def _join(graph: Graph, out: Any, parts: Sequence[Value]) -> Table:
    """Concatenates along the leading axis. A copy is cheaper than a test in every later loop."""
    tables = [as_table(graph, part) for part in parts if part.size]
    if len(tables) == 1:
        return tables[0]
    starts = [0, *itertools.accumulate(table.shape[0] for table in tables)][:-1]
    buffer = graph.buffer(out.dtype, *layout(out.shape))
    for start, table in zip(starts, tables, strict=True):
        write(graph, buffer, graph.constant(start), table)
    joined = view(graph, buffer, out.shape)

    def rule(index: Node) -> np.ndarray:
        if index.op != "const":
            return joined.row(index)
        part = int(np.searchsorted(starts, index.detail, "right")) - 1
        return tables[part].row(graph.offset(index, -starts[part]))

    # A part that all instances share stays shared when it is sliced out again.
    ready = {
        (start, table.shape[0]): table
        for start, table in zip(starts, tables, strict=True)
        if table.memory or table.repeated
    }
    return Table(out.shape, out.dtype, rule, joined.memory, element=joined.element, parts=ready)


def _concatenate(graph: Graph, params: Params, out: Any, *parts: Value) -> Table:
    if params["dimension"] == 0:
        return _join(graph, out, parts)
    return _within_rows("concatenate", graph, params, out, *(part for part in parts if part.size))


def _pad(graph: Graph, params: Params, out: Any, x: Value, fill: np.ndarray) -> Value | None:
    (low, high, interior), *rest = params["padding_config"]
    if interior or low < 0 or high < 0 or not x.size:
        return None
    wide = jax.ShapeDtypeStruct((x.shape[0], *out.shape[1:]), out.dtype)
    middle = mapped(graph, wide, lambda row: unrolled.pad(row, fill.item(), rest), [x])
    blank = np.broadcast_to(fill, out.shape[1:])
    return _join(
        graph, out, [repeat(blank, low, out.dtype), middle, repeat(blank, high, out.dtype)]
    )


def _broadcast(graph: Graph, params: Params, out: Any, x: Value) -> Value | None:
    axes = [axis - 1 for axis in params["broadcast_dimensions"]]
    if -1 not in axes:
        row = unrolled.broadcast(unroll(graph, x), out.shape[1:], axes)
        return repeat(row, out.shape[0], out.dtype)
    if axes[0] != -1:
        return None
    return mapped(graph, out, lambda row: unrolled.broadcast(row, out.shape[1:], axes[1:]), [x])


def _iota(graph: Graph, params: Params, out: Any) -> Table:
    if params["dimension"]:
        single = jax.ShapeDtypeStruct((1, *out.shape[1:]), out.dtype)
        return repeat(unrolled.RULES["iota"](graph, params, single)[0], out.shape[0], out.dtype)
    return Table(
        out.shape, out.dtype, lambda i: np.full(out.shape[1:], graph.convert(i, out.dtype))
    )


def _reshape(graph: Graph, params: Params, out: Any, x: Value) -> Value | None:
    if x.shape[:1] != out.shape[:1] or not isinstance(x, Table):
        return None
    return Table(out.shape, out.dtype, x.row, x.memory, x.repeated, x.element, x.uniform)


def _rev(graph: Graph, params: Params, out: Any, x: Value) -> Value:
    if 0 in params["dimensions"]:
        x = rows(graph, x, x.shape[0] - 1, x.shape[0], -1)
    return _within_rows("rev", graph, params, out, x)


def _reduce(name: str, graph: Graph, params: Params, out: Any, x: Value) -> Value | None:
    if not isinstance(x, Table):
        return None
    if 0 not in params["axes"]:
        return _within_rows(name, graph, params, out, x)
    op, axes = unrolled.REDUCTIONS[name], [axis - 1 for axis in params["axes"] if axis]
    if x.repeated and op in ("max", "min", "and", "or"):
        return unrolled.reduce(graph, op, x.row(graph.constant(0)), axes, out.dtype)
    totals = each(graph.variable, np.full(out.shape, unrolled.identity(graph, op, out.dtype)))
    element = x.element if not out.shape else None
    # A few elements at a time, so that the loop does not wait for the total after each one.
    count = next(n for n in (4, 3, 2, 1) if x.size % n == 0)
    with graph.loop(x.size // count if element else x.shape[0]) as index:
        if element:
            positions = (graph.offset(graph.scaled(index, count), j) for j in range(count))
            part = unrolled.reduce(
                graph, op, nodes(map(element, positions), (count,)), [0], x.dtype
            )
        else:
            part = unrolled.reduce(graph, op, x.row(index), axes, out.dtype)
        updated = each(functools.partial(combine, graph, op), each(graph.read, totals), part)
        each(graph.assign, totals, updated)
    return each(graph.read, totals)


def _dot_general(graph: Graph, params: Params, out: Any, a: Value, b: Value) -> Value | None:
    (summed, _), (batch_a, batch_b) = params["dimension_numbers"]
    if not (a.size and b.size and a.shape):
        return None
    if tuple(batch_a[:1]) == tuple(batch_b[:1]) == (0,):
        return _within_rows("dot_general", graph, params, out, a, b)
    if batch_a or 0 in summed or (summed and not isinstance(a, Table)):
        return None
    single, whole = jax.ShapeDtypeStruct((1, *out.shape[1:]), out.dtype), unroll(graph, b)
    product = functools.partial(unrolled.RULES["dot_general"], graph, params, single)
    return mapped(graph, out, lambda row: product(row[None], whole), [a])


def _unless(name: str, mixes_rows: Callable[[Params], bool]) -> Callable[..., Value | None]:
    def rule(graph: Graph, params: Params, out: Any, *values: Value) -> Value | None:
        return None if mixes_rows(params) else _within_rows(name, graph, params, out, *values)

    return rule


RULES: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(_reduce, name) for name in unrolled.REDUCTIONS},
    **{name: _unless(name, lambda p: 0 in p["axes"]) for name in ("argmax", "argmin")},
    **{name: _unless(name, lambda p: p["axis"] == 0) for name in ("cumsum", "cumprod", "stack")},
    "transpose": _unless("transpose", lambda p: p["permutation"][0] != 0),
    "reshape": lambda g, p, out, x: None if p["dimensions"] else _reshape(g, p, out, x),
    "squeeze": _reshape,
    "slice": _slice,
    "split": _split,
    "concatenate": _concatenate,
    "pad": _pad,
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "rev": _rev,
    "dot_general": _dot_general,
}
