"""A random recursion on one state, compiled to a scalar loop."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from pfcore.compiler.llvm.code import Code
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import BOOL, FLOAT, INT, Register
from pfcore.compiler.llvm.routine import Bits, Count, Reals, Routine
from pfcore.compiler.numerics.variates import FILLS
from pfcore.compiler.simd.constants import Template, separate
from pfcore.compiler.simd.plans import given, row, symbols_of
from pfcore.compiler.simd.translation import Translation
from pfcore.compiler.tracing.frozen import freeze
from pfcore.compiler.tracing.graph import Expr, Value, substitute

_STEPS_PER_FILL = 2 * LANES


def run_recursion(
    values: Sequence[Value],
    holds: Value,
    state: Mapping[Expr, float],
    inputs: Mapping[Expr, np.ndarray],
    steps: int,
    stream: np.ndarray,
) -> tuple[np.ndarray, int]:
    """The values at each step, whose leading ones are the next state; and how many steps held.

    `state` gives the first value of each symbol, and `inputs` a value for each step.
    """
    names = {expr: row(k) for k, expr in enumerate(state)} | {expr: given(k) for k, expr in enumerate(inputs)}
    path = np.zeros((steps + 1, len(values)))
    path[0, : len(state)] = list(state.values())
    table = np.array([*inputs.values(), np.zeros(steps)], np.float64)
    template, constants = separate(freeze(substitute([holds, *values], names)))
    done = _routine(template)(steps, constants.words, table, stream, path)
    return path[1:], int(done)


@functools.cache
def _routine(template: Template) -> Routine:
    def recursion(
        code: Code, steps: Count, constants: Bits, inputs: Reals, stream: Bits, path: Reals
    ) -> Register:
        outputs, known = template.bind(code, constants)
        holds, *values = outputs
        noises = {kind: list(found) for kind in FILLS if (found := symbols_of(outputs, kind))}
        noise = {kind: code.stack(_STEPS_PER_FILL * len(found)) for kind, found in noises.items()}
        step, held = code.variable(0, INT), code.variable(1, BOOL)
        with code.as_long_as(lambda: held.get() & (step.get() < steps)):
            t, graph = step.get(), Translation(code, known)
            turn, before = t & (_STEPS_PER_FILL - 1), path.after(t * len(values))
            for kind, variates in noises.items():
                with code.when(turn.equals(0)):
                    FILLS[kind].inside(code, stream, noise[kind].size, noise[kind])
                graph.known |= {
                    expr: noise[kind][turn * len(variates) + k] for k, expr in enumerate(variates)
                }
            graph.known |= {expr: inputs[steps * k + t] for expr, k in symbols_of(outputs, "given").items()}
            graph.known |= {expr: before[k] for expr, k in symbols_of(outputs, "row").items()}
            graph.hoist(outputs)
            for k, value in enumerate(values):
                before[len(values) + k] = graph[value].to(FLOAT)
            held.set(graph[holds].to(BOOL))
            step.set(t + held.get().to(INT))
        return step.get()

    return Routine(recursion)
