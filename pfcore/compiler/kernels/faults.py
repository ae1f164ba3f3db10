"""The message for a run that a kernel stopped."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pfcore.compiler.kernels.checks import new_state
from pfcore.compiler.kernels.loop.cloud import Fault
from pfcore.compiler.kernels.program import N_TOTALS, KernelKind
from pfcore.compiler.simd.plans import given, row
from pfcore.compiler.tracing.graph import evaluate

if TYPE_CHECKING:
    from pfcore.compiler.kernels.prepared import PreparedFilter


def explain(prepared: PreparedFilter, work: Mapping[str, Any], fault: Fault, run_name: str) -> str:
    """Evaluate the kernel's checks in NumPy, on the particles that it left."""
    program = prepared.program
    (kind, _), kernel = list(program.kernels.items())[fault.kernel]
    now = fault.step - program.first_step
    if kind == KernelKind.ESTIMATE:
        text = prepared.functionals[np.argmin(np.isfinite(work["sums"][N_TOTALS:]))]
        when = now * program.time_step
        return f'functionals: "{text}" is not finite for some particle at time {when:.10g}, in {run_name}'
    parents = work["mixed" if prepared.options.mixing and kind == KernelKind.PREDICT else "parents"]
    columns = parents[: fault.n] if fault.has_parents else slice(fault.n)
    bindings = {given(k): value for k, value in enumerate(work["scalars"])}
    bindings |= {row(k): values[columns] for k, values in enumerate(work["clouds"][fault.source])}
    bindings |= {new_state(k): values[: fault.n] for k, values in enumerate(work["clouds"][fault.target])}
    # NumPy rounds differently, and may find a value just inside the bound that the kernel saw broken.
    unnamed = prepared.model_name, now, "a law's parameter is outside its range by a rounding error"
    method, step, problem = kernel.checks.first_failure(bindings) or unnamed
    when = float(evaluate([step], bindings)[0]) * program.time_step
    return f"{method} at time {when:.10g}, in {run_name}: {problem}"
