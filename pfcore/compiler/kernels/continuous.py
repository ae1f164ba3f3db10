"""The kernels of Crisan and Li's generalised particle filter (their eq. 3.3), by Euler steps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.formulas.gaussian_means import gaussian_mean
from pfcore.compiler.kernels.checks import Check, checked_draw, method_checks
from pfcore.compiler.kernels.program import (
    ALPHA,
    RESAMPLED,
    SHIFT,
    STEP,
    TIME,
    KernelKind,
    Kernels,
    Program,
    Stage,
    StepScalars,
    between_empty_rows,
    checked_kernel,
    weighing_kernel,
)
from pfcore.compiler.models.traced import TracedDiffusion
from pfcore.compiler.simd.plans import given, row
from pfcore.compiler.tracing.branches import Requirement
from pfcore.compiler.tracing.graph import substitute
from pfcore.compiler.tracing.noise import SymbolicNoise
from pfcore.math import sqrt, where
from pfcore.models.clock import Clock
from pfcore.models.euler_steps import EulerSteps, euler_steps

if TYPE_CHECKING:
    from pfcore.algorithms.particle.options import FilterOptions

_MEAN, _LOG_WEIGHT, _VARIANCE = range(3)


def _schedule(steps: EulerSteps) -> np.ndarray:
    schedule = np.zeros(steps.count + 1, STEP)
    schedule["stage"][1:] = Stage.OBSERVED
    schedule["reports"][steps.report_every :: steps.report_every] = True
    schedule["resamples"][steps.correct_every : -1 : steps.correct_every] = True
    return schedule


def continuous_program(
    model: TracedDiffusion,
    increments: np.ndarray,
    functionals: Sequence[Functional],
    options: FilterOptions,
    clock: Clock,
) -> Program:
    steps = euler_steps(clock, options.steps, options.correction_interval)
    schedule, dt, mixture = _schedule(steps), steps.dt, bool(options.alpha)
    alpha, v, omega = ALPHA if mixture else 0.0, row(_MEAN), row(_VARIANCE)
    newborn = {_VARIANCE: alpha * (options.beta or 0.0)} if mixture else {}

    first, checks = checked_draw(model.initial, SymbolicNoise(), f"{model.name}.initial", 0.0)
    start = checked_kernel(
        {_MEAN: first[0], _LOG_WEIGHT: 0.0, **newborn}, checks, drawn=first, log_weight=0.0
    )

    at, time = {model.x[0]: v}, TIME - 1
    f, sigma, h = substitute([model.drift, model.diffusion, model.sensor], at)
    moved = v + f * dt + sqrt((1 - alpha) * dt) * sigma * SymbolicNoise().normal()
    # The exact solution of da = a h dY while h stands still; Euler's could turn negative.
    increment = h * (given(StepScalars.ROWS) - 0.5 * given(StepScalars.ROWS + 1) * h)
    log_weight = where(RESAMPLED, 0.0, row(_LOG_WEIGHT)) + SHIFT + increment
    checks = [
        check for name in ("drift", "diffusion", "sensor") for check in method_checks(model, name, time, at)
    ]
    overflow = Requirement(abs(moved) < math.inf, "an Euler step gave {value}; use more steps", moved)
    checks += [
        Check(f"{model.name}.drift", time, overflow),
        Check(
            f"{model.name}.sensor",
            time,
            Requirement(increment < math.inf, "a log-weight is {value}", increment),
        ),
    ]
    writes = {_MEAN: moved, _LOG_WEIGHT: log_weight} | (
        {_VARIANCE: omega + alpha * dt * sigma * sigma} if mixture else {}
    )

    values = [gaussian_mean(item.expr, model.x[0], v, omega if mixture else 0.0) for item in functionals]
    kernels: Kernels = {
        (KernelKind.PREDICT, Stage.START): start,
        (KernelKind.PREDICT, Stage.OBSERVED): checked_kernel(
            writes, checks, drawn=[moved], log_weight=log_weight, follows_parents=True
        ),
        (KernelKind.WEIGH, Stage.ANY): weighing_kernel(_LOG_WEIGHT),
        (KernelKind.ESTIMATE, Stage.ANY): weighing_kernel(_LOG_WEIGHT, values),
    }
    if mixture:
        kernels[KernelKind.SAMPLE_MIXTURE, Stage.ANY] = checked_kernel(
            {_MEAN: v + sqrt(omega) * SymbolicNoise().normal(), **newborn}
        )
    record = between_empty_rows(steps.observed(increments, clock))
    return Program(
        model.name, tuple(item.text for item in functionals), kernels, len(writes), schedule, record, dt
    )
