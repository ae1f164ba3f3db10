"""The options that choose one member of the family of filters."""

import math
from typing import Any

from pydantic import Field, field_validator

from pfcore.algorithms.protocol import Options
from pfcore.compiler.formulas.reading import read_formula
from pfcore.compiler.tracing.graph import symbol
from pfcore.errors import PfcoreError, suggest
from pfcore.models.parameters import as_plain
from pfcore.validation import Integer, Number

SCHEMES = ("multinomial", "stratified", "systematic", "residual", "tree", "deterministic", "branching")
_CHOICES = {
    "threshold_on": ("mean", "sum"),
    "resampling": SCHEMES,
    "proposal": ("bootstrap", "guided", "auxiliary"),
}
DISCRETE_ONLY = ("threshold", "threshold_on", "max_redraws", "ess_threshold", "proposal", "mixing", "move")
CONTINUOUS_ONLY = ("alpha", "beta", "steps", "correction_interval")
_MAX_COUNT = 10**9


class FilterOptions(Options):
    threshold: Number | None = Field(None, ge=0)
    threshold_on: str = "mean"
    max_redraws: Integer = Field(1000, ge=0, le=_MAX_COUNT)
    resampling: str = "multinomial"
    ess_threshold: Number | None = Field(None, ge=0, le=1)
    proposal: str = "bootstrap"
    mixing: Number = Field(0.0, ge=0, le=1)
    move: Integer = Field(0, ge=0, le=_MAX_COUNT)
    alpha: float | str | None = None
    beta: Number | None = Field(None, ge=0)
    steps: Integer | None = Field(None, ge=1)
    correction_interval: Number | None = Field(None, gt=0)

    @field_validator(*_CHOICES)
    @classmethod
    def _is_a_choice(cls, value: str, info: Any) -> str:
        if value not in (choices := _CHOICES[info.field_name]):
            raise ValueError(f'unknown value "{value}"; {suggest(value, choices)}')
        return value

    @field_validator("alpha", mode="before")
    @classmethod
    def _number_or_formula(cls, value: Any) -> Any:
        if isinstance(value, str):
            try:
                read = read_formula(value, {"n": symbol("n")})
            except PfcoreError as error:
                raise ValueError(f'"{value:.60}": {error}') from None
            if not isinstance(read, float):
                return value
            value = read
        value = as_plain(value)
        if value is not None and (type(value) not in (int, float) or not 0 <= value <= 1):
            raise ValueError(f"must lie in [0, 1], or be an expression in n; not {value!r:.60}")
        return value

    def alpha_at(self, n_particles: int) -> float:
        if not isinstance(self.alpha, str):
            return self.alpha or 0.0
        alpha = read_formula(self.alpha, {"n": float(n_particles)})
        if math.isnan(alpha) or not 0 <= alpha <= 1:
            raise PfcoreError(
                f'alpha: "{self.alpha}" is {alpha:g} at n = {n_particles}, but must lie in [0, 1]'
            )
        return alpha
