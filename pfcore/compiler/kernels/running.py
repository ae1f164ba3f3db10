"""Running a prepared filter: compile its kernels, lay out the memory, and call the loop."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pfcore.compiler.kernels.faults import explain
from pfcore.compiler.kernels.loop.cloud import CloudCode, KernelFault, Structure
from pfcore.compiler.kernels.loop.steps import FilterLoop
from pfcore.compiler.kernels.program import N_TOTALS, Program, StepScalars
from pfcore.compiler.kernels.workspace import Blocks, capacity, particle_arrays
from pfcore.compiler.llvm.arguments import layout_of, pack, unpack
from pfcore.compiler.llvm.code import Code
from pfcore.compiler.llvm.routine import Bits, Routine
from pfcore.compiler.llvm.threads import call_side_by_side
from pfcore.compiler.numerics.streams import Purpose, start_streams
from pfcore.compiler.simd.passes import compile_pass
from pfcore.errors import ModelError
from pfcore.machine import available_cores

if TYPE_CHECKING:
    from pfcore.algorithms.particle.options import FilterOptions

_SECONDS_PER_CALL, _RUNS_PER_CALL = 0.2, 2048
"""The loop returns this often, so that Ctrl-C is heard."""


def run_program(
    program: Program,
    options: FilterOptions,
    n_particles: int,
    replications: np.ndarray,
    *,
    seed: int,
    record: int,
    seconds_each: float,
) -> tuple[dict[str, np.ndarray], float]:
    """The outputs by replication, and the CPU time without compilation."""
    blocks = Blocks.of(options.resampling, n_particles)
    n_threads = min(options.threads, blocks.number)
    if n_threads > 1:  # Threads beyond this process's cores would only wait for each other.
        n_threads = min(n_threads, available_cores())
    passes = {key: compile_pass(kernel.plan) for key, kernel in program.kernels.items()}
    shared = _settings(program, options, n_particles)
    shared |= particle_arrays(program, capacity(options.resampling, n_particles), bool(options.mixing))
    shared |= blocks.shared_arrays(len(shared["sums"]), n_threads)
    shared |= {f"constants_{k}": item.constants.words for k, item in enumerate(passes.values())}
    own = [
        {"scalars": _scalars(program, options, n_particles), **blocks.own_arrays()} for _ in range(n_threads)
    ]
    purposes = {"streams": Purpose.FILTER}
    if any(part.draws for part in program.parts):
        purposes["second_streams"] = Purpose.SMOOTHING
    outputs, seconds = _outputs(program, len(replications)), 0.0

    size = math.ceil(min(_RUNS_PER_CALL, _SECONDS_PER_CALL / seconds_each))
    for first in range(0, len(replications), size):
        indices = replications[first : first + size]
        batch = shared | {name: array[first : first + size] for name, array in outputs.items()}
        for name, purpose in purposes.items():
            batch[name] = start_streams(purpose, seed, record, n_particles, indices, blocks.number)
        work = [batch | {"n_runs": len(indices)} | arrays for arrays in own]
        structure = Structure(
            kernels=tuple((*key, compiled.routine) for key, compiled in passes.items()),
            resampling=options.resampling,
            mixes=bool(options.mixing),
            hooks=tuple(part.steps for part in program.parts),
            needs_sorted_parents=any(part.needs_sorted_parents for part in program.parts),
            in_blocks=blocks.number > 1,
            layout=layout_of(work[0]),
        )
        has_failed, spent = call_side_by_side(_loop(structure), list(map(pack, work)), keep=(work, passes))
        seconds += spent
        if has_failed:
            fault = KernelFault(*shared["fault"].tolist())
            run_name = f"replication {indices[fault.run]} with N = {n_particles} on record {record}"
            raise ModelError(explain(program, work[0], fault, run_name))
    return outputs, seconds


@functools.cache
def _loop(structure: Structure) -> Routine:
    def filter_loop(code: Code, arguments: Bits) -> None:
        FilterLoop(CloudCode(code, unpack(code, arguments, structure.layout), structure)).write()

    return Routine(filter_loop)


def _settings(program: Program, options: FilterOptions, n_particles: int) -> dict[str, Any]:
    log_thresholds = np.full(len(program.schedule), -np.inf)
    if options.threshold is not None:
        rows = range(len(options.threshold) if isinstance(options.threshold, list) else 1)
        log_thresholds[1:] = [options.log_threshold(row, n_particles) for row in rows]
    return {
        "n_particles": n_particles,
        "n_steps": len(program.schedule),
        "n_reports": program.n_reports,
        "n_functionals": len(program.functionals),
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
        "sums": np.zeros(N_TOTALS + len(program.functionals)),
        "fault": np.zeros(len(KernelFault._fields), np.int64),
    }


def _scalars(program: Program, options: FilterOptions, n_particles: int) -> np.ndarray:
    scalars = np.zeros(StepScalars.ROWS + 2 * program.record.shape[1])
    scalars[StepScalars.ALPHA] = options.alpha_at(n_particles)
    return scalars


def _outputs(program: Program, n_runs: int) -> dict[str, np.ndarray]:
    """They start as those of runs that have collapsed."""
    shape = n_runs, program.n_reports
    estimates = "estimate", *(name for part in program.parts for name in part.outputs)
    return {
        **{name: np.full((*shape, len(program.functionals)), np.nan) for name in estimates},
        "redraws": np.zeros(shape, np.int32),
        "ess": np.zeros(shape),
        "log_predictive": np.full(shape, -np.inf),
        "exhausted": np.zeros(n_runs, np.int32),
        "status": np.zeros(n_runs, np.int8),
    }
