"""Writes a graph as C++: `prologue` runs once for each call, and `group` for each set of lanes."""

from typing import Any

import numpy as np

from .analysis import Plan, analyse
from .expressions import Speller, c_type, literal, widen
from .graph import (
    BOOL,
    INDEX,
    Assign,
    Block,
    Buffer,
    Call,
    Exit,
    Graph,
    Node,
    Operand,
    Store,
    Unsupported,
)
from .runtime import Program

MAX_LINES = 30_000
_ALIGNMENT = 128
# A larger per-instance argument is turned into vectors a row at a time, as rows are needed.
_MAX_PACKED_AT_ONCE = 1024
# A still larger one is read where it lies.
_MAX_PACKED = 1 << 18
_SIGNATURE = """extern "C" void {}(void* const* inputs, void* const* outputs, char* shared,
    char* scratch, i64 first, i64 count) {{
const Group g{{inputs, outputs, shared, scratch, first, count}};"""


class _Memory:
    """Gives out offsets into one block of memory."""

    def __init__(self, name: str) -> None:
        self.name, self.size = name, 0
        self._offsets: dict[Any, int] = {}

    def place(self, owner: Any, size: int) -> str:
        if owner not in self._offsets:
            self._offsets[owner] = self.size
            self.size += -(-size // _ALIGNMENT) * _ALIGNMENT
        return f"({self.name} + {self._offsets[owner]})"


class _Function:
    """Writes the statements in `live`. A node is written just before its first use."""

    def __init__(
        self, plan: Plan, live: set[Any], speller: Speller, shared: _Memory, mask_bytes: int
    ) -> None:
        self.plan, self.live, self.speller, self.mask_bytes = plan, live, speller, mask_bytes
        self.shared, self.scratch = shared, _Memory("scratch")
        self.names: dict[Any, str] = {}
        self.lines: dict[Block, list[str]] = {}
        self.header: list[str] = []
        self.done: set[Any] = set()

    def is_vector(self, item: Any) -> bool:
        return item in self.plan.varying

    def _type(self, item: Any) -> str:
        return c_type(item.dtype, self.is_vector(item))

    def _new_name(self, item: Any, prefix: str) -> str:
        self.names[item] = f"{prefix}{len(self.names)}"
        return self.names[item]

    def _once(self, *key: Any) -> bool:
        new = key not in self.done
        self.done.add(key)
        return new

    def _argument(self, buffer: Buffer) -> str:
        if self._once("argument", buffer):
            kind, number = c_type(buffer.dtype), buffer.argument
            self.header.append(f"const {kind}* const a{number} = (const {kind}*)inputs[{number}];")
        return f"a{buffer.argument}"

    def _pointer(self, buffer: Buffer) -> str:
        if buffer.argument is not None and not buffer.batched:
            return self._argument(buffer)
        if buffer not in self.names:
            element = buffer.dtype.itemsize
            if self.is_vector(buffer):
                element = self.speller.lanes * (self.mask_bytes if buffer.dtype == BOOL else element)
            memory = self.shared if buffer in self.plan.shared else self.scratch
            place = memory.place(buffer, buffer.rows * buffer.width * element)
            kind = self._type(buffer)
            self.header.append(f"{kind}* const {self._new_name(buffer, 'm')} = ({kind}*){place};")
        return self.names[buffer]

    def _pack(self, buffer: Buffer, start: str, count: int) -> str:
        ends = f"{self._pointer(buffer)} + {start}, {self._argument(buffer)} + {start}"
        return f"pack<{int(buffer.dtype == BOOL)}>(g, {ends}, {buffer.rows * buffer.width}, {count});"

    def _whole(self, buffer: Buffer) -> str:
        if buffer.batched and self._once("packed", buffer):
            self.header.append(self._pack(buffer, "0", buffer.rows * buffer.width))
        return self._pointer(buffer)

    def _pack_row(self, buffer: Buffer, row: Node, block: Block) -> None:
        flags = f"packed{buffer.argument}"
        if self._once("flags", buffer):
            self.header.append(f"char* const {flags} = {self.scratch.place(flags, buffer.rows)};")
            self.header.append(f"__builtin_memset({flags}, 0, {buffer.rows});")
        if self._once("row", buffer, row):
            index = self.name(row)
            pack = self._pack(buffer, f"{index} * {buffer.width}", buffer.width)
            self.lines[block].append(f"if (!{flags}[{index}]) {{ {flags}[{index}] = 1; {pack} }}")

    def _index(self, row: Node, stride: int, column: int) -> str:
        if row.op == "const":
            return str(int(row.detail) * stride + column)
        return f"{self.name(row)} * {stride} + {column}"

    def _load(self, node: Node) -> None:
        (buffer, stride, column), (row,) = node.detail, node.args
        index, size = self._index(row, stride, column), buffer.rows * buffer.width
        lazy = buffer.batched and size > _MAX_PACKED_AT_ONCE
        in_place = lazy and (size > _MAX_PACKED or stride != buffer.width or stride == 1)
        if not (self.is_vector(row) or in_place):
            if lazy:
                self._pack_row(buffer, row, node.block)
            # Naming the element at each use, not once, keeps it out of the registers.
            self.names[node] = f"{self._pointer(buffer) if lazy else self._whole(buffer)}[{index}]"
            return
        if not self.is_vector(row):
            index = widen(f"i64({index})", INDEX)
        source = f"g, {self._argument(buffer)}, {size}" if buffer.batched else self._pointer(buffer)
        text = f"gather<{self._type(node)}>({source}, {index})"
        self._define(node, f"{text} != 0" if node.dtype == BOOL else text)

    def _define(self, node: Node, text: str) -> None:
        self.lines[node.block].append(f"{self._type(node)} {self._new_name(node, 'v')} = {text};")

    def name(self, node: Node, vector: bool = False) -> str:
        pending = [node]  # Long chains of sums would overflow Python's stack.
        while pending:
            top = pending[-1]
            if top in self.names:
                pending.pop()
            elif missing := [arg for arg in top.args if arg not in self.names]:
                pending += reversed(missing)
            elif top.op == "const":
                self.names[top] = literal(top)
            elif top.op == "load":
                self._load(top)
            else:
                self._define(top, self.speller.operation(top, self.is_vector, self.name))
        text = self.names[node]
        return widen(text, node.dtype) if vector and not self.is_vector(node) else text

    def _operand(self, operand: Operand) -> str:
        buffer = operand.buffer
        start = f"{self._whole(buffer)} + {self._index(operand.row, buffer.width, 0)}"
        if operand.stride is None:
            return start
        return f"Stages<{self._type(buffer)}>{{{start}, {operand.stride}}}"

    def _call(self, call: Call) -> str:
        args = ", ".join([*map(self._operand, call.operands), *map(self._pointer, call.results)])
        if call.function == "output":
            (position, size), dtype = call.sizes, call.operands[0].buffer.dtype
            target = f"({c_type(dtype)}*)outputs[{position}]"
            return f"unpack<{int(dtype == BOOL)}>(g, {target}, {args}, {size});"
        horizon, *sizes = call.sizes
        if call.function == "sweep":
            sizes.append(int(call.results[2] in self.live))
        return f"{call.function}<{', '.join(map(str, sizes))}>({horizon}, {args});"

    def _statement(self, statement: Any) -> list[str]:
        match statement:
            case Store(buffer=buffer):
                value = self.name(statement.value, self.is_vector(buffer))
                index = self._index(statement.row, buffer.width, statement.column)
                return [f"{self._pointer(buffer)}[{index}] = {value};"]
            case Assign(variable=variable):
                value = self.name(statement.value, self.is_vector(variable))
                if variable in self.names:
                    return [f"{self.names[variable]} = {value};"]
                return [f"{self._type(variable)} {self._new_name(variable, 'c')} = {value};"]
            case Node():
                self._define(statement, self.names[statement.detail])
                return []
            case Exit(block=Block(control=Node() as test)):
                return [f"if (!{self.name(test)}) break;"]
            case Call():
                return [self._call(statement)]
        return [self._opening(statement), *self.body(statement), "}"]

    def _opening(self, block: Block) -> str:
        assert block.control is not None
        if block.kind == "while":
            return "for (;;) {"
        if block.kind == "if":
            return f"if ({self.name(block.control)}) {{"
        i = self._new_name(block.control, "i")
        if block.reverse:
            return f"for (i64 {i} = {block.length - 1}; {i} >= 0; --{i}) {{"
        return f"for (i64 {i} = 0; {i} < {block.length}; ++{i}) {{"

    def body(self, block: Block) -> list[str]:
        lines = self.lines[block] = []
        for statement in block.statements:
            if statement in self.live or isinstance(statement, Exit):
                lines.extend(self._statement(statement))
        return self.lines.pop(block)


def emit(
    graph: Graph, outputs: list[Call], lanes: int, real: np.dtype, register_bytes: int
) -> Program:
    plan, speller, shared = analyse(outputs), Speller(lanes, register_bytes), _Memory("shared")
    lines, scratch_bytes = [], 0
    for name, live in (("prologue", plan.prologue), ("group", plan.group)):
        function = _Function(plan, live, speller, shared, real.itemsize)
        body = function.body(graph.top)
        lines += [_SIGNATURE.format(name), *function.header, *body, "}"]
        scratch_bytes = max(scratch_bytes, function.scratch.size)
    if len(lines) > MAX_LINES:
        raise Unsupported(f"{len(lines)} lines of code would take too long to compile")
    preamble = [
        f"#define LANES {lanes}",
        f"#define MASK i{8 * real.itemsize}",
        f"#define REGISTER_BYTES {register_bytes}",
        '#include "riccati.h"',
        *speller.declarations.values(),
    ]
    return Program("\n".join([*preamble, *lines, ""]), lanes, shared.size, scratch_bytes)
