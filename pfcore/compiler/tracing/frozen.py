"""A graph as plain data: it travels to workers, and its digest keys compiled code."""

import hashlib
from collections.abc import Iterable
from typing import Any, NamedTuple

from pfcore.compiler.tracing.graph import Expr, Value, in_order, node


class FrozenGraph(NamedTuple):
    """Rows of (op, args, data). Among args and outputs, an int is a row and a float is itself."""

    rows: tuple[tuple[str, tuple[int | float, ...], Any], ...]
    outputs: tuple[int | float, ...]
    digest: str

    def thaw(self) -> list[Value]:
        exprs: list[Expr] = []

        def value(item: int | float) -> Value:
            return exprs[item] if isinstance(item, int) else item

        for op, args, data in self.rows:
            exprs.append(node(op, map(value, args), data))
        return [value(output) for output in self.outputs]


def freeze(values: Iterable[Value]) -> FrozenGraph:
    values = list(values)
    positions = {expr: position for position, expr in enumerate(in_order(values))}

    def item(value: Value) -> int | float:
        return positions[value] if isinstance(value, Expr) else float(value)

    rows = tuple((expr.op, tuple(map(item, expr.args)), expr.data) for expr in positions)
    outputs = tuple(map(item, values))
    digest = hashlib.sha256(repr(outputs).encode())
    for op, args, data in rows:
        digest.update(f"{op}{args}".encode() + (data if isinstance(data, bytes) else repr(data).encode()))
    return FrozenGraph(rows, outputs, digest.hexdigest())
