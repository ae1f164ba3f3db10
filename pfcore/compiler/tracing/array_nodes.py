"""The nodes that hold whole arrays, so that a graph does not grow with the size of a model.

An array node is flat: shapes exist only in traced code. These are the operations, with their `data`.

=============  ============================================================================================
pack           Its arguments, which are numbers, side by side.
table          Constant numbers. `data` is their bytes.
gather         The elements of an array at fixed places. `data` is the bytes of the places, as int64.
concatenate    Its arguments, which are arrays, one after another.
element        One number of an array. `data` is its place.
pick           The elements at the places that a second argument computes, held inside the array.
reduce         `data` is (operation, rows). Each row is combined into one number; 0 rows give a plain number.
scan           As `reduce`, but it keeps the running values.
matmul         `data` is (batches, m, n). In each batch, the inner products of m rows with n rows.
=============  ============================================================================================

Packing the elements of an array gives that array back, so `element` nodes remain only at a graph's edges.
"""

import functools
import itertools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.compiler.tracing.graph import HANDLERS, Expr, apply, element_nodes, is_condition, node, rewritten
from pfcore.compiler.tracing.nodes import ARRAY_OPERATIONS, in_order
from pfcore.compiler.tracing.operations import STRUCTURE
from pfcore.dispatch import Value, as_scalar, dot

SHORTEST_LOOP = 16
"""Fewer numbers than this stay separate nodes, which run faster and are easier to analyse."""

REDUCTIONS = {
    "add": -0.0,
    "multiply": 1.0,
    "minimum": np.inf,
    "maximum": -np.inf,
    "logical_and": 1.0,
    "logical_or": 0.0,
}
"""The operations of "reduce" and "scan", each with the number that it starts from."""


class NotANumber(Exception):
    """Code that was written for scalars received array nodes, and did something that only works on
    scalars.
    """


def table(values: Any) -> Expr:
    return node("table", (), np.asarray(values, np.float64).tobytes())


def places_of(gathering: Expr) -> np.ndarray:
    return np.frombuffer(gathering.data, np.int64)


def gather(array: Expr, places: Any) -> Expr:
    places = np.asarray(places, np.int64).ravel()
    if array.op == "table":
        return table(np.frombuffer(array.data)[places])
    if array.op == "gather":
        array, places = array.args[0], places_of(array)[places]
    if len(places) == array.length and (places == np.arange(len(places))).all():
        return array
    return node("gather", [array], places.tobytes())


def element(array: Value, place: int) -> Value:
    """Return one element of an array node. A scalar stands for an array that repeats it."""
    if not (isinstance(array, Expr) and array.length):
        return array
    match array.op:
        case "pack":
            return array.args[place]
        case "table":
            return float(np.frombuffer(array.data)[place])
        case "gather":
            return element(array.args[0], int(places_of(array)[place]))
        case "concatenate":
            for part in array.args:
                if place < part.length:
                    return element(part, place)
                place -= part.length
    return element_nodes(array)[place]


def elements(array: Value, length: int) -> list[Value]:
    if not (isinstance(array, Expr) and array.length):
        return [array] * length
    match array.op:
        case "pack":
            return list(array.args)
        case "table":
            return np.frombuffer(array.data).tolist()
        case "gather":
            return [element(array.args[0], place) for place in places_of(array).tolist()]
        case "concatenate":
            return [item for part in array.args for item in elements(part, part.length)]
    return list(element_nodes(array))


def pack(items: Iterable[Value]) -> Expr:
    """Pack numbers into an array node. Those that come from one array are gathered from it together."""
    items = list(items)
    if getattr(items[0], "op", None) == "element":
        whole = element_nodes(items[0].args[0])
        if len(whole) == len(items) and all(map(operator.is_, whole, items)):
            return items[0].args[0]
    taken: dict[int, tuple[Expr, list[int], list[int]]] = {}
    constants: dict[int, float] = {}
    others: dict[int, tuple[Expr, list[int]]] = {}
    for position, item in enumerate(items):
        if not isinstance(item, Expr):
            constants[position] = as_scalar(item)
        elif item.op == "element":
            if (found := taken.get(id(source := item.args[0]))) is None:
                found = taken[id(source)] = source, [], []
            found[1].append(item.data)
            found[2].append(position)
        elif item.length:
            raise NotANumber
        else:
            others.setdefault(id(item), (item, []))[1].append(position)
    # Each part is an array, the place in it of each number that it supplies, and where those numbers go.
    parts: list[tuple[Expr, Any, Any]] = []
    for source, places, positions in taken.values():
        distinct, again = np.unique(places, return_inverse=True)
        parts.append((gather(source, distinct), again, positions))
    if constants:
        parts.append((table(list(constants.values())), np.arange(len(constants)), list(constants)))
    if others:
        numbers, uses = zip(*others.values(), strict=True)
        again = np.repeat(np.arange(len(numbers)), list(map(len, uses)))
        parts.append((node("pack", numbers), again, list(itertools.chain(*uses))))
    parts.sort(key=lambda part: part[2][0])
    order, start = np.empty(len(items), np.int64), 0
    for array, places, positions in parts:
        order[positions] = start + places
        start += array.length
    return gather(parts[0][0] if len(parts) == 1 else node("concatenate", [part[0] for part in parts]), order)


def operand(items: Sequence[Value]) -> Value:
    """Pack numbers as an argument of an elementwise operation. If all are equal, return just one of them."""
    first = items[0]
    if isinstance(first, Expr):
        return first if all(item is first for item in items) else pack(items)
    array = pack(items)
    return single(array) if array.op == "table" else array


