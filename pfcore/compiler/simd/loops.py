"""A graph's loops as instructions. All lanes take turns until the last has left."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pfcore.compiler.llvm.code import Code
from pfcore.compiler.llvm.registers import BOOL, FLOAT, INT, Register, where
from pfcore.compiler.numerics.elementary import ordinary_log, small_sin_cos
from pfcore.compiler.numerics.variates import Generator, unit
from pfcore.compiler.simd.arrays import Elements
from pfcore.compiler.tracing.nodes import Loop, inputs
from pfcore.dispatch import Value

Body = Callable[[Mapping[Any, Register], Sequence[Value]], list[Any]]
"""Writes the instructions for some values, given the registers of a loop's locals."""


def write_loop(
    code: Code, loop: Loop, outside: Callable[[Value], Any], body: Body, live: Register | None
) -> list[Any]:
    """The carried values at the end. One that is the same in all lanes, such as a counter, stays a scalar."""
    nodes, read = loop.body()
    own = [node for node in nodes if node.op == "local"]
    vectors = [item for item in (loop.seed, loop.enter, *loop.initial, *read) if outside(item).width > 1]
    width = outside(vectors[0]).width if vectors else 1
    varying, diverges = _varying(loop, nodes, set(map(id, vectors)))
    carried = [
        _carried(code, outside(value), width if k in varying else 1) for k, value in enumerate(loop.initial)
    ]
    enter = outside(loop.enter).to(BOOL)
    if diverges and live is not None:
        enter = enter & live
    active = code.variable(enter, BOOL, width if diverges else 1)
    generator = _SeededGenerator(code, outside(loop.seed)) if loop.draws else None

    def local(kind: str, number: int, length: int = 0) -> Any:
        if kind == "carried":
            return carried[number] if length else carried[number].get()
        if generator and length:
            return generator.many(code, kind, length)
        return active.get() if kind == "active" else getattr(generator, kind)()

    with code.as_long_as(lambda: active.get().any() if diverges else active.get()):
        again, *following = body({node: local(*node.data[1:]) for node in own}, [loop.again, *loop.following])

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


def _varying(loop: Loop, nodes: Sequence[Any], vectors: set[int]) -> tuple[set[int], bool]:
    """Which carried values differ between lanes, and whether lanes may leave at different turns."""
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

    def __init__(self, code: Code, seed: Register) -> None:
        state, words = seed.bits_as(INT), []
        for _ in range(3):
            state = state + _signed(0x9E3779B97F4A7C15)
            word = (state ^ (state >> 30)) * _signed(0xBF58476D1CE4E5B9)
            word = (word ^ (word >> 27)) * _signed(0x94D049BB133111EB)
            words.append(word ^ (word >> 31))
        self.words = [code.variable(word, INT, seed.width) for word in words] + [code.variable(1, INT)]
        self._width = seed.width
        self._spare: list[Register] = []

    def normal(self) -> Register:
        self._spare = self._spare or self._two_normals()
        return self._spare.pop()

    def many(self, code: Code, kind: str, length: int) -> Elements:
        variates = Elements.blank(code, length + 1, self._width)
        with code.loop(length, 2) as i:
            first, second = self._two_normals() if kind == "normal" else (self.uniform(), self.uniform())
            variates.set(i, first)
            variates.set(i + 1, second)
        return variates._replace(length=length)

    def _two_normals(self) -> list[Register]:
        """Box and Muller's method. Two spare bits reflect a quarter of the circle onto the rest."""
        radius, bits = (-2.0 * ordinary_log(self.uniform())).intrinsic("sqrt"), self.bits()
        sin, cos = small_sin_cos((unit(bits) - 0.5) * (math.pi / 2))
        radius, swap = (radius.bits_as(INT) | (bits << 63)).bits_as(FLOAT), (bits & 2).differs(0)
        return [radius * where(swap, sin, cos), radius * where(swap, cos, sin)]


def _signed(word: int) -> int:
    return word - (word >> 63 << 64)
