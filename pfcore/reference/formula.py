"""Expressions that are evaluated thousands of times on small arrays."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pfcore.compiler.tracing.graph import Expr, Value, evaluate, in_order, node, symbol
from pfcore.compiler.tracing.operations import OPERATIONS


class Formula:
    """`graph.evaluate`, with the graph put in order once, and each array freed after its last use."""

    def __init__(self, values: Iterable[Value]) -> None:
        self._slots: list[Any] = []
        places: dict[Expr, int] = {}

        def place(value: Value) -> int:
            if isinstance(value, Expr):
                return places[value]
            self._slots.append(value)
            return len(self._slots) - 1

        values, steps = list(values), []
        self._symbols: list[tuple[Expr, int]] = []
        for expr in in_order(values):
            args = [place(arg) for arg in expr.args]
            places[expr] = place(None)
            if expr.op == "symbol":
                self._symbols.append((expr, places[expr]))
            else:
                steps.append((OPERATIONS.get(expr.op) or _any_node(expr), args, places[expr]))
        self._results = [place(value) for value in values]
        last_use = {arg: index for index, (_, args, _) in enumerate(steps) for arg in args}
        self._steps = [
            (*step, [arg for arg in step[1] if last_use[arg] == index and arg not in self._results])
            for index, step in enumerate(steps)
        ]

    def __call__(self, bindings: Mapping[Expr, Any]) -> list[Any]:
        slots = self._slots.copy()
        for expr, place in self._symbols:
            slots[place] = np.asarray(bindings[expr], np.float64)
        with np.errstate(all="ignore"):
            for function, args, place, finished in self._steps:
                slots[place] = np.asarray(function(*[slots[arg] for arg in args]), np.float64)
                for arg in finished:
                    slots[arg] = None
        return [slots[place] for place in self._results]

    def value(self, bindings: Mapping[Expr, Any]) -> Any:
        """The first value."""
        return self(bindings)[0]


def _any_node(expr: Expr) -> Any:
    """A node that is no plain operation, such as a table, as a function of its arguments."""
    names = [symbol(f"argument:{index}") for index in range(len(expr.args))]
    alone = node(expr.op, names, expr.data)
    return lambda *args: evaluate([alone], dict(zip(names, args, strict=True)))[0]
