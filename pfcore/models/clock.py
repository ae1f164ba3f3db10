"""The time grid of a record in continuous time, and how a filter cuts it into Euler steps."""

import math
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from pfcore.errors import PfcoreError
from pfcore.limits import MAX_STEPS
from pfcore.validation import Integer, KeyProblem, Number, Settings


def whole_steps(interval: float, step: float) -> int | None:
    """How many steps make the interval, or None if that is no whole number."""
    count = round(min(interval / step, 1e18))
    return count if count >= 1 and math.isclose(count * step, interval, rel_tol=1e-9) else None


class Clock(Settings):
    """`steps` equal increments up to `horizon`, with results every `report_every` (default: at the end)."""

    horizon: Number = Field(gt=0)
    steps: Integer = Field(ge=1, le=MAX_STEPS)
    report_every: Number | None = Field(None, gt=0)

    @model_validator(mode="after")
    def _reports_fall_on_steps(self) -> Self:
        if self.report_every is not None:
            if whole_steps(self.horizon, self.report_every) is None:
                raise KeyProblem(
                    "report_every", f"{self.report_every:g} must divide the horizon, {self.horizon:g}"
                )
            if self.steps % self.n_reports:
                raise KeyProblem(
                    "report_every", f"{self.report_every:g} is no multiple of the step, {self.dt:g}"
                )
        return self

    @property
    def dt(self) -> float:
        return self.horizon / self.steps

    @property
    def n_reports(self) -> int:
        return round(self.horizon / (self.report_every or self.horizon))

    @property
    def fine_times(self) -> np.ndarray:
        """The end of each increment."""
        return np.arange(1, self.steps + 1) * self.horizon / self.steps

    @property
    def times(self) -> np.ndarray:
        """The times at which filters report."""
        return np.arange(1, self.n_reports + 1) * self.horizon / self.n_reports


_DEFAULT_CORRECTIONS, _LONGEST_DEFAULT_INTERVAL = 20, 0.5


class EulerSteps(NamedTuple):
    count: int  # type: ignore[assignment]
    dt: float
    #: Steps between two reports, and between two corrections. There is no correction after the last step.
    report_every: int
    correct_every: int

    def observed(self, increments: np.ndarray, clock: Clock) -> np.ndarray:
        """Return, for each step, the increment of Y and the length of time for which Y was observed."""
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
