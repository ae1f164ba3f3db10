"""A filter as data for the loop: the kernels that it runs, and what it does at each step.

A kernel is one pass over the particles.
"""

import math
from collections.abc import Mapping, Sequence
from enum import IntEnum, StrEnum, auto
from typing import NamedTuple

import numpy as np

from pfcore.compiler.kernels.checks import Check, Checks, all_hold
from pfcore.compiler.simd.plans import LIVE, WEIGHTS, Plan, given, plan_pass, row
from pfcore.compiler.tracing.graph import Expr, Value, apply, node


class Stage(IntEnum):
    """Which of a model's laws make the particles of a step."""

    START = 0
    OBSERVED = 1
    GAP = 2  # some channel is missing
    FIRST = 3  # the row that observes x_0
    ANY = 4  # of a kernel that serves every step


class KernelKind(StrEnum):
    PREDICT = auto()
    WEIGH = auto()
    ESTIMATE = auto()
    LOOK_AHEAD = auto()
    REWEIGH = auto()
    SAMPLE_MIXTURE = auto()
    MOVE = auto()


class StepScalars(IntEnum):
    """Where the numbers that all particles share are kept."""

    TIME = 0  # the number of the step
    MAX_LOG_WEIGHT = 1
    RESAMPLED = 2  # whether the last step resampled
    SHIFT = 3  # added to the log-weights that a step starts from, it brings their sum to N
    ALPHA = 4
    ROWS = 5  # this step's row of the record, and then the next one's


TIME, MAX_LOG_WEIGHT, RESAMPLED, SHIFT, ALPHA = map(given, range(StepScalars.ROWS))

STEP = np.dtype([("stage", "u1"), ("tests", "?"), ("reports", "?"), ("resamples", "?")])
"""A step of the schedule. `tests` says whether the threshold applies."""

_LEAST_LOG_WEIGHT = -690.0
"""A weight below 1e-300 of the largest is zero: subnormal arithmetic is slow, and changes no sum."""

N_TOTALS = 2
"""A weighing kernel sums the weights and their squares, ahead of the functionals."""


class Kernel(NamedTuple):
    plan: Plan
    checks: Checks


Kernels = dict[tuple[str, Stage], Kernel]


class LoopPart(NamedTuple):
    """The steps that an extension adds to the loop, and the memory that they use."""

    steps: str
    """Its `Hooks`, as "module.Class" in the package `loop`."""
    numbers: Mapping[str, int | float] = {}
    arrays: Mapping[str, tuple[int, str]] = {}
    """The size and type of each."""
    rows: Mapping[str, tuple[int, str]] = {}
    """Arrays with so many numbers for each particle."""
    grows: tuple[str, ...] = ()
    """Those of `rows` of which a run touches only as much as it turns out to need."""
    outputs: tuple[str, ...] = ()
    """Variables of the shape of `estimate`."""
    draws: bool = False
    """It has random streams of its own."""
    needs_sorted_parents: bool = False
    resamples_at_end: bool = False
    nanoseconds: float = 0.0
    """For a particle and a step, beside its kernels."""


class Program(NamedTuple):
    model_name: str
    functionals: tuple[str, ...]
    kernels: Kernels
    n_rows: int
    schedule: np.ndarray
    record: np.ndarray
    """What each step reads of the record, between a row for the start and a row for the end."""
    time_step: float = 1.0
    first_step: int = 0
    """The step that holds x_0."""
    parts: tuple[LoopPart, ...] = ()

    @property
    def n_reports(self) -> int:
        return int(np.count_nonzero(self.schedule["reports"]))


def checked_kernel(
    writes: Mapping[int, Value],
    checks: Sequence[Check] = (),
    *,
    drawn: Sequence[Value] = (),
    log_weight: Value = -math.inf,
    follows_parents: bool = False,
) -> Kernel:
    """It finds the largest `log_weight`. `drawn` is the new state, which it writes to its first rows."""
    plan = plan_pass(writes, holds=all_hold(checks), peak=log_weight, follows_parents=follows_parents)
    return Kernel(plan, Checks.of(checks, drawn))


def weighing_kernel(log_weight_row: int, functionals: Sequence[Value] = ()) -> Kernel:
    """Turn log-weights into weights relative to the largest, and sum with them."""
    weight, counts = relative_weight(row(log_weight_row) - MAX_LOG_WEIGHT)
    return summing_kernel({WEIGHTS: weight}, weight, counts, functionals)


def relative_weight(log_weight: Value) -> tuple[Value, Value]:
    """The weight for a log-weight of at most 0, and whether it is positive."""
    counts = apply("logical_and", LIVE, log_weight > _LEAST_LOG_WEIGHT)
    weight = node("moderate_exp", [log_weight]) if isinstance(log_weight, Expr) else math.exp(log_weight)
    return apply("where", counts, weight, 0.0), counts


def summing_kernel(
    writes: Mapping[int, Value],
    weight: Value,
    counts: Value,
    values: Sequence[Value],
    follows_parents: bool = False,
) -> Kernel:
    """It sums the weights, their squares and the weighted values, which matter only where `counts`."""
    sums = [weight, weight * weight, *(weight * apply("where", counts, value, 0.0) for value in values)]
    return Kernel(plan_pass(writes, sums=sums, follows_parents=follows_parents), Checks.of([], []))


def between_empty_rows(table: np.ndarray) -> np.ndarray:
    padded = np.full((len(table) + 2, table.shape[1]), np.nan)
    padded[1:-1] = table
    return padded
