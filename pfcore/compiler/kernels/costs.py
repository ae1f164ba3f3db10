"""What a compiled run costs, from its graphs and not from a clock. The figures are those of a Zen 3 core."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from pfcore.compiler.kernels.program import KernelKind, Program, Stage, StepScalars
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.tracing.graph import Expr
from pfcore.compiler.tracing.nodes import Loop, inputs, schedule
from pfcore.dispatch import is_constant

# Nanoseconds for one particle. A name stands for an operation, a kind of symbol, a sampler or a scheme.
_BY_PRICE = {
    0.3: "divide uniform",
    0.5: "sqrt lookup row hypot",
    0.8: "exp expm1 moderate_exp log log1p",
    1.4: "normal sin cos tan tanh arctan arctan2",
    4.0: "power erf erfc ndtri lgamma",
    10.0: "binomial poisson log_ndtr ndtri_exp",
    15.0: "gamma von_mises sinh cosh arcsin arccos arcsinh arccosh arctanh cbrt fmod",
}
_NANOSECONDS = {name: price for price, names in _BY_PRICE.items() for name in names.split()}
_ARITHMETIC, _MIXING = 0.05, 1.5
_SCHEMES, _OTHER_SCHEMES = {"multinomial": 3.2, "systematic": 1.2, "deterministic": 1.2}, 2.6

_STEP, _SCALAR_FACTOR = 120.0, 8.0
"""Nanoseconds for a step of the loop, and how much dearer a value is alone than in a lane of a vector."""

_TURNS_IF_UNKNOWN = 4.0
"""Of a loop that ends on a condition, such as a rejection test. All lanes wait for the last."""

_PER_PARTICLE = ("row", "normal", "uniform", "live")


class RunCost(NamedTuple):
    """In nanoseconds."""

    per_particle: float
    fixed: float

    def seconds(self, n_particles: int) -> float:
        in_whole_vectors = -(-n_particles // LANES) * LANES
        return 1e-9 * (self.per_particle * in_whole_vectors + self.fixed)


def run_cost(program: Program, scheme: str, moves: int, mixes: bool) -> RunCost:
    """Of one replication that resamples wherever it may, and never redraws."""
    steps, n_reports = program.schedule, program.n_reports
    n_resamplings = int(np.count_nonzero(steps["resamples"]))
    times_run: dict[str, Any] = {
        KernelKind.WEIGH: np.count_nonzero(steps["resamples"] & ~steps["reports"]),
        KernelKind.SAMPLE_MIXTURE: n_resamplings,
    }
    per_particle = _SCHEMES.get(scheme, _OTHER_SCHEMES) * n_resamplings + _MIXING * mixes * n_reports
    per_particle += sum(part.nanoseconds for part in program.parts) * n_reports
    fixed = _STEP * len(steps)
    for (kind, stage), (plan, _) in program.kernels.items():
        in_stage = n_reports if stage == Stage.ANY else np.count_nonzero(steps["stage"] == stage)
        count = times_run.get(kind, in_stage) * (moves if kind == KernelKind.MOVE else 1)
        cost = _cost_of(schedule(plan.graph.outputs), set(), program.record)
        per_particle, fixed = per_particle + count * cost.per_particle, fixed + count * cost.fixed
    return RunCost(float(per_particle), float(fixed))


def _cost_of(nodes: Iterable[Expr], varying: set[int], record: np.ndarray) -> RunCost:
    """`varying` gathers the nodes that differ between particles. The others are computed once for a step."""
    per_particle = fixed = 0.0
    for node in nodes:
        name = _name(node)
        if node.op == "local" or name in _PER_PARTICLE or any(id(item) in varying for item in inputs(node)):
            varying.add(id(node))
        if node.op == "loop":
            loop = Loop.of(node)
            price = _cost_of(loop.body()[0], varying, record).per_particle * _turns(loop, record)
        else:
            price = _NANOSECONDS.get(name, _ARITHMETIC)
        if id(node) in varying:
            per_particle += price
        else:
            fixed += price * _SCALAR_FACTOR
    return RunCost(per_particle, fixed)


def _name(node: Expr) -> str:
    if node.op == "symbol":
        return node.data.partition(":")[0]
    if node.op == "local":
        return node.data[1]
    return node.data if node.op == "sample" else node.op


def _turns(loop: Loop, record: np.ndarray) -> float:
    """A loop that counts up to a number, or to a column of the record, as sub-steps do, has that many."""
    if isinstance(loop.again, Expr) and loop.again.op == "less":
        counter, bound = loop.again.args
        counts = isinstance(counter, Expr) and counter.op == "add" and is_constant(counter.args[1], 1)
        if counts and isinstance(bound, float):
            return max(bound, 1.0)
        if counts and isinstance(bound, Expr) and _name(bound) == "given":
            column = int(bound.data.partition(":")[2]) - StepScalars.ROWS
            if column >= 0:
                return float(record[1:-1, column % record.shape[1]].mean())
    return _TURNS_IF_UNKNOWN