def single(constants: Expr) -> Value:
    """Return a table unchanged, or its single value if all its entries are equal."""
    bits = np.frombuffer(constants.data, np.int64)
    return element(constants, 0) if (bits == bits[0]).all() else constants


def spread(value: Value, length: int) -> Expr:
    """Return an array unchanged, or repeat a scalar to the given length."""
    return value if isinstance(value, Expr) and value.length else gather(pack([value]), np.zeros(length))


def reduced(op: str, array: Expr, rows: int = 0) -> Value:
    return _folded(node("reduce", [array], (op, rows)))


def scanned(op: str, array: Expr, rows: int = 1) -> Expr:
    return _folded(node("scan", [array], (op, rows)))


def matmul(left: Expr, right: Expr, batches: int, m: int, n: int) -> Expr:
    return _folded(node("matmul", [left, right], (batches, m, n)))


def pick(array: Expr, index: Value) -> Value:
    if array.op == "table":
        return _folded(node("lookup", [as_scalar(index)], array.data))
    return node("pick", [array, as_scalar(index)])


def summary(holds: Value, value: Value) -> tuple[Value, Value]:
    """Whether a condition holds for every element, and a value at which it does not."""
    if not (length := getattr(holds, "length", 0) or getattr(value, "length", 0)):
        return holds, value
    if getattr(holds, "op", None) == "logical_or" and not getattr(holds.args[1], "length", 0):
        # The second term excuses other paths through the branches, which can then share the loop.
        own, value = summary(holds.args[0], value)
        return apply("logical_or", own, holds.args[1]), value
    at_fault = reduced("maximum", spread(apply("where", holds, -np.inf, value), length))
    return reduced("logical_and", spread(holds, length)), at_fault


def _folded(expr: Value) -> Value:
    """The node, or its value if all its arguments are constant."""
    if not isinstance(expr, Expr) or any(isinstance(arg, Expr) and arg.op != "table" for arg in expr.args):
        return expr
    value = Evaluator([expr]).value({})
    return table(value) if expr.length else float(value)


def _with_arguments(expr: Expr, args: list[Value]) -> Value:
    """An array node, or a node that reads arrays, on other arguments."""
    match expr.op:
        case "pack":
            return pack(args)
        case "concatenate":
            return pack([item for part in args for item in elements(part, part.length)])
        case "gather":
            return gather(args[0], places_of(expr))
        case "element":
            result = element(args[0], expr.data)
        case "pick":
            result = pick(*args)
        case op if op in STRUCTURE:
            result = _folded(node(op, map(as_scalar, args), expr.data))
        case op:
            result = apply(op, *args)
            result = _folded(result) if isinstance(result, Expr) and result.args and result.length else result
    return spread(result, expr.length) if expr.length else result


def _holds_conditions(expr: Expr) -> bool:
    match expr.op:
        case "reduce" | "scan":
            return expr.data[0].startswith("logical")
        case "table":
            return bool(np.isin(np.frombuffer(expr.data), (0, 1)).all())
        case "pack" | "concatenate":
            return all(map(is_condition, expr.args))
    return expr.op != "matmul" and is_condition(expr.args[0])


def unrolled(values: Iterable[Value]) -> list[Value]:
    """The same numbers from a graph with no array nodes, for code that analyses a graph node by node."""
    values = list(values)
    nodes = in_order(values)
    if not any(expr.length for expr in nodes):
        return values
    known: dict[int, Any] = {}
    for expr in nodes:
        if expr.length or expr.op in ARRAY_OPERATIONS:
            args = [known[id(arg)] if isinstance(arg, Expr) else arg for arg in expr.args]
            known[id(expr)] = written_out(expr, args)
        else:
            rewritten([expr], known)
    return [known[id(value)] if isinstance(value, Expr) else value for value in values]


def written_out(expr: Expr, args: list[Any]) -> Any:
    """Compute a node whose array arguments are given as lists.

    The result is a list too, unless it is a scalar.
    """

    def rows(items: list[Value], count: int) -> list[list[Value]]:
        size = len(items) // count
        return [items[start : start + size] for start in range(0, len(items), size)]

    def picked(items: list[Value], index: Value) -> Value:
        chosen = items[0]
        for k, item in enumerate(items[1:], 1):
            chosen = apply("where", index >= k, item, chosen)
        return chosen

    match expr.op, expr.data:
        case "pack", _:
            return args
        case "table", data:
            return np.frombuffer(data).tolist()
        case "gather", _:
            return [args[0][place] for place in places_of(expr)]
        case "concatenate", _:
            return list(itertools.chain(*args))
        case "element", place:
            return args[0][place]
        case "pick", _:
            return [picked(args[0], index) for index in args[1]] if expr.length else picked(*args)
        case "reduce", (op, count):
            totals = [
                functools.reduce(functools.partial(apply, op), row) for row in rows(args[0], count or 1)
            ]
            return totals if count else totals[0]
        case "scan", (op, count):
            step = functools.partial(apply, op)
            return [item for row in rows(args[0], count) for item in itertools.accumulate(row, step)]
        case "matmul", (batches, m, n):
            pairs = zip(rows(args[0], batches), rows(args[1], batches), strict=True)
            return [dot(*pair) for a, b in pairs for pair in itertools.product(rows(a, m), rows(b, n))]
    columns = zip(*(arg if isinstance(arg, list) else [arg] * expr.length for arg in args), strict=True)
    if expr.op in STRUCTURE:
        return [node(expr.op, column, expr.data) for column in columns]
    return [apply(expr.op, *column) for column in columns]


HANDLERS.update(array_node=_with_arguments, holds_conditions=_holds_conditions)
