"""A random recursion on one state, compiled to a scalar loop."""

import functools
from collections.abc import Sequence

import numpy as np

from pfcore.compiler.llvm.code import Code
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import BOOL, INT, Register
from pfcore.compiler.llvm.routine import Bits, Count, Reals, Routine
from pfcore.compiler.numerics.variates import FILLS
from pfcore.compiler.simd.arrays import Elements
from pfcore.compiler.simd.constants import Template, separate
from pfcore.compiler.simd.plans import Graph, given, row
from pfcore.compiler.simd.rolling import rolled
from pfcore.compiler.simd.translation import Translation, count_inputs, read_inputs
from pfcore.compiler.tracing.array_nodes import pack
from pfcore.compiler.tracing.graph import Expr, Value, substitute

_STEPS_PER_FILL = 2 * LANES


class Recursion:
    """`values` in the symbols of `state` and `inputs`. The leading values are the next state."""

    def __init__(
        self, values: Sequence[Value], holds: Value, state: Sequence[Expr], inputs: Sequence[Expr]
    ) -> None:
        names = {expr: row(k) for k, expr in enumerate(state)} | {
            expr: given(k) for k, expr in enumerate(inputs)
        }
        holds, *values = rolled(substitute([holds, *values], names))
        self._width = len(values)
        self._template, self._constants = separate(Graph([holds, pack(values)]))

    def run(
        self, state: Sequence[float], inputs: Sequence[np.ndarray], steps: int, stream: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """The values at each step, and how many steps held. Each input has a value for each step."""
        path = np.zeros((steps + 1, self._width))
        path[0, : len(state)] = state
        table = np.array([*inputs, np.zeros(steps)], np.float64)
        done = _routine(self._template)(steps, self._constants.words, table, stream, path)
        return path[1:], int(done)


@functools.cache
def _routine(template: Template) -> Routine:
    def recursion(
        code: Code, steps: Count, constants: Bits, inputs: Reals, stream: Bits, path: Reals
    ) -> Register:
        outputs, known = template.bind(code, constants)
        holds, values = outputs
        counts = {kind: count for kind in FILLS if (count := count_inputs(outputs, kind))}
        step, held = code.variable(0, INT), code.variable(1, BOOL)
        with code.scratch_memory(), code.as_long_as(lambda: held.get() & (step.get() < steps)):
            t, graph = step.get(), Translation(code, known)
            turn, before = t & (_STEPS_PER_FILL - 1), path.after(t * values.length)
            for kind, count in counts.items():
                noise = code.scratch(_STEPS_PER_FILL * count)
                with code.when(turn.equals(0)):
                    FILLS[kind].inside(code, stream, noise.size, noise)
                variates = noise.after(turn * count)
                graph.known |= read_inputs(code, outputs, kind, variates.__getitem__, renumbered=True)
            graph.known |= read_inputs(code, outputs, "given", lambda k: inputs[steps * k + t])
            graph.known |= read_inputs(code, outputs, "row", before.__getitem__)
            graph.hoist(outputs)
            Elements.within(before.after(values.length), values.length, 1).fill(code, graph[values])
            held.set(graph[holds].to(BOOL))
            step.set(t + held.get().to(INT))
        return step.get()

    return Routine(recursion)
