"""Writes the statements of one C++ function."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .expressions import Argument, c_type
from .program import (
    BOOL,
    INDEX,
    Assign,
    Block,
    Buffer,
    Call,
    Exit,
    Node,
    Operand,
    Product,
    Store,
    innermost,
    split_index,
)
from .values import Address, Values

_SHORTEST_RUN = 6  # of stores, for a call to replace them

_Write = tuple[Address, str, Address | None]  # the target, the value, and where that lies


def _integers(*values: int) -> list[Argument]:
    return [("i64", value) for value in values]


def _run_length(writes: Sequence[_Write], start: int) -> tuple[int, int | None]:
    """How many writes from `start` on are one copy, and its step, or None if they are one fill."""
    (target, offset), value, source = writes[start]
    following = writes[start + 1][2] if start + 1 < len(writes) else None
    step = following[1] - source[1] if source and following else None
    count = 1
    while start + count < len(writes):
        to, text, origin = writes[start + count]
        same = origin == (source[0], source[1] + count * step) if source and step else text == value
        if not same or to != (target, offset + count):
            break
        count += 1
    return count, step or None


class Function(Values):
    """Writes the statements in `live`."""

    def body(self, block: Block, live: set[Any]) -> list[str]:
        lines = self.lines[block] = []
        statements = (s for s in block.statements if s in live or isinstance(s, Exit))
        for buffer, group in itertools.groupby(statements, lambda s: getattr(s, "buffer", None)):
            if buffer:
                self._stores(block, buffer, [*group])  # type: ignore[list-item]
                continue
            for statement in group:
                lines.extend(self._statement(statement, live))
        return self.lines.pop(block)

    def _stores(self, block: Block, buffer: Buffer, stores: list[Store]) -> None:
        # A value that takes work is stored at once, which frees its register.
        for plain, group in itertools.groupby(stores, lambda s: self._is_ready(s.value)):
            writes = (self._write(buffer, s) for s in group)
            if plain and buffer.dtype != BOOL:
                self.lines[block].extend([*self._runs([*writes])])
                continue
            for (pointer, offset), value, _ in writes:
                self.lines[block].append(f"{pointer}[{offset}] = {value};")

    def _is_ready(self, node: Node) -> bool:
        return node in self.names or node.op in ("const", "load")

    def _write(self, buffer: Buffer, store: Store) -> _Write:
        value = self.name(store.value, self.is_vector(buffer))
        return self.address(buffer, store.row, store.column), value, self.addresses.get(store.value)

    def _runs(self, writes: list[_Write]) -> Iterator[str]:
        start = 0
        while start < len(writes):
            (pointer, offset), value, source = writes[start]
            count, step = _run_length(writes, start)
            if count < _SHORTEST_RUN:
                count = 1
                yield f"{pointer}[{offset}] = {value};"
            elif source and step:
                yield f"copy({pointer} + {offset}, {source[0]} + {source[1]}, {step}, {count});"
            else:
                yield f"fill({pointer} + {offset}, {value}, {count});"
            start += count

    def _statement(self, statement: Any, live: set[Any]) -> list[str]:
        match statement:
            case Assign(variable=variable):
                value = self.name(statement.value, self.is_vector(variable))
                if variable in self.names:
                    return [f"{self.names[variable]} = {value};"]
                return [f"{self.type(variable)} {self.new_name(variable, 'c')} = {value};"]
            case Node(op="read") if statement in self.plan.direct:
                self.names[statement] = self.names[statement.detail]
            case Node(op="read") if statement not in self.names:
                self.define(statement, self.names[statement.detail])
            case Node():
                text = self.name(statement)
                if statement in self.addresses:
                    self.define(statement, text)
            case Exit(block=Block(control=Node() as test)):
                line = f"if (!{self.name(test)}) break;"
                if test.args and self.is_vector(test.args[0]):
                    self.exits[line] = self.name(test.args[0])
                return [line]
            case Call():
                return [self._call(statement, live)]
            case Product():
                return [self._product(statement)]
            case Block() if move := self._bulk_move(statement, live):
                return [move]
            case Block():
                return [*self._opening(statement), *self.body(statement, live), "}"]
        return []

    def _bulk_move(self, block: Block, live: set[Any]) -> str | None:
        """A loop that only copies or clears memory, as a call that runs and compiles faster."""
        statements = [s for s in block.statements if s in live]
        if (
            len(statements) != 1
            or block.kind != "for"
            or not isinstance(store := statements[0], Store)
        ):
            return None
        value = store.value
        while value.op == "keep" and not self.is_vector(value.args[0]):
            value = value.args[1]
        if not (target := self._run_of(block, store.buffer, store.row, store.column)):
            return None
        size = f"{block.length} * sizeof({self.type(store.buffer)})"
        if value.op == "const" and not any(value.detail.tobytes()):
            return f"__builtin_memset({target}, 0, {size});"
        if value.op != "load" or self.type(value) != self.type(store.buffer):
            return None
        source = self._run_of(block, value.detail[0], value.args[0], value.detail[1])
        return source and f"__builtin_memmove({target}, {source}, {size});"

    def _run_of(self, loop: Block, buffer: Buffer, row: Node, column: int | None) -> str | None:
        """Where the elements start, if each pass of the loop takes the next."""
        variable, distance = split_index(row)
        if (
            variable is not loop.control
            or buffer.batched
            or not (column is None or buffer.width == 1)
        ):
            return None
        return f"{self.pointer(buffer)} + {distance}"

    def _opening(self, block: Block) -> list[str]:
        assert block.control is not None
        if block.kind == "while":
            return ["for (;;) {"]
        if block.kind == "if":
            return [f"if ({self.name(block.control)}) {{"]
        i = self.new_name(block.control, "k")  # not "i", or one would be named i64
        if block.kind == "lanes":
            self.names[block.filled] = "filled(h)"
            return [
                f"for (i64 s = 0; s < {block.length}; s += LANES) {{",
                f"Group h; form(h, s, {block.length});",
                *[f"const Vec<i64> {i} = members(h);"] * self.is_vector(block.control),
            ]
        if block.reverse:
            return [f"for (i64 {i} = {block.length - 1}; {i} >= 0; --{i}) {{"]
        return [f"for (i64 {i} = 0; {i} < {block.length}; ++{i}) {{"]

    def _operand(self, operand: Operand) -> Argument:
        self.pack_whole(operand.buffer)
        start = "{} + {}".format(*self.address(operand.buffer, operand.row, 0))
        if operand.stride is None:
            return f"const {self.type(operand.buffer)}*", start
        return f"Stages<{self.type(operand.buffer)}>", f"{{{start}, {operand.stride}}}"

    def _result(self, buffer: Buffer) -> Argument:
        return f"{self.type(buffer)}*", self.pointer(buffer)

    def _call(self, call: Call, live: set[Any]) -> str:
        arguments = [*map(self._operand, call.operands), *map(self._result, call.results)]
        if call.function == "output":
            (position, size), dtype = call.sizes, call.operands[0].buffer.dtype
            target = f"{c_type(dtype)}*", f"({c_type(dtype)}*)outputs[{position}]"
            function = f"unpack<{int(dtype == BOOL)}>"
            return self.speller.kernel(
                function, ("const Group&", "g"), target, *arguments, ("i64", size)
            )
        if call.function in ("spread", "collect"):
            return self._transfer(call, *arguments)
        if call.function == "multiply":
            return self._multiply(call, *arguments)
        horizon, *widths = call.sizes
        if call.function == "sweep_forth":
            widths.append(int(call.results[2] in live))
        function = f"{call.function}<{', '.join(map(str, widths))}>"
        return self.speller.kernel(function, ("i64", horizon), *arguments)

    def _transfer(self, call: Call, source: Argument, target: Argument) -> str:
        """Moves the rows of the stages at hand into lanes, or back."""
        offset, stride, count = call.sizes
        boolean, group = int(call.results[0].dtype == BOOL), ("const Group&", "h")
        if call.function == "collect":
            target = target[0], f"{target[1]} + {offset}"
            return self.speller.kernel(f"unpack<{boolean}>", group, target, source, ("i64", stride))
        source, sizes = (source[0], f"{source[1]} + {offset}"), (("i64", stride), ("i64", count))
        return self.speller.kernel(f"pack<{boolean}>", group, target, source, *sizes)

    def _multiply(self, call: Call, left: Argument, right: Argument, result: Argument) -> str:
        sizes = _integers(*call.sizes)
        operands = left, *sizes[3:5], right, *sizes[5:]
        return self.speller.kernel("multiply", result, *sizes[:3], *operands)

    def _product(self, product: Product) -> str:
        (rows, depth), columns = product.left.shape, product.right.shape[1]
        sizes = _integers(rows, columns, depth)
        operands = *self._matrix(product.left), *self._matrix(product.right)
        return self.speller.kernel("multiply", self._result(product.result), *sizes, *operands)

    def _matrix(self, matrix: np.ndarray) -> list[Argument]:
        """A matrix's address and strides: where it lies already, or else in a new buffer."""
        vector = any(map(self.is_vector, matrix.flat))
        kind = f"const {c_type(matrix[0, 0].dtype, vector)}*"
        if place := self._in_place(matrix):
            return [(kind, "{} + {}".format(*place[:2])), *_integers(*place[2:])]
        key = matrix.shape, *matrix.flat
        if key not in self.names:
            block, buffer = (
                innermost(x.block for x in matrix.flat),
                Buffer(matrix[0, 0].dtype, 1, matrix.size),
            )
            if vector:
                self.plan.varying.add(buffer)
            zero = Node("const", (), INDEX, self.top, 0)
            self._stores(
                block, buffer, [Store(block, buffer, zero, *x) for x in enumerate(matrix.flat)]
            )
            self.names[key] = self.pointer(buffer)
        return [(kind, self.names[key]), *_integers(matrix.shape[1], 1)]

    def _in_place(self, matrix: np.ndarray) -> tuple[str, int, int, int] | None:
        if any(node.op != "load" for node in matrix.flat):
            return None
        for node in matrix.flat:
            self.name(node)
        pointers, places = zip(*(self.addresses.get(x, ("", 0)) for x in matrix.flat), strict=True)
        offsets = np.reshape(places, matrix.shape)
        steps = [int(np.diff(offsets, axis=axis).max(initial=0)) for axis in (0, 1)]
        regular = (offsets == places[0] + np.tensordot(steps, np.indices(matrix.shape), 1)).all()
        if regular and pointers[0] and len(set(pointers)) == 1:
            return pointers[0], places[0], steps[0], steps[1]
        return None
