"""The one filter loop: predict, weight, estimate, resample.

It is Algorithm 1 of Hu, Schön and Ljung, and with a threshold their modified filter. The work on the
particles happens in passes, which are compiled for each model and called by address.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from pfcore.compiler.kernels.program import N_TOTALS, KernelKind, StepScalars
from pfcore.compiler.simd.routine import call
from pfcore.variables import Status

# Nothing here allocates, so Numba need not count references, with an atomic operation for each array.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

PREDICT, WEIGH, ESTIMATE, LOOK_AHEAD, REWEIGH, JITTER, MOVE = map(int, KernelKind)
TIME, TOP, RESAMPLED, SHIFT, _, Y = map(int, StepScalars)
OK, COLLAPSED = int(Status.OK), int(Status.COLLAPSED)
_LOWEST = float(np.finfo(np.float64).min)


class Filter(NamedTuple):
    passes: np.ndarray  # addresses by stage and role; 0 where the filter has no such pass
    resample: int
    mix: int
    n_particles: int
    log_threshold: float  # for the mean of the likelihoods
    max_redraws: int
    least_ess: float
    mixing: float
    moves: int


class Workspace(NamedTuple):
    first_cloud: np.ndarray
    second_cloud: np.ndarray
    weights: np.ndarray
    parents: np.ndarray
    mixed: np.ndarray
    given: np.ndarray
    sums: np.ndarray


class Outputs(NamedTuple):
    """By replication. They start as those of a run that has collapsed."""

    estimate: np.ndarray
    redraws: np.ndarray
    ess: np.ndarray
    log_predictive: np.ndarray
    exhausted: np.ndarray
    status: np.ndarray


class Fault(NamedTuple):
    """Where a pass failed, and what it read and wrote. `role` is -1 if none did."""

    run: int
    step: int
    role: int
    n: int
    has_parents: bool
    source: np.ndarray
    target: np.ndarray


@njit(**_OPTIONS)
def run_replications(
    f: Filter, schedule: np.ndarray, record: np.ndarray, streams: np.ndarray, work: Workspace, out: Outputs
) -> Fault:
    old, new, weights, _, mixed, given, sums = work
    own = work.parents[:0]
    channels = (given.size - Y) // 2
    for run in range(len(streams)):
        stream, n, parents, report, log_predictive = streams[run], f.n_particles, own, 0, 0.0
        given[RESAMPLED] = given[SHIFT] = 0.0
        for t in range(schedule.size):
            step = schedule[t]
            passes = f.passes[step.stage]
            given[TIME] = t
            for k in range(2 * channels):
                given[Y + k] = record[t * channels + k]
            old, new = new, old

            # Predict and weight, again and again while the likelihood falls short of the threshold.
            redraws, log_mean, chosen = 0, 0.0, parents
            while True:
                if f.mixing > 0 and t > 0:
                    call(f.mix, n, f.mixing, parents, stream, mixed)
                    chosen = mixed
                top = call(passes[PREDICT], n, given, chosen, old, new, weights, stream, sums)
                if math.isnan(top):
                    return Fault(run, t, PREDICT, n, chosen.size > 0, old, new)
                if not (step.reports or step.resamples):
                    break
                given[TOP] = top if top > _LOWEST else _LOWEST
                call(
                    passes[ESTIMATE if step.reports else WEIGH],
                    n,
                    given,
                    own,
                    new,
                    new,
                    weights,
                    stream,
                    sums,
                )
                log_mean = top + math.log(sums[0] / f.n_particles)
                if log_mean >= f.log_threshold or not step.tests:
                    break
                if redraws == f.max_redraws:
                    out.exhausted[run] += 1
                    break
                redraws += 1
            log_predictive += log_mean

            # Estimate, from the weighted particles.
            if step.reports:
                out.redraws[run, report] = redraws
            if log_mean == -math.inf:
                break
            if step.reports:
                for k in range(sums.size - N_TOTALS):
                    out.estimate[run, report, k] = estimate = sums[N_TOTALS + k] / sums[0]
                    if not math.isfinite(estimate):
                        return Fault(run, t, ESTIMATE, n, False, new, new)
                out.ess[run, report] = sums[0] * sums[0] / sums[1]
                out.log_predictive[run, report] = log_predictive
                report, log_predictive = report + 1, 0.0

            # Resample, or carry the weights on.
            parents, given[RESAMPLED], given[SHIFT] = own, 0.0, -log_mean
            if not step.resamples:
                continue
            log_first_stage = log_mean
            if passes[LOOK_AHEAD]:
                given[TOP] = top = call(passes[LOOK_AHEAD], n, given, own, new, new, weights, stream, sums)
                if math.isnan(top):
                    return Fault(run, t, LOOK_AHEAD, n, False, new, new)
                if top == -math.inf:
                    continue
                call(passes[REWEIGH], n, given, own, new, new, weights, stream, sums)
                log_first_stage = top + math.log(sums[0] / f.n_particles)
            if sums[0] * sums[0] < f.least_ess * sums[1]:
                if passes[JITTER]:
                    call(passes[JITTER], n, given, own, new, new, weights, stream, sums)
                n = int(call(f.resample, n, f.n_particles, weights, sums[0], stream, old, work.parents))
                parents, given[RESAMPLED], given[SHIFT] = work.parents, 1.0, log_first_stage - log_mean

            # Move, resampled or not: moving only when the ESS was low would bias the likelihood.
            for _ in range(f.moves if passes[MOVE] else 0):
                old, new = new, old
                if math.isnan(call(passes[MOVE], n, given, parents, old, new, weights, stream, sums)):
                    return Fault(run, t, MOVE, n, parents.size > 0, old, new)
                parents = own
        out.status[run] = OK if report == out.ess.shape[1] else COLLAPSED
    return Fault(0, 0, -1, 0, False, old, new)
