"""The structure of a graph: its nodes, its loops, and the orders in which they can be computed."""

from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any, NamedTuple

from pfcore.dispatch import Symbolic, Value


class Node(Symbolic):
    """`op` applied to `args`, each a node or a float.

    `data` is the name of a "symbol", the table of a "lookup", the law of a "sample", the position of a
    "result" among what its "loop" carries, and (level, kind, number) of a "local" of a loop's body.
    `scope` has a bit for each level of loop on whose locals the node depends.

    `length` is 0 for a number. Any other node is a flat array of that many numbers. An ordinary operation
    on arrays works element by element, and repeats an argument that is a number. `array_nodes` describes
    the operations that only arrays have.
    """

    __slots__ = ("__weakref__", "args", "data", "elements", "length", "op", "scope")
    op: str
    args: tuple[Value, ...]
    data: Any
    scope: int
    length: int
    #: Of an array, once they have been asked for: its "element" nodes.
    elements: list[Any]


ARRAY_OPERATIONS = frozenset(
    ["pack", "table", "gather", "concatenate", "element", "reduce", "scan", "matmul", "pick"]
)


def length_of(op: str, args: Sequence[Value], data: Any) -> int:
    """The length of the node that has these parts."""
    if op not in _OWN_LENGTH:
        for arg in args:
            if isinstance(arg, Node) and arg.length:
                return arg.length
        return 0
    return _OWN_LENGTH[op](args, data)


_OWN_LENGTH: dict[str, Callable[[Any, Any], int]] = {
    "pack": lambda args, _: len(args),
    "table": lambda _, data: len(data) // 8,
    "gather": lambda _, data: len(data) // 8,
    "concatenate": lambda args, _: sum(arg.length for arg in args),
    "element": lambda *_: 0,
    "reduce": lambda _, data: data[1],
    "matmul": lambda _, data: data[0] * data[1] * data[2],
    "pick": lambda args, _: getattr(args[1], "length", 0),
    "loop": lambda *_: 0,
    # Only the graph of a compiled pass has arrays of inputs, and loops that carry arrays.
    "inputs": lambda _, data: data[2],
    "local": lambda _, data: data[3] if len(data) > 3 else 0,
    "result": lambda args, data: getattr(args[0].args[3 + data], "length", 0),
}


def operations_in(node: Node) -> int:
    """Count the scalar operations that a node stands for. A node that only names numbers counts as none."""
    if node.op in ("table", "gather", "element"):
        return 0
    if node.op == "matmul":
        return node.args[0].length * node.data[2]
    return node.args[0].length if node.op == "reduce" else node.length or 1


class Draw(NamedTuple):
    """A variate, or a loop that draws, and the condition under which plain Python would reach it."""

    kind: str
    guard: Value
    value: Value


class Loop(NamedTuple):
    """A loop node.

    Where `enter` holds, it sets carried = following for as long as `again` holds. Both `following` and
    `again` are expressions in the loop's locals.

    The locals are the carried values, "active", and the variates of one turn, which all follow from `seed`.
    A loop's level is the number of loops around it.
    """

    level: int
    seed: Value
    enter: Value
    initial: Sequence[Value]
    again: Value
    following: Sequence[Value]
    draws: Sequence[Draw]

    @classmethod
    def of(cls, node: Node) -> "Loop":
        level, n, kinds = node.data
        seed, enter, again, *rest = node.args
        draws = list(map(Draw, kinds, rest[2 * n :: 2], rest[2 * n + 1 :: 2]))
        return cls(level, seed, enter, rest[:n], again, rest[n : 2 * n], draws)

    def parts(self) -> tuple[list[Value], Any]:
        """The arguments and the data of its node."""
        drawn = [part for draw in self.draws for part in draw[1:]]
        data = self.level, len(self.initial), tuple(draw.kind for draw in self.draws)
        return [self.seed, self.enter, self.again, *self.initial, *self.following, *drawn], data

    def body(self, kept: Iterable[int] | None = None) -> tuple[list[Any], list[Any]]:
        """The nodes of one turn, in order, and the nodes outside the loop that they read."""
        following = self.following if kept is None else [self.following[k] for k in kept]
        roots = [self.again, *following]
        inside = schedule(roots, least_scope=1 << self.level)
        read = [*roots, *(item for node in inside for item in inputs(node))]
        outside = {id(item): item for item in read if isinstance(item, Node) and not item.scope >> self.level}
        return inside, list(outside.values())


def inputs(node: Node) -> Sequence[Value]:
    """Return the values that must be computed before a node."""
    if node.op != "loop":
        return node.args
    loop = Loop.of(node)
    return [loop.seed, loop.enter, *loop.initial, *loop.body()[1]]


def in_order(values: Iterable[Value], known: Container[int] = ()) -> list[Any]:
    """List the nodes that `values` depend on, each after its arguments. The search stops at `known` ids."""
    return _walk(values, known, 0, enters_loops=True)


def schedule(values: Iterable[Value], known: Container[int] = (), least_scope: int = 0) -> list[Any]:
    """List the nodes as `in_order` does, but treat a loop as one step and leave out its body."""
    return _walk(values, known, least_scope, enters_loops=False)


def _walk(values: Iterable[Value], known: Container[int], least_scope: int, enters_loops: bool) -> list[Any]:
    done: dict[int, Node] = {}
    opened: set[int] = set()
    stack = [value for value in values if isinstance(value, Node)][::-1]
    while stack:
        node = stack[-1]
        if (key := id(node)) in opened:
            done[key] = stack.pop()
        elif key in known or node.scope < least_scope:
            stack.pop()
        else:
            opened.add(key)
            for arg in node.args if enters_loops else inputs(node):
                if isinstance(arg, Node) and id(arg) not in done:
                    stack.append(arg)
    return list(done.values())
