"""Translate expression graphs, with their loops, into LLVM instructions."""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import accumulate
from typing import Any

from pfcore.compiler.llvm.code import Code
from pfcore.compiler.llvm.registers import (
    BOOL,
    FLOAT,
    INDEX,
    INT,
    Register,
    maximum,
    minimum,
    where,
)
from pfcore.compiler.numerics.elementary import VECTORISED, from_c_library
from pfcore.compiler.numerics.exact import EXACT
from pfcore.compiler.numerics.special import SPECIAL
from pfcore.compiler.numerics.variates import Generator, SplitMix, normal_pair, sample
from pfcore.compiler.simd.arrays import (
    Elements,
    elementwise,
    fused,
    is_elementwise,
    place_reader,
    write_array_node,
)
from pfcore.compiler.simd.plans import FIRST, LIVE, symbols_of
from pfcore.compiler.tracing.graph import Expr
from pfcore.compiler.tracing.nodes import ARRAY_OPERATIONS, Loop, Node, in_order, inputs, schedule
from pfcore.compiler.tracing.operations import CODE_SHIFT, DROPPED_BITS, QUIET_NAN
from pfcore.dispatch import Value

# Translate a graph's loops. All lanes keep iterating until the last one has finished.

Body = Callable[[Mapping[Any, Register], Sequence[Value]], list[Any]]
"""Writes the instructions for some values, given the registers of a loop's locals."""


_MOST_REMEMBERED = 2**15
"""How many numbers a loop caches for the vectors that follow the first. Later turns recompute theirs."""


def write_loop(
    code: Code,
    loop: Loop,
    outside: Callable[[Value], Any],
    body: Body,
    live: Register | None,
    is_first: Register | None,
) -> list[Any]:
    """The carried values at the end. One that is the same in all lanes, such as a counter, stays a scalar.

    `is_first` tells whether these are the first particles of a pass. If it is given, they alone compute
    what is the same for all particles, such as the covariates at each sub-step.
    """
    nodes, read = loop.body()
    own = [node for node in nodes if node.op == "local"]
    vectors = [item for item in (loop.seed, loop.enter, *loop.initial, *read) if outside(item).width > 1]
    width = outside(vectors[0]).width if vectors else 1
    varying, diverges = _varying(loop, nodes, per_particle := set(map(id, vectors)))
    shared = _shared(loop, nodes, per_particle) if width > 1 and not diverges and loop.level == 0 else []
    memory = _Memory(code, shared, is_first) if shared and is_first is not None else None
    carried = [
        _carried(code, outside(value), width if k in varying else 1) for k, value in enumerate(loop.initial)
    ]
    enter = outside(loop.enter).to(BOOL)
    if diverges and live is not None:
        enter = enter & live
    active = code.variable(enter, BOOL, width if diverges else 1)
    normals = sum(node.data[1] == "normal" and not node.length for node in own)
    generator = _SeededGenerator(code, outside(loop.seed), normals) if loop.draws else None

    def local(kind: str, number: int, length: int = 0) -> Any:
        if kind == "carried":
            return carried[number] if length else carried[number].get()
        if generator and length:
            return generator.many(code, kind, length)
        return active.get() if kind == "active" else getattr(generator, kind)()

    with code.as_long_as(lambda: active.get().any() if diverges else active.get()):
        known = {node: local(*node.data[1:]) for node in own}
        if memory:
            known |= memory.recall(lambda: body(known, shared))
        again, *following = body(known, [loop.again, *loop.following])

        def updated(new: Register, old: Register) -> Register:
            return where(active.get(), new.to(FLOAT), old) if diverges else new.to(FLOAT)

        for variable, value in zip(carried, following, strict=True):
            if isinstance(variable, Elements):
                source = value.stored(code)  # or it might read what is being overwritten
                with code.loop(source.length, 1) as i:
                    variable.set(i, updated(source.at(i), variable.at(i)))
            else:
                variable.set(updated(value, variable.get()))
        active.set(active.get() & again.to(BOOL))
    return [variable if isinstance(variable, Elements) else variable.get() for variable in carried]


def _carried(code: Code, first: Register | Elements, width: int) -> Any:
    return (
        first.copy(code, width)
        if isinstance(first, Elements)
        else code.variable(first.to(FLOAT), width=width)
    )


def _shared(loop: Loop, nodes: Sequence[Any], per_particle: set[int]) -> list[Any]:
    """The nodes of a turn that are the same for all particles, and that the particles' own nodes read."""
    read = {id(item) for node in nodes if id(node) in per_particle for item in inputs(node)}
    read |= set(map(id, loop.following))
    read -= per_particle
    shared = [node for node in nodes if id(node) in read and node.op != "local"]
    is_worth_it = any(item.scope and item.op != "local" for node in shared for item in _nodes(inputs(node)))
    return shared if is_worth_it else []


