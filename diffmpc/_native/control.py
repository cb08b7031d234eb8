"""Loops and branches. Lanes that have finished, or take another branch, keep their values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .elementwise import Params
from .graph import Buffer, Exit, Graph, Node, Unsupported, is_constant
from .tables import Table, Value, as_table, each, layout, repeat, spill, unroll, view, write

if TYPE_CHECKING:
    from .translate import Scope


class _Registers:
    """A small array that a loop or a branch changes."""

    def __init__(self, graph: Graph, initial: Value) -> None:
        self.graph = graph
        self.variables = each(graph.variable, unroll(graph, initial))

    def read(self) -> Value:
        return each(self.graph.read, self.variables)

    def result(self) -> Value:
        value = unroll(self.graph, self.read())
        if self.graph.block is not self.graph.top or not value.size:
            return value
        # Through memory, a result that no instance affects is computed once for each call.
        return unroll(self.graph, spill(self.graph, value)).reshape(value.shape)

    def write(self, new: Value) -> None:
        each(self.graph.assign, self.variables, unroll(self.graph, new))


class _Rows:
    """A large array that a loop changes. Each pass reads one half of a buffer and fills the other."""

    def __init__(self, graph: Graph, initial: Table) -> None:
        self.graph, self.shape = graph, initial.shape
        rows, width = layout(initial.shape)
        self.buffer = Buffer(initial.dtype, 2 * rows, width)
        self.first = graph.variable(graph.constant(0))
        write(graph, self.buffer, graph.constant(0), initial)

    def read(self) -> Value:
        return view(self.graph, self.buffer, self.shape, self.graph.read(self.first))

    result = read

    def write(self, new: Value) -> None:
        graph = self.graph
        other = graph.apply("sub", graph.constant(self.shape[0]), graph.read(self.first))
        write(graph, self.buffer, other, as_table(graph, new))
        graph.assign(self.first, other)


def _carries(scope: Scope, values: Sequence[Value]) -> list[_Registers | _Rows]:
    graph = scope.graph
    return [
        _Rows(graph, as_table(graph, x)) if scope.is_long(x.shape) else _Registers(graph, x)
        for x in values
    ]


def _keep(graph: Graph, active: Node, new: Value, old: Value, long: bool) -> Value:
    if not long:
        return each(graph.keep, active, unroll(graph, new), unroll(graph, old))
    a, b = as_table(graph, new), as_table(graph, old)
    return Table(a.shape, a.dtype, lambda i: each(graph.keep, active, a.row(i), b.row(i)))


def _stacked(graph: Graph, buffer: Buffer, row: np.ndarray) -> Value:
    """A scan's result. Only elements that change from row to row are read back from memory."""
    shape = (buffer.rows, *row.shape)
    if not row.size:
        return np.empty(shape, object)
    changing = {node: j for j, node in enumerate(row.flat) if node.block.depth > graph.block.depth}
    if not changing:
        return repeat(row, buffer.rows, buffer.dtype)
    saved = view(graph, buffer, shape)

    def rule(index: Node) -> np.ndarray:
        loaded = saved.row(index).ravel()
        return each(lambda node: loaded[changing[node]] if node in changing else node, row)

    return Table(shape, buffer.dtype, rule, saved.memory)


def scan(scope: Scope, params: Params, outs: Sequence[Any], *values: Value) -> list[Value]:
    graph, length, body = scope.graph, params["length"], params["jaxpr"]
    fixed, count = params["num_consts"], params["num_carry"]
    consts, initial, xs = values[:fixed], values[fixed : fixed + count], values[fixed + count :]
    if length == 0:
        return [*initial, *(np.empty(out.shape, object) for out in outs[count:])]
    inner = scope.inside_scan(body.jaxpr)
    carries = _carries(inner, initial)
    tables = [as_table(graph, x) if x.size else None for x in xs]
    buffers = [graph.buffer(out.dtype, *layout(out.shape)) for out in outs[count:]]
    with graph.loop(length, params["reverse"]) as index:
        rows = [
            table.row(index) if table else np.empty(x.shape[1:], object)
            for table, x in zip(tables, xs, strict=True)
        ]
        results = inner.run(body, [*consts, *(carry.read() for carry in carries), *rows])
        ys = [unroll(graph, y) for y in results[count:]]
        for buffer, y in zip(buffers, ys, strict=True):
            graph.store(buffer, index, y.flat, graph.block)
        for carry, new in zip(carries, results, strict=False):
            carry.write(new)
    stacked = [_stacked(graph, buffer, y) for buffer, y in zip(buffers, ys, strict=True)]
    return [*(carry.result() for carry in carries), *stacked]


def while_loop(scope: Scope, params: Params, outs: Sequence[Any], *values: Value) -> list[Value]:
    graph, split = scope.graph, params["cond_nconsts"]
    fixed = split + params["body_nconsts"]
    carries = _carries(scope, values[fixed:])
    with graph.nested("while") as block:
        current = [carry.read() for carry in carries]
        (test,) = scope.run(params["cond_jaxpr"], [*values[:split], *current])
        if test.shape:
            raise Unsupported("a while loop under vmap")
        active = unroll(graph, test).item()
        inner = scope.where(active)
        block.control = graph.apply("any", inner.mask)
        block.statements.append(Exit(block))
        results = inner.run(params["body_jaxpr"], [*values[split:fixed], *current])
        for carry, new, old in zip(carries, results, current, strict=True):
            carry.write(_keep(graph, active, new, old, isinstance(carry, _Rows)))
    return [carry.result() for carry in carries]


def cond(scope: Scope, params: Params, outs: Sequence[Any], *values: Value) -> list[Value]:
    graph, branches = scope.graph, params["branches"]
    which, operands = unroll(graph, values[0]).item(), values[1:]
    if platforms := params.get("branches_platforms"):
        here = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
        return scope.run(branches[here], operands)
    if is_constant(which):
        return scope.run(branches[int(np.clip(which.detail, 0, len(branches) - 1))], operands)
    which = graph.apply("max", which, graph.constant(0, which.dtype))
    which = graph.apply("min", which, graph.constant(len(branches) - 1, which.dtype))
    slots = [
        graph.buffer(out.dtype, *layout(out.shape))
        if scope.is_long(out.shape)
        else _Registers(graph, np.full(out.shape, graph.constant(0, out.dtype)))
        for out in outs
    ]
    for number, branch in enumerate(branches):
        taken = graph.apply("eq", which, graph.constant(number, which.dtype))
        inner = scope.where(taken)
        with graph.nested("if", graph.apply("any", inner.mask)):
            for slot, new in zip(slots, inner.run(branch, operands), strict=True):
                # The first branch may fill every lane, as later ones overwrite their own.
                if isinstance(slot, _Registers):
                    slot.write(_keep(graph, taken, new, slot.read(), False) if number else new)
                    continue
                if number:
                    new = _keep(graph, taken, new, view(graph, slot, new.shape), True)
                write(graph, slot, graph.constant(0), as_table(graph, new))
    return [
        slot.result() if isinstance(slot, _Registers) else view(graph, slot, out.shape)
        for slot, out in zip(slots, outs, strict=True)
    ]


RULES = {"scan": scan, "while": while_loop, "cond": cond}
