"""Running a prepared filter: compile its kernels, lay out the memory, and call the loop."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pfcore.compiler.kernels.faults import explain
from pfcore.compiler.kernels.loop.cloud import Cloud, Fault, Structure
from pfcore.compiler.kernels.loop.steps import FilterLoop
from pfcore.compiler.kernels.program import N_TOTALS, StepScalars
from pfcore.compiler.kernels.workspace import Blocks, capacity
from pfcore.compiler.simd.arguments import layout_of, pack, unpack
from pfcore.compiler.simd.code import Code
from pfcore.compiler.simd.memory import aligned_zeros
from pfcore.compiler.simd.passes import compile_pass
from pfcore.compiler.simd.routine import Bits, Routine
from pfcore.compiler.simd.streams import Purpose, start_streams
from pfcore.compiler.simd.threads import call_side_by_side, usable_threads
from pfcore.errors import ModelError

if TYPE_CHECKING:
    from pfcore.compiler.kernels.prepared import PreparedFilter

_SECONDS_PER_CALL, _RUNS_PER_CALL = 0.2, 2048
"""The loop returns this often, so that Ctrl-C is heard."""


def run_prepared(
    prepared: PreparedFilter, n_particles: int, replications: np.ndarray, seed: int, record: int
) -> tuple[dict[str, np.ndarray], float]:
    """The outputs by replication, and the CPU time without compilation."""
    options, program = prepared.options, prepared.program
    blocks = Blocks.of(options.resampling, n_particles)
    n_threads = usable_threads(min(prepared.threads, blocks.number))
    passes = {key: compile_pass(kernel.plan) for key, kernel in program.kernels.items()}
    kernels = tuple((*key, compiled.routine) for key, compiled in passes.items())
    shared = _settings(prepared, n_particles) | _particles(prepared, n_particles)
    shared |= blocks.shared_arrays(len(shared["sums"]), n_threads)
    shared |= {f"constants_{k}": item.constants.words for k, item in enumerate(passes.values())}
    own = [{"scalars": _scalars(prepared, n_particles), **blocks.own_arrays()} for _ in range(n_threads)]
    outputs, seconds = _outputs(prepared, len(replications)), 0.0

    size = math.ceil(min(_RUNS_PER_CALL, _SECONDS_PER_CALL / prepared.estimated_seconds(n_particles)))
    for first in range(0, len(replications), size):
        indices = replications[first : first + size]
        streams = start_streams(Purpose.FILTER, seed, record, n_particles, indices, blocks.number)
        batch = {name: array[first : first + size] for name, array in outputs.items()}
        work = [shared | batch | {"n_runs": len(indices), "streams": streams} | arrays for arrays in own]
        loop = _loop(
            Structure(
                kernels, options.resampling, bool(options.mixing), blocks.number > 1, layout_of(work[0])
            )
        )
        has_failed, spent = call_side_by_side(loop, [pack(arrays) for arrays in work], keep=(work, passes))
        seconds += spent
        if has_failed:
            fault = Fault(*shared["fault"].tolist())
            run_name = f"replication {indices[fault.run]} with N = {n_particles} on record {record}"
            raise ModelError(explain(prepared, work[0], fault, run_name))
    return outputs, seconds


@functools.cache
def _loop(structure: Structure) -> Routine:
    def filter_loop(code: Code, arguments: Bits) -> None:
        FilterLoop(Cloud(code, unpack(code, arguments, structure.layout), structure)).write()

    return Routine(filter_loop)


def _settings(prepared: PreparedFilter, n_particles: int) -> dict[str, Any]:
    options, program = prepared.options, prepared.program
    log_thresholds = np.full(len(program.schedule), -np.inf)
    if options.threshold is not None:
        with np.errstate(divide="ignore"):
            log_thresholds[1:] = np.log(options.threshold)
        log_thresholds -= math.log(n_particles) if options.threshold_on == "sum" else 0.0
    return {
        "n_particles": n_particles,
        "n_steps": len(program.schedule),
        "n_reports": len(prepared.times),
        "n_functionals": len(prepared.functionals),
        "schedule": program.schedule.view(np.uint8),
        "record": program.record,
        "row_width": program.record.shape[1],
        "log_thresholds": log_thresholds,
        "max_redraws": int(options.max_redraws),
        "least_ess": math.inf
        if options.ess_threshold is None
        else float(options.ess_threshold * n_particles),
        "mixing": float(options.mixing),
        "moves": int(options.move),
    }


def _particles(prepared: PreparedFilter, n_particles: int) -> dict[str, Any]:
    room = capacity(prepared.options.resampling, n_particles)
    return {
        "clouds": aligned_zeros(2, prepared.program.n_rows, room),
        "weights": aligned_zeros(room),
        "parents": aligned_zeros(room, dtype=np.int32),
        "mixed": aligned_zeros(room if prepared.options.mixing else 1, dtype=np.int32),
        "sums": np.zeros(N_TOTALS + len(prepared.functionals)),
        "fault": np.zeros(len(Fault._fields), np.int64),
    }


def _scalars(prepared: PreparedFilter, n_particles: int) -> np.ndarray:
    scalars = np.zeros(StepScalars.ROWS + 2 * prepared.program.record.shape[1])
    scalars[StepScalars.ALPHA] = prepared.options.alpha_at(n_particles)
    return scalars


def _outputs(prepared: PreparedFilter, n_runs: int) -> dict[str, np.ndarray]:
    """They start as those of runs that have collapsed."""
    shape = n_runs, len(prepared.times)
    return {
        "estimate": np.full((*shape, len(prepared.functionals)), np.nan),
        "redraws": np.zeros(shape, np.int32),
        "ess": np.zeros(shape),
        "log_predictive": np.full(shape, -np.inf),
        "exhausted": np.zeros(n_runs, np.int32),
        "status": np.zeros(n_runs, np.int8),
    }
