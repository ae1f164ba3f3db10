"""The time grid of a record in continuous time."""

import math
from typing import Self

import numpy as np
from pydantic import Field, model_validator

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
