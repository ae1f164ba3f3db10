"""A plan as one vector loop over the particles."""

import functools
import math
from typing import Any, NamedTuple

from pfcore.compiler.llvm.code import Buffer, Code
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import BOOL, FLOAT, INT, Register, maximum, minimum, where
from pfcore.compiler.llvm.routine import Bits, Count, Indices, Reals, Routine
from pfcore.compiler.llvm.scans import narrowed, reduce
from pfcore.compiler.numerics.variates import FILLS
from pfcore.compiler.simd.constants import Constants, Template, separate
from pfcore.compiler.simd.plans import LIVE, WEIGHTS, Plan, symbols_of
from pfcore.compiler.simd.translation import Translation
from pfcore.compiler.tracing.graph import Expr

_NOISE_PER_TILE = 1024
"""Variates are drawn this many at a time, so that they are still in the first-level cache when used."""

_ACCUMULATOR_LANES = 4
"""A running sum or maximum fits one register of AVX2, of which there are only 16."""


class CompiledPass(NamedTuple):
    """Its routine returns the plan's peak, or NaN if the plan's condition fails for some particle.

    Particle i reads column parents[i] of the source, or its own if `parents` is empty, and writes
    column i of the target. A cloud's rows are as long as `weights`.
    """

    routine: Routine
    constants: Constants

    def __call__(self, *arguments: Any) -> float:
        return self.routine(*arguments, self.constants.words)


def compile_pass(plan: Plan) -> CompiledPass:
    """Plans that differ only in their numbers and tables share a routine."""
    template, constants = separate(plan.graph)
    return CompiledPass(_routine(template, plan.rows, plan.follows_parents), constants)


@functools.cache
def _routine(template: Template, rows: tuple[int, ...], follows_parents: bool) -> Routine:
    def particle_pass(
        code: Code,
        n: Count,
        shared: Reals,
        parents: Indices,
        source: Reals,
        target: Reals,
        weights: Reals,
        stream: Bits,
        sums: Reals,
        constants: Bits,
    ) -> Register:
        outputs, known = template.bind(code, constants)
        holds, peak, *rest = outputs
        written, summed = rest[: len(rows)], rest[len(rows) :]
        noises = {kind: list(exprs) for kind in FILLS if (exprs := symbols_of(outputs, kind))}
        tile = max(1, _NOISE_PER_TILE // (2 * LANES) // max(1, sum(map(len, noises.values())))) * 2 * LANES

        def row_of(cloud: Buffer, number: int) -> Buffer:
            return weights if number == WEIGHTS else cloud.after(weights.size * number)

        graph = Translation(
            code, known | {expr: shared[k] for expr, k in symbols_of(outputs, "given").items()}
        )
        graph.hoist(outputs)
        inputs = {expr: row_of(source, k) for expr, k in symbols_of(outputs, "row").items()}
        largest = code.variable(-math.inf, width=_ACCUMULATOR_LANES)
        totals = [code.variable(0.0, width=_ACCUMULATOR_LANES) for _ in summed]
        noise = {kind: code.stack(tile * len(found)) for kind, found in noises.items()}

        with code.loop(n, tile) as start:
            length = minimum((n - start + (LANES - 1)) & -LANES, tile)
            for kind, found in noises.items():
                FILLS[kind].inside(code, stream, length * len(found), noise[kind])
            with code.loop(length) as offset:
                i = start + offset
                live = graph.known[LIVE] = code.live(i, n)
                for kind, found in noises.items():
                    graph.known |= {
                        expr: noise[kind].load(length * k + offset) for k, expr in enumerate(found)
                    }
                graph.known |= _read(code, inputs, parents if follows_parents else None, i)
                graph.hoist(outputs)

                for number, value in zip(rows, written, strict=True):
                    row_of(target, number)[i] = graph[value].to(FLOAT).broadcast(LANES)
                # A failure counts as an infinite peak, which saves a register.
                height = where(graph[holds].to(BOOL), graph[peak].to(FLOAT), math.inf)
                height = narrowed(where(live, height, -math.inf), _ACCUMULATOR_LANES, maximum)
                largest.set(maximum(height, largest.get()))
                for total, value in zip(totals, summed, strict=True):
                    total.add(narrowed(graph[value].to(FLOAT).broadcast(LANES), _ACCUMULATOR_LANES))

        for position, total in enumerate(totals):
            sums[position] = reduce(total.get())
        highest = reduce(largest.get(), maximum)
        return where(highest < math.inf, highest, math.nan)

    return Routine(particle_pass)


def _read(code: Code, rows: dict[Expr, Buffer], parents: Buffer | None, i: Register) -> dict[Expr, Register]:
    if parents is None:
        return {expr: buffer.load(i) for expr, buffer in rows.items()}
    values = {expr: code.variable(0.0, width=LANES) for expr in rows}

    def own() -> None:
        for expr, buffer in rows.items():
            values[expr].set(buffer.load(i))

    def inherited() -> None:
        indices = [parents[i + lane].to(INT) for lane in range(LANES)]
        for expr, buffer in rows.items():
            values[expr].set(buffer.gather(indices))

    code.either(parents.size > 0, inherited, own)
    return {expr: value.get() for expr, value in values.items()}
