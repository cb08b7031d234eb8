"""The C++ spelling of types, constants and operations."""

from collections.abc import Callable

import numpy as np

from . import runtime
from .graph import BOOL, Node

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "shift": ">>"}
_BITWISE = {"and": "&", "or": "|", "xor": "^"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_HELPERS = {"max": "maximum", "min": "minimum", "abs": "absolute", "sqrt": "root"}
_VECTOR_ABI = {16: "b", 32: "d", 64: "e"}


def c_type(dtype: np.dtype, vector: bool = False) -> str:
    scalar = f"{dtype.kind}{8 * dtype.itemsize}"
    if not vector:
        return scalar
    return "Mask" if dtype == BOOL else f"Vec<{scalar}>"


def literal(node: Node) -> str:
    value, kind = node.detail, c_type(node.dtype)
    if node.dtype.kind != "f":
        return f"{kind}({int(value)})" if abs(int(value)) < 2**31 else f"{kind}({int(value) % 2**64}ull)"
    if np.isnan(value):
        return f'{kind}(__builtin_nan(""))'
    if np.isinf(value):
        return f"{kind}({'-' * bool(value < 0)}__builtin_inf())"
    return f"({float(value).hex()}{'f' * (kind == 'f32')})"


def widen(text: str, dtype: np.dtype) -> str:
    """A scalar in every lane."""
    if dtype == BOOL:
        return f"(Mask{{}} - MASK({text}))"
    return f"({text} - {c_type(dtype, True)}{{}})"


class Speller:
    """Spells operations for a given number of lanes, noting the library functions that they use."""

    def __init__(self, lanes: int, register_bytes: int) -> None:
        self.lanes, self.register_bytes = lanes, register_bytes
        self.declarations: dict[str, str] = {}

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
            return f"__builtin_convertvector({test}, Mask)" if vector else test
        if op in _HELPERS:
            return f"{_HELPERS[op]}({listed})"
        if op in ("select", "keep"):
            return f"blend({listed})" if vector else "{} ? {} : {}".format(*args)
        if op == "neg":
            return f"-{listed}"
        if op == "not":
            return f"!{listed}" if node.dtype == BOOL and not vector else f"~{listed}"
        if op == "convert":
            return f"__builtin_convertvector({listed}, {kind})" if vector else f"{kind}({listed})"
        return f"{self._function(node, vector)}({listed})"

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
                if runtime.has_vector_math(symbol):
                    return self._declare(symbol, kind, count)
            self._declare(function, scalar, count)
        return f"each<{kind}, {function}>" if vector else function

    def _declare(self, function: str, kind: str, count: int) -> str:
        signature = f"{kind} {function}({', '.join([kind] * count)})"
        self.declarations[function] = f'extern "C" {signature} noexcept __attribute__((const));'
        return function
