"""Running a prepared filter: compile its passes, lay out the memory, and call the loop."""

import math
import time

import numpy as np

from pfcore.compiler.kernels.checks import new_state
from pfcore.compiler.kernels.loop import Fault, Filter, Outputs, Workspace, run_replications
from pfcore.compiler.kernels.prepared import FilterRuns, PreparedFilter, capacity
from pfcore.compiler.kernels.program import N_TOTALS, KernelKind, Stage, StepScalars
from pfcore.compiler.kernels.resampling import ROUTINES
from pfcore.compiler.kernels.resampling.mixing import mix
from pfcore.compiler.simd.memory import aligned_zeros
from pfcore.compiler.simd.passes import compile_pass
from pfcore.compiler.simd.plans import given, row
from pfcore.compiler.simd.streams import Purpose, start_streams
from pfcore.compiler.tracing.graph import evaluate
from pfcore.errors import ModelError

_SECONDS_PER_CALL, _RUNS_PER_CALL = 0.2, 2048
"""The loop returns this often, so that Ctrl-C is heard."""


def run_prepared(
    prepared: PreparedFilter, n_particles: int, replications: np.ndarray, seed: int, record: int
) -> FilterRuns:
    program, compiled, work = (
        prepared.program,
        _compile(prepared, n_particles),
        _workspace(prepared, n_particles),
    )
    shape = len(replications), len(prepared.times)
    out = Outputs(
        estimate=np.full((*shape, len(prepared.functionals)), np.nan),
        redraws=np.zeros(shape, np.int32),
        ess=np.zeros(shape),
        log_predictive=np.full(shape, -np.inf),
        exhausted=np.zeros(shape[0], np.int32),
        status=np.zeros(shape[0], np.int8),
    )

    def run(part: slice) -> None:
        streams = start_streams(Purpose.FILTER, seed, record, n_particles, replications[part]).view(np.int64)
        outputs = Outputs(*(array[part] for array in out))
        fault = run_replications(compiled, program.schedule, program.record.ravel(), streams, work, outputs)
        if fault.role >= 0:
            run_name = (
                f"replication {replications[part][fault.run]} with N = {n_particles} on record {record}"
            )
            raise ModelError(_explain(prepared, work, fault, run_name))

    run(slice(0))  # compiles, outside the timing
    started = time.thread_time()
    size = math.ceil(min(_RUNS_PER_CALL, _SECONDS_PER_CALL / prepared.estimated_seconds(n_particles)))
    for first in range(0, len(replications), size):
        run(slice(first, first + size))
    seconds = time.thread_time() - started
    return FilterRuns(**out._asdict(), log_likelihood=out.log_predictive.sum(axis=1), cpu_seconds=seconds)


def _compile(prepared: PreparedFilter, n_particles: int) -> Filter:
    options = prepared.options
    addresses = np.zeros((len(Stage), len(KernelKind)), np.int64)
    for place, (plan, _) in prepared.program.passes.items():
        addresses[place] = compile_pass(plan).address
    log_threshold = math.log(options.threshold) if options.threshold else -math.inf
    return Filter(
        passes=addresses,
        resample=ROUTINES[options.resampling].address,
        mix=mix.address if options.mixing else 0,
        n_particles=n_particles,
        log_threshold=log_threshold - (math.log(n_particles) if options.threshold_on == "sum" else 0.0),
        max_redraws=options.max_redraws,
        least_ess=math.inf if options.ess_threshold is None else options.ess_threshold * n_particles,
        mixing=float(options.mixing),
        moves=options.move,
    )


def _workspace(prepared: PreparedFilter, n_particles: int) -> Workspace:
    program, options = prepared.program, prepared.options
    room = capacity(options.resampling, n_particles)
    shared = np.zeros(StepScalars.Y + 2 * program.record.shape[1])
    shared[StepScalars.ALPHA] = options.alpha_at(n_particles)
    return Workspace(
        first_cloud=aligned_zeros(program.n_rows, room),
        second_cloud=aligned_zeros(program.n_rows, room),
        weights=aligned_zeros(room),
        parents=aligned_zeros(room, dtype=np.int32),
        mixed=aligned_zeros(room if options.mixing else 1, dtype=np.int32),
        given=shared,
        sums=np.zeros(N_TOTALS + len(prepared.functionals)),
    )


def _explain(prepared: PreparedFilter, work: Workspace, fault: Fault, run_name: str) -> str:
    """Evaluate the failed pass's checks in NumPy, on the particles that it left."""
    program = prepared.program
    if fault.role == KernelKind.ESTIMATE:
        text = prepared.functionals[np.argmin(np.isfinite(work.sums[N_TOTALS:]))]
        when = fault.step * program.time_step
        return f'functionals: "{text}" is not finite for some particle at time {when:.10g}, in {run_name}'
    parents = work.mixed if prepared.options.mixing and fault.role == KernelKind.PREDICT else work.parents
    columns = parents[: fault.n] if fault.has_parents else slice(fault.n)
    bindings = {given(k): value for k, value in enumerate(work.given)}
    bindings |= {row(k): values[columns] for k, values in enumerate(fault.source)}
    bindings |= {new_state(k): values[: fault.n] for k, values in enumerate(fault.target)}
    checks = program.passes[Stage(program.schedule["stage"][fault.step]), KernelKind(fault.role)].checks
    # NumPy rounds a little differently, and may find a value just inside the bound that the pass saw broken.
    unnamed = prepared.model_name, fault.step, "a law's parameter is outside its range by a rounding error"
    method, step, problem = checks.first_failure(bindings) or unnamed
    when = float(evaluate([step], bindings)[0]) * program.time_step
    return f"{method} at time {when:.10g}, in {run_name}: {problem}"
