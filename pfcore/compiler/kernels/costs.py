"""What a compiled run costs, from its graphs and not from a clock."""

from typing import NamedTuple

import numpy as np

from pfcore.compiler.kernels.program import KernelKind, Program, Stage
from pfcore.compiler.simd.memory import LANES
from pfcore.compiler.simd.plans import Plan

_NANOSECONDS = {"normal": 1.0, "uniform": 0.2, "divide": 0.3, "sqrt": 0.5, "sample": 40.0, "lookup": 0.5}
_NANOSECONDS |= dict.fromkeys(("exp", "expm1", "moderate_exp", "log", "log1p", "tanh"), 1.0)
_NANOSECONDS |= dict.fromkeys(("sin", "cos", "tan", "arctan", "arctan2"), 1.5)
_NANOSECONDS |= dict.fromkeys(("power", "lgamma", "gamma", "erf", "erfc", "sinh", "cosh"), 15.0)
_OTHER_NANOSECONDS, _RESAMPLING_NANOSECONDS, _STEP_NANOSECONDS = 0.03, 2.0, 150.0


class RunCost(NamedTuple):
    """In nanoseconds."""

    per_particle: float
    fixed: float

    def seconds(self, n_particles: int) -> float:
        return 1e-9 * (self.per_particle * -(-n_particles // LANES) * LANES + self.fixed)


def run_cost(program: Program, scheme: str, moves: int, mixes: bool) -> RunCost:
    schedule = program.schedule
    steps, reports, resamplings = len(schedule), program.n_reports, np.count_nonzero(schedule["resamples"])
    per_particle = _RESAMPLING_NANOSECONDS * resamplings
    for (kind, stage), (plan, _) in program.kernels.items():
        count = reports if stage == Stage.ANY else np.count_nonzero(schedule["stage"] == stage)
        per_particle += _nanoseconds(plan) * count * (moves if kind == KernelKind.MOVE else 1)
    return RunCost(float(per_particle), _STEP_NANOSECONDS * steps)


def _nanoseconds(plan: Plan) -> float:
    return sum(
        _NANOSECONDS.get(expr.data.split(":")[0] if expr.op == "symbol" else expr.op, _OTHER_NANOSECONDS)
        for expr in plan.graph.nodes
    )
