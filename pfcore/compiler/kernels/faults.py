"""The message for a run that a kernel stopped."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pfcore.compiler.kernels.checks import new_state
from pfcore.compiler.kernels.loop.cloud import KernelFault
from pfcore.compiler.kernels.program import N_TOTALS, KernelKind, Program
from pfcore.compiler.simd.plans import WEIGHTS, given, row
from pfcore.compiler.tracing.graph import evaluate


def explain(program: Program, work: Mapping[str, Any], fault: KernelFault, run_name: str) -> str:
    """Evaluate the kernel's checks in NumPy, on the particles that it left."""
    (kind, _), kernel = list(program.kernels.items())[fault.kernel]
    now = fault.step - program.first_step
    if kind == KernelKind.ESTIMATE:
        text = program.functionals[np.argmin(np.isfinite(work["sums"][N_TOTALS:]))]
        when = now * program.time_step
        return f'functionals: "{text}" is not finite for some particle at time {when:.10g}, in {run_name}'
    parents = work["mixed" if work["mixing"] and kind == KernelKind.PREDICT else "parents"]
    columns = parents[0, : fault.n] if fault.has_parents else slice(fault.n)
    bindings = {given(k): value for k, value in enumerate(work["scalars"])}
    clouds = work["clouds"].reshape(2, program.n_rows, -1)
    bindings |= {row(k): values[columns] for k, values in enumerate(clouds[fault.source])}
    bindings[row(WEIGHTS)] = work["weights"][0, : fault.n]
    bindings |= {new_state(k): values[: fault.n] for k, values in enumerate(clouds[fault.target])}
    # NumPy rounds differently, and may find a value just inside the bound that the kernel saw broken.
    unnamed = program.model_name, now, "a law's parameter is outside its range by a rounding error"
    method, step, problem = kernel.checks.first_failure(bindings) or unnamed
    when = float(evaluate([step], bindings)[0]) * program.time_step
    return f"{method} at time {when:.10g}, in {run_name}: {problem}"
