"""The C++ spelling of types, constants and operations."""

import re
from collections.abc import Callable

import numpy as np

from ..runtime import handler
from .program import BOOL, Node

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "shift": ">>"}
_BITWISE = {"and": "&", "or": "|", "xor": "^"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_HEADERS = {
    "pack": "transfer.h",
    "unpack": "transfer.h",
    "multiply": "product.h",
    "refill": "refill.h",
    "factor": "riccati.h",
    "sweep_back": "riccati.h",
    "sweep_forth": "riccati.h",
}
_VECTOR_ABI = {16: "b", 32: "d", 64: "e"}

Argument = tuple[str, str | int]  # a C++ type, and a value


def c_type(dtype: np.dtype, vector: bool = False) -> str:
    scalar = f"{dtype.kind}{8 * dtype.itemsize}"
    if not vector:
        return scalar
    if dtype == BOOL:
        return "Mask"
    return f"v{scalar}" if dtype.kind == "f" else f"Vec<{scalar}>"


def literal(node: Node) -> str:
    value, kind = node.detail, c_type(node.dtype)
    if node.dtype.kind != "f":
        return (
            f"{kind}({int(value)})"
            if abs(int(value)) < 2**31
            else f"{kind}({int(value) % 2**64}ull)"
        )
    if np.isnan(value):
        return f'{kind}(__builtin_nan(""))'
    if np.isinf(value):
        return f"{kind}({'-' * bool(value < 0)}__builtin_inf())"
    return f"({float(value).hex()}{'f' * (kind == 'f32')})"


def widen(text: str, dtype: np.dtype) -> str:
    """A scalar in every lane."""
    if dtype == BOOL:
        return f"(Mask{{}} - MASK({text}))"
    zeros = f"{c_type(dtype, True)}{{}}"
    return zeros if text.rstrip("f)") == "(0x0.0p+0" else f"({text} - {zeros})"


class Speller:
    """Spells operations for a given number of lanes, noting the library functions that they use."""

    def __init__(self, lanes: int, real: np.dtype, register_bytes: int) -> None:
        self.lanes, self.mask_bytes, self.register_bytes = lanes, real.itemsize, register_bytes
        self.declarations: dict[str, str] = {}
        self.kernels: dict[str, str] = {}  # the source of each, and the program's pointer to it

    def size(self, dtype: np.dtype, vector: bool) -> int:
        if not vector:
            return dtype.itemsize
        return self.lanes * (self.mask_bytes if dtype == BOOL else dtype.itemsize)

    def preamble(self, header: str, lanes: int | None = None) -> str:
        return (
            f"#define LANES {lanes or self.lanes}\n#define MASK i{8 * self.mask_bytes}\n"
            f'#define REGISTER_BYTES {self.register_bytes}\n#include "{header}"'
        )

    def kernel(self, function: str, *arguments: Argument) -> str:
        """A call of hand-written code, which is compiled apart so that programs can share it."""
        types, values = zip(*arguments, strict=True)
        names = [f"x{i}" for i in range(len(types))]
        parameters = ", ".join(map("{} {}".format, types, names))
        scalar = not re.search("vf|Vec|Mask|Group", parameters)
        source = self.preamble(_HEADERS[function.partition("<")[0]], 1 if scalar else None)
        source += f'\nextern "C" void kernel({parameters}) {{ {function}({", ".join(names)}); }}\n'
        pointer = self.kernels.setdefault(source, f"kernel{len(self.kernels)}")
        self.declarations[pointer] = (
            f'extern "C" {{ void (*{pointer})({parameters}); }} // {function}'
        )
        return f"{pointer}({', '.join(map(str, values))});"

    def operation(
        self,
        node: Node,
        is_vector: Callable[[Node], bool],
        name: Callable[[Node, bool], str],
    ) -> str:
        """`name(arg, vector)` spells an argument, widened if `vector` is true."""
        op, vector = node.op, is_vector(node)
        kind, first = c_type(node.dtype, vector), node.args[0]
        if op == "any":
            return f"any({name(first, False)})" if is_vector(first) else name(first, False)
        if op == "lane":
            lane = name(first, False) + f"[{node.detail}]" * is_vector(first)
            return f"{lane} != 0" if node.dtype == BOOL else lane
        if op == "keep" and not is_vector(first):
            return name(node.args[1], vector)
        if op in _INFIX:
            return f" {_INFIX[op]} ".join(name(arg, False) for arg in node.args)
        args = [name(arg, vector) for arg in node.args]
        listed = ", ".join(args)
        if op in _BITWISE:
            return f" {_BITWISE[op]} ".join(args)
        if op in _COMPARISONS:
            test = f" {_COMPARISONS[op]} ".join(args)
            resized = vector and first.dtype.itemsize != self.mask_bytes
            if resized:
                return f"__builtin_convertvector({test}, Mask)"
            return f"(Mask)({test})" if vector else test  # Clang's own is of long long
        if op in ("max", "min"):
            return self._extreme(node, vector, listed)
        if op == "abs":
            return self._absolute(node, vector, listed)
        if op == "sqrt":
            return f"root({listed})"
        if op in ("select", "keep"):
            resized = vector and self.size(node.dtype, True) != self.size(BOOL, True)
            return f"blend({listed})" if resized else "{} ? {} : {}".format(*args)
        if op == "neg":
            return f"-{listed}"
        if op == "not":
            return f"!{listed}" if node.dtype == BOOL and not vector else f"~{listed}"
        if op == "convert":
            return f"__builtin_convertvector({listed}, {kind})" if vector else f"{kind}({listed})"
        return f"{self._function(node, vector)}({listed})"

    def _extreme(self, node: Node, vector: bool, operands: str) -> str:
        fits = not vector or 16 <= self.size(node.dtype, True) <= self.register_bytes
        if self.register_bytes >= 32 and node.dtype.kind == "f" and fits:
            suffix = "sp"[vector] + "sd"[node.dtype.itemsize == 8]
            return f'EXTREME("{node.op}", "{suffix}", {c_type(node.dtype, vector)}, {operands})'
        return f"{node.op}imum<{c_type(node.dtype, vector)}>({operands})"

    def _absolute(self, node: Node, vector: bool, operand: str) -> str:
        bits = 8 * node.dtype.itemsize
        if not vector:
            return f"__builtin_fabs{'f' * (bits == 32)}({operand})"
        return f"(vf{bits})((Vec<u{bits}>){operand} & u{bits}({2 ** (bits - 1) - 1:#x}))"

    def _function(self, node: Node, vector: bool) -> str:
        scalar, kind, count = c_type(node.dtype), c_type(node.dtype, vector), len(node.args)
        if node.op == "saturate":
            function = f"saturate<{scalar}, {c_type(node.args[0].dtype)}>"
        elif node.op in ("quotient", "modulus"):
            function = f"{node.op}<{scalar}>"
        else:
            function = node.op + "f" * (scalar == "f32")
            size = self.lanes * node.dtype.itemsize
            if vector and size in _VECTOR_ABI and size <= self.register_bytes:
                symbol = f"_ZGV{_VECTOR_ABI[size]}N{self.lanes}{'v' * count}_{function}"
                if handler.has_vector_math(symbol):
                    return self._declare(symbol, kind, count)
            self._declare(function, scalar, count)
        return f"each<{kind}, {function}>" if vector else function

    def _declare(self, function: str, kind: str, count: int) -> str:
        signature = f"{kind} {function}({', '.join([kind] * count)})"
        self.declarations[function] = f'extern "C" {signature} noexcept __attribute__((const));'
        return function