def _nodes(values: Sequence[Value]) -> list[Node]:
    return [value for value in values if isinstance(value, Node)]


class _Memory:
    """The values of some nodes at each turn of a loop, kept from the first vector of particles."""

    def __init__(self, code: Code, nodes: Sequence[Any], is_first: Register) -> None:
        self._code, self._nodes, self._is_first = code, nodes, is_first
        *self._places, self._size = accumulate((node.length or 1 for node in nodes), initial=0)
        self._capacity = max(_MOST_REMEMBERED // self._size, 8)
        # The row past the capacity serves all later turns.
        self._rows, self._turn = code.scratch((self._capacity + 1) * self._size), code.variable(0, INT)

    def recall(self, compute: Callable[[], list[Any]]) -> dict[Any, Any]:
        turn = self._turn.get()
        self._turn.set(minimum(turn + 1, self._capacity))
        row = self._rows.after(turn * self._size)
        slots = [
            Elements.within(row.after(place), node.length or 1, 1)
            for node, place in zip(self._nodes, self._places, strict=True)
        ]
        with self._code.when(self._is_first | turn.equals(self._capacity), likely=False):
            for slot, value in zip(slots, compute(), strict=True):
                if isinstance(value, Elements):
                    slot.fill(self._code, value)
                else:
                    slot.set(0, value)
        pairs = zip(self._nodes, slots, self._places, strict=True)
        return {node: slot if node.length else row[place] for node, slot, place in pairs}


def _varying(loop: Loop, nodes: Sequence[Any], vectors: set[int]) -> tuple[set[int], bool]:
    """Find which carried values differ between lanes, and whether lanes may leave at different turns.

    `vectors` gains the id of every node that differs between lanes.
    """
    reads = [(node, set(map(id, inputs(node)))) for node in nodes]
    while True:
        diverges, before = bool({id(loop.enter), id(loop.again)} & vectors), len(vectors)
        pairs = enumerate(zip(loop.initial, loop.following, strict=True))
        varying = {k for k, pair in pairs if diverges or set(map(id, pair)) & vectors}
        for node, read in reads:
            kind = node.data[1] if node.op == "local" else None
            by_kind = {"carried": kind and node.data[2] in varying, "active": diverges, None: read & vectors}
            if by_kind.get(kind, id(loop.seed) in vectors):
                vectors.add(id(node))
        if len(vectors) == before:
            return varying, diverges


class _SeededGenerator(Generator):
    """An SFC64 generator for each lane, started from the lane's uniform by SplitMix64."""

    def __init__(self, code: Code, seed: Register, normals: int) -> None:
        """Seed the generator. `normals` is the number of single normal variates that each turn draws."""
        mix = SplitMix(code, seed)
        self.words = [code.variable(mix.bits(), INT, seed.width) for _ in range(3)] + [code.variable(1, INT)]
        self._width = seed.width
        self._code, self._normals, self._spare = code, normals, list[Register]()
        self._kept, self._has_kept = code.variable(0.0, width=seed.width), code.variable(0, BOOL)

    def normal(self) -> Register:
        """Normals come in pairs. If a turn takes an odd number, its last pair also serves the next turn."""
        self._normals -= 1
        if self._spare or self._normals:
            self._spare = self._spare or self._two_normals()
            return self._spare.pop()
        drawn = self._code.variable(self._kept.get(), width=self._width)
        with self._code.when(~self._has_kept.get()):
            for variable, value in zip((drawn, self._kept), self._two_normals(), strict=True):
                variable.set(value)
        self._has_kept.set(~self._has_kept.get())
        return drawn.get()

    def many(self, code: Code, kind: str, length: int) -> Elements:
        variates = Elements.blank(code, length + 1, self._width)
        with code.loop(length, 2) as i:
            first, second = self._two_normals() if kind == "normal" else (self.uniform(), self.uniform())
            variates.set(i, first)
            variates.set(i + 1, second)
        return variates._replace(length=length)

    def _two_normals(self) -> list[Register]:
        return list(normal_pair(self.uniform(), self.bits()))


# Translate the other nodes of a graph.

_ON_CONDITIONS: dict[str, Callable[..., Register]] = {
    "logical_and": operator.and_,
    "logical_or": operator.or_,
    "logical_not": operator.invert,
}
_ON_NUMBERS: dict[str, Callable[..., Register]] = {
    **EXACT,
    "divide": operator.truediv,
    "negative": operator.neg,
    "absolute": abs,
    "less": operator.lt,
    "less_equal": operator.le,
    "equal": Register.equals,
    "not_equal": Register.differs,
    "isnan": lambda a: a.differs(a),
    "minimum": lambda a, b: where(a.differs(a), a, minimum(a, b)),
    "maximum": lambda a, b: where(a.differs(a), a, maximum(a, b)),
}
_LLVM_INTRINSICS = ("sqrt", "floor", "rint", "copysign")
_C_NAMES = {"moderate_exp": "exp"}


class Translation:
    """The registers that hold a graph's nodes. A node is a vector only if one of its arguments is."""

    def __init__(self, code: Code, known: Mapping[Expr, Register]) -> None:
        self.code = code
        self.known: dict[Expr, Any] = dict(known)

    def hoist(self, values: Iterable[Value]) -> None:
        """Compute here, ahead of the loop, every node that needs no symbol beyond those known."""
        values, ready = list(values), set(map(id, self.known))
        nodes = schedule(values, ready)
        for expr in nodes:
            is_input = expr.op == "symbol" or (expr.op == "inputs" and expr.data[0] != "table")
            if not is_input and all(id(arg) in ready for arg in inputs(expr) if isinstance(arg, Expr)):
                ready.add(id(expr))
        unstored = fused(nodes, ready, values)
        for expr in nodes:
            if id(expr) in ready:
                result = self._translate(expr)
                is_kept = is_elementwise(expr) and id(expr) not in unstored
                self.known[expr] = result.copy(self.code) if is_kept else result

    def __getitem__(self, value: Value) -> Any:
        """A Register for a number, and Elements for an array."""
        return self.known[value] if isinstance(value, Expr) else self.code.constant(value)

    def _turn(self, own: Mapping[Expr, Register], values: Sequence[Value]) -> list[Register]:
        inner = Translation(self.code, {**self.known, **own})
        inner.hoist(values)
        return [inner[value] for value in values]

    def _translate(self, expr: Expr) -> Any:
        if expr.op == "loop":
            live, is_first = self.known.get(LIVE), self.known.get(FIRST)
            return write_loop(self.code, Loop.of(expr), self.__getitem__, self._turn, live, is_first)
        if expr.op == "result":
            return self.known[expr.args[0]][expr.data]
        if expr.op == "inputs":
            return Elements.within(self.code.table(expr.data[1]), expr.length, 1)
        args = [self[arg] for arg in expr.args]
        if expr.op in ARRAY_OPERATIONS:
            return write_array_node(self.code, expr, args, self._operation)
        write = functools.partial(self._operation, expr.op, data=expr.data)
        return elementwise(expr.length, write, args) if expr.length else write(args)

    def _operation(self, op: str, args: Sequence[Register], data: Any = None) -> Register:
        if op in _ON_CONDITIONS:
            return _ON_CONDITIONS[op](*(arg.to(BOOL) for arg in args))
        if op == "where":
            return where(args[0].to(BOOL), args[1].to(FLOAT), args[2].to(FLOAT))
        args = [arg.to(FLOAT) for arg in args]
        width = max(arg.width for arg in args)
        if op in _ON_NUMBERS:
            return _ON_NUMBERS[op](*args)
        if op in _LLVM_INTRINSICS:
            return args[0].intrinsic(op, *args[1:])
        if op == "lookup":
            table = self.code.table(data)
            index = minimum(maximum(args[0], 0.0), (table.size - 1).to(FLOAT)).to(INDEX)
            return table.gather([_lane(index, lane) for lane in range(width)])
        if op == "failure":
            bits = (args[0].to(INT) << CODE_SHIFT) | (args[1].bits_as(INT) >> DROPPED_BITS)
            return (bits | QUIET_NAN).bits_as(FLOAT)
        if op == "sample":
            return sample(data, args)
        if op in SPECIAL:
            return SPECIAL[op](*args)
        if width > 1 and op in VECTORISED:
            return VECTORISED[op](*args)
        return from_c_library(_C_NAMES.get(op, op.replace("arc", "a")), *args)


def input_arrays(values: Iterable[Value], kind: str) -> list[Expr]:
    """The nodes that stand for many symbols of this kind. A graph that has one has no such symbols."""
    return [expr for expr in in_order(values) if expr.op == "inputs" and expr.data[0] == kind]


def count_inputs(values: Sequence[Value], kind: str) -> int:
    return len(symbols_of(values, kind)) + sum(expr.length for expr in input_arrays(values, kind))


def read_inputs(
    code: Code,
    values: Sequence[Value],
    kind: str,
    read: Callable[[Any], Register],
    width: int = 1,
    renumbered: bool = False,
) -> dict[Expr, Any]:
    """The symbols of one kind, each read by its number, or by its rank among those that the values use."""
    numbers = symbols_of(values, kind).items()
    found: dict[Expr, Any] = {expr: read(rank if renumbered else k) for rank, (expr, k) in enumerate(numbers)}
    for expr in input_arrays(values, kind):
        place = place_reader(code, expr.data[1])
        at = read if renumbered else lambda i, place=place: read(place(i))  # type: ignore[misc]
        found[expr] = Elements(expr.length, width, at)
    return found


def _lane(register: Register, lane: int) -> Register:
    return register[lane] if register.width > 1 else register
