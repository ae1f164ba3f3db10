"""A graph's numbers and tables as arguments of its routine, so that other values need no other code."""

import math
from typing import Any, NamedTuple

import numpy as np

from pfcore.compiler.llvm.code import Buffer, Code
from pfcore.compiler.llvm.registers import FLOAT, Register
from pfcore.compiler.simd.plans import Graph
from pfcore.compiler.tracing.graph import Expr, Value, is_small_whole, node, symbol

_MOST_KEPT_APART = 64
"""In a graph with more numbers, equal ones share a place, which keeps them in the first-level cache."""

_Item = int | str | tuple[int]
"""A row of the graph, a number written out, or the place of a number among the constants."""


class Template(NamedTuple):
    """A graph without its numbers. Zero, the infinities and NaN stay, since they simplify the code."""

    rows: tuple[tuple[str, tuple[_Item, ...], Any], ...]
    outputs: tuple[_Item, ...]
    n_numbers: int
    n_tables: int

    def bind(self, code: Code, constants: Buffer) -> tuple[list[Value], dict[Expr, Register]]:
        """The graph's outputs, and the registers that hold its numbers. Its tables go to `code.tables`."""
        numbers = [symbol(f"constant:{k}") for k in range(self.n_numbers)]
        exprs: list[Expr] = []

        def value(item: _Item) -> Value:
            if isinstance(item, tuple):
                return numbers[item[0]]
            return exprs[item] if isinstance(item, int) else float(item)

        for op, args, data in self.rows:
            exprs.append(node(op, map(value, args), data))
        places = range(self.n_numbers, self.n_numbers + 2 * self.n_tables, 2)
        code.tables = [code.array_at(constants[k], constants[k + 1], FLOAT) for k in places]
        known = {expr: constants[k].bits_as(FLOAT) for k, expr in enumerate(numbers)}
        return [value(item) for item in self.outputs], known


class Constants(NamedTuple):
    words: np.ndarray
    """The bits of each number, and then the address and size of each table."""
    tables: tuple[bytes, ...]
    """Kept for as long as their addresses are."""


def separate(graph: Graph) -> tuple[Template, Constants]:
    positions = {id(expr): position for position, expr in enumerate(graph.nodes)}
    numbers: list[float] = []
    places: dict[float, int] = {}
    tables: dict[bytes, int] = {}
    merges = sum(isinstance(arg, float) for expr in graph.nodes for arg in expr.args) > _MOST_KEPT_APART

    def item(value: Value) -> _Item:
        if isinstance(value, Expr):
            return positions[id(value)]
        if value == 0 or not math.isfinite(value):
            return repr(float(value))
        if not (merges and value in places):
            places[value] = len(numbers)
            numbers.append(value)
        return (places[value],)

    rows: list[tuple[str, tuple[_Item, ...], Any]] = []
    for expr in graph.nodes:
        op, args, data = expr.op, expr.args, expr.data
        if op == "divide" and _has_exact_reciprocal(args[1]):
            op, args = "multiply", (args[0], 1 / args[1])
        elif op == "lookup":
            data = tables.setdefault(data, len(tables))
        elif op == "table":
            op, data = "inputs", ("table", tables.setdefault(data, len(tables)), expr.length)
        if op == "power" and is_small_whole(args[1]):  # the exponent decides the instructions
            rows.append((op, (item(args[0]), repr(args[1])), data))
        else:
            rows.append((op, tuple(map(item, args)), data))
    outputs = tuple(map(item, graph.outputs))
    where = [(np.frombuffer(table).ctypes.data, len(table) // 8) for table in tables]
    words = np.concatenate([np.array(numbers, np.float64).view(np.int64), np.array(where, np.int64).ravel()])
    return Template(tuple(rows), outputs, len(numbers), len(tables)), Constants(words, tuple(tables))


def _has_exact_reciprocal(divisor: Value) -> bool:
    """A product is several times cheaper than a quotient, and LLVM no longer sees the number."""
    return isinstance(divisor, float) and abs(math.frexp(divisor)[0]) == 0.5 and 1e-300 < abs(divisor) < 1e300
