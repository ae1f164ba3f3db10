"""A filter as data for the one loop: the passes that it runs, and what it does at each step."""

import math
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from pfcore.compiler.kernels.checks import Check, Checks, all_hold
from pfcore.compiler.simd.plans import LIVE, WEIGHTS, Plan, given, plan_pass, row
from pfcore.compiler.tracing.graph import Value, apply, node


class Stage(IntEnum):
    """Which of a model's laws make the particles of a step."""

    START = 0
    OBSERVED = 1
    GAP = 2


class KernelKind(IntEnum):
    PREDICT = 0
    WEIGH = 1
    ESTIMATE = 2
    LOOK_AHEAD = 3
    REWEIGH = 4
    JITTER = 5
    MOVE = 6


class StepScalars(IntEnum):
    """Where the numbers that all particles share are kept."""

    TIME = 0  # of the newest particles
    TOP = 1  # the largest log-weight
    RESAMPLED = 2  # whether the last step resampled
    SHIFT = 3  # added to the log-weights that a step starts from, it brings their sum to N
    ALPHA = 4
    Y = 5  # this step's observation, and then the next one's


TIME, TOP, RESAMPLED, SHIFT, ALPHA = map(given, range(StepScalars.Y))

STEP = np.dtype([("stage", "u1"), ("tests", "?"), ("reports", "?"), ("resamples", "?")])
"""A step of the schedule. `tests` says whether the threshold applies."""

_LEAST_LOG_WEIGHT = -690.0
"""A weight below 1e-300 of the largest is zero: subnormal arithmetic is slow, and changes no sum."""

N_TOTALS = 2
"""A weighing pass sums the weights and their squares, ahead of the functionals."""


class Pass(NamedTuple):
    plan: Plan
    checks: Checks


class Program(NamedTuple):
    passes: dict[tuple[Stage, KernelKind], Pass]
    n_rows: int
    schedule: np.ndarray
    record: np.ndarray
    """What each step observes, between a row for the start and a row for the end."""
    time_step: float = 1.0


def checked_pass(
    writes: Mapping[int, Value],
    checks: Sequence[Check] = (),
    *,
    drawn: Sequence[Value] = (),
    peak: Value = -math.inf,
    follows_parents: bool = False,
) -> Pass:
    """`drawn` is the new state, which the pass writes to its first rows."""
    plan = plan_pass(writes, holds=all_hold(checks), peak=peak, follows_parents=follows_parents)
    return Pass(plan, Checks.of(checks, drawn))


def weighing_pass(log_weight_row: int, functionals: Sequence[Value] = ()) -> Pass:
    """Turn log-weights into weights relative to the largest, and sum with them."""
    relative = row(log_weight_row) - TOP
    counts = apply("logical_and", LIVE, relative > _LEAST_LOG_WEIGHT)
    weight = apply("where", counts, node("moderate_exp", [relative]), 0.0)
    # A functional need not be finite where there is no weight.
    weighted = [weight * apply("where", counts, value, 0.0) for value in functionals]
    return Pass(plan_pass({WEIGHTS: weight}, sums=[weight, weight * weight, *weighted]), Checks.of([], []))


def between_empty_rows(observations: np.ndarray) -> np.ndarray:
    return np.pad(observations, [(1, 1), (0, 0)], constant_values=np.nan)
