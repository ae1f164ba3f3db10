"""The options of sequential quasi-Monte Carlo, and why it lacks the particle filter's others."""

from collections.abc import Mapping
from typing import Any

from pydantic import field_validator, model_validator

from pfcore.algorithms.particle.options import CONTINUOUS_ONLY, FilterOptions
from pfcore.algorithms.protocol import Options
from pfcore.errors import suggest
from pfcore.validation import KeyProblem

_PROPOSALS = ("bootstrap", "guided")
_REASONS = {
    **dict.fromkeys(
        ("threshold", "threshold_on", "max_redraws"),
        "redraws have no theory when a step's particles come from one set of points",
    ),
    **dict.fromkeys(CONTINUOUS_ONLY, "that applies in continuous time only"),
    "resampling": "it chooses parents by the first coordinate of its points, and by no other scheme",
    "ess_threshold": "it resamples at every step, since that is what pairs particles with points",
    "mixing": "parents swapped at random have no theory, and undo the order of the particles",
    "move": "a Metropolis move has no theory here, and its independent draws undo the gain",
    "jitter": "jitter has no theory here, and its independent draws undo the gain",
    "variance": "the estimate from the family tree needs independent draws; use the spread of replications",
    "smoother": "the smoothers' theory is for independent draws",
    "estimate": "the resampled particles exist only as the parents of the next step",
    "threads": "a run has one thread; replications still run side by side",
}


class SqmcOptions(Options):
    proposal: str = "bootstrap"

    @model_validator(mode="before")
    @classmethod
    def _refuse_with_reason(cls, values: Any) -> Any:
        """An option of the particle filter may stand at its default, as in a sweep; but a scheme may not."""
        if not isinstance(values, Mapping):
            return values
        for name, value in values.items():
            if name in _REASONS:
                default = FilterOptions.model_fields[name].default
                if name == "resampling" or not (
                    isinstance(value, str | int | float | None) and value == default
                ):
                    raise KeyProblem(name, f"cannot be combined with algorithm: sqmc; {_REASONS[name]}")
        return {name: value for name, value in values.items() if name not in _REASONS}

    @field_validator("proposal")
    @classmethod
    def _is_a_choice(cls, value: str) -> str:
        if value == "auxiliary":
            raise ValueError("sqmc has no auxiliary form, and would ignore the lookahead; use guided")
        if value not in _PROPOSALS:
            raise ValueError(f'unknown value "{value}"; {suggest(value, _PROPOSALS)}')
        return value
