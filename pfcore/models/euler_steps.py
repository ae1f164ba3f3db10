"""How a filter in continuous time cuts a record into Euler steps."""

from typing import NamedTuple

import numpy as np

from pfcore.errors import PfcoreError
from pfcore.models.clock import Clock, whole_steps

_DEFAULT_CORRECTIONS, _LONGEST_DEFAULT_INTERVAL = 20, 0.5


class EulerSteps(NamedTuple):
    count: int  # type: ignore[assignment]
    dt: float
    #: Steps between two reports, and between two corrections. There is no correction after the last step.
    report_every: int
    correct_every: int

    def observed(self, increments: np.ndarray, clock: Clock) -> np.ndarray:
        """For each step: the increment of Y, and for how long Y was observed."""
        grouped = increments.reshape(self.count, -1)
        return np.column_stack([np.nansum(grouped, axis=1), clock.dt * (~np.isnan(grouped)).sum(axis=1)])


def euler_steps(clock: Clock, steps: int | None, correction_interval: float | None) -> EulerSteps:
    steps = steps or clock.steps
    if clock.steps % steps:
        raise PfcoreError(f"steps: {steps} must divide the record's {clock.steps} steps")
    dt = clock.horizon / steps
    if steps % clock.n_reports:
        raise PfcoreError(
            f"steps: report_every, {clock.report_every:g}, is no multiple of this filter's step, {dt:g}"
        )
    if correction_interval is None:
        between = max(1, round(min(clock.horizon / _DEFAULT_CORRECTIONS, _LONGEST_DEFAULT_INTERVAL) / dt))
    elif not (between := whole_steps(correction_interval, dt) or 0):
        raise PfcoreError(f"correction_interval: {correction_interval:g} is no multiple of the step, {dt:g}")
    return EulerSteps(steps, dt, steps // clock.n_reports, between)
