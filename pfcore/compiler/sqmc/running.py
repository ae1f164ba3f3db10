"""Running sequential quasi-Monte Carlo: compile its kernels, lay out the memory, and call the loop."""

import functools
import math
import time
from typing import Any

import numpy as np

from pfcore.compiler.kernels.faults import explain
from pfcore.compiler.kernels.loop.cloud import KernelFault
from pfcore.compiler.kernels.program import N_TOTALS, KernelKind, Stage, StepScalars
from pfcore.compiler.llvm.arguments import layout_of, pack, unpack
from pfcore.compiler.llvm.code import Code
from pfcore.compiler.llvm.memory import LANES, aligned_zeros, padded
from pfcore.compiler.llvm.routine import Bits, Routine
from pfcore.compiler.simd.passes import compile_pass
from pfcore.compiler.sqmc.hilbert import coarse_sort
from pfcore.compiler.sqmc.loop import TILE_ROW, LoopShape, SqmcLoop
from pfcore.compiler.sqmc.points import LANE_BITS
from pfcore.compiler.sqmc.prepared import PreparedSqmc
from pfcore.compiler.sqmc.scrambling import WORDS_PER_COORDINATE, run_keys
from pfcore.compiler.sqmc.sobol import direction_numbers, sequence_bits, spanned
from pfcore.compiler.sqmc.sorting import LEAST_DIGIT_BITS
from pfcore.errors import ModelError

_SECONDS_PER_CALL = 0.2
"""The loop returns this often, so that Ctrl-C is heard."""


def run_sqmc(
    prepared: PreparedSqmc,
    n_particles: int,
    replications: np.ndarray,
    seed: int,
    record: int,
    outputs: dict[str, np.ndarray],
) -> float:
    """Fill in the outputs of collapsed runs. Returns the CPU time without compilation."""
    plans = (kernel.plan._replace(follows_parents=False) for kernel in prepared.kernels)
    passes = [compile_pass(plan) for plan in plans]
    routines = tuple(item.routine for item in passes)
    shared = _settings(prepared, n_particles) | _particles(prepared, n_particles)
    shared |= _sequence(int(prepared.uniforms.max()), sequence_bits(n_particles))
    shared |= {f"constants_{k}": item.constants.words for k, item in enumerate(passes)}
    size, seconds = math.ceil(_SECONDS_PER_CALL / prepared.seconds(n_particles)), 0.0
    for first in range(0, len(replications), size):
        indices = replications[first : first + size]
        work = shared | {name: array[first : first + size] for name, array in outputs.items()}
        work |= {"n_runs": len(indices), "keys": run_keys(seed, record, n_particles, indices).view(np.int32)}
        loop = _loop(LoopShape(routines, prepared.dimension, prepared.sorted_by, layout_of(work)))
        loop.load()
        started = time.thread_time()
        if loop(pack(work)):
            run_name = f"replication {indices[work['fault'][1]]} with N = {n_particles} on record {record}"
            raise ModelError(_explain(prepared, work, run_name))
        seconds += time.thread_time() - started
    return seconds


@functools.cache
def _loop(shape: LoopShape) -> Routine:
    def sqmc_loop(code: Code, arguments: Bits) -> None:
        SqmcLoop(code, unpack(code, arguments, shape.layout), shape).write()

    return Routine(sqmc_loop)


def _explain(prepared: PreparedSqmc, work: dict[str, Any], run_name: str) -> str:
    """The tile that failed is a small cloud that holds its uniforms too."""
    kernel, run, step, length = work["fault"].tolist()
    tile = {"clouds": work["tiles"], "weights": work["tile_weights"][None], "parents": None, "mixing": 0}
    key = KernelKind.PREDICT if kernel else KernelKind.ESTIMATE, Stage.ANY
    program = prepared.program._replace(kernels={key: prepared.kernels[kernel]}, n_rows=prepared.n_rows)
    fault = KernelFault(0, run, step, length, has_parents=0, source=0, target=1)
    return explain(program, work | tile, fault, run_name)


def _settings(prepared: PreparedSqmc, n_particles: int) -> dict[str, Any]:
    program = prepared.program
    return {
        "n_particles": n_particles,
        "n_steps": len(program.schedule),
        "first_step": program.first_step,
        "n_functionals": len(program.functionals),
        "kernel_of_step": prepared.kernel_of_step,
        "uniforms_of_kernel": prepared.uniforms,
        "is_normal": prepared.is_normal,
        "most_uniforms": prepared.is_normal.shape[1],
        "record": program.record,
        "row_width": program.record.shape[1],
        "scalars": np.zeros(StepScalars.ROWS + 2 * program.record.shape[1]),
        "sums": np.zeros(N_TOTALS + len(program.functionals)),
        "fault": np.zeros(4, np.int64),
    }


def _particles(prepared: PreparedSqmc, n_particles: int) -> dict[str, Any]:
    room, (bits, crowd) = padded(n_particles), coarse_sort(n_particles, len(prepared.sorted_by))
    return {
        "leading_bits": bits,
        "crowd": crowd,
        "clouds": aligned_zeros(2, prepared.dimension, room),
        "weights": aligned_zeros(room),
        "tiles": aligned_zeros(2, prepared.n_rows, TILE_ROW),
        "tile_weights": aligned_zeros(TILE_ROW),
        # Each axis's cells; then the keys; then the parents' ranks.
        "cells": aligned_zeros(len(prepared.sorted_by), room, dtype=np.int32),
        "order": aligned_zeros(room, dtype=np.int32),
        "scratch": aligned_zeros(2, room, dtype=np.int32),
        "counts": aligned_zeros(padded(1 << max(bits, LEAST_DIGIT_BITS)), dtype=np.int32),
    }


def _sequence(n_uniforms: int, bits: int) -> dict[str, Any]:
    directions = direction_numbers(n_uniforms, bits)
    return {
        "bits": bits,
        "directions": directions[:, :LANE_BITS].copy().view(np.int32),
        "coarse_points": spanned(directions[:, LANE_BITS:]).view(np.int32),
        "words": aligned_zeros((n_uniforms + 1) * WORDS_PER_COORDINATE + LANES, dtype=np.int32),
    }
