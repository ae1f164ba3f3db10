"""The options of a particle filter, and the checks that refuse combinations that cannot work."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, field_validator, model_validator

from pfcore.algorithms.protocol import Options
from pfcore.backends.faults import during
from pfcore.backends.loading import LoadedModel
from pfcore.backends.state_space import Use, generator
from pfcore.compiler.functionals import read_formula
from pfcore.compiler.tracing.graph import symbol
from pfcore.engines.feynman_kac import Policy
from pfcore.errors import ModelError, PfcoreError, suggest, warn
from pfcore.limits import MAX_STEPS
from pfcore.models.base import as_plain
from pfcore.models.record import Record
from pfcore.resampling import SCHEMES
from pfcore.validation import Integer, KeyProblem, Number

_CHOICES = {
    "threshold_on": ("mean", "sum"),
    "resampling": SCHEMES,
    "proposal": ("bootstrap", "guided", "auxiliary"),
    "estimate": ("weighted", "resampled"),
}
CONTINUOUS_ONLY = ("alpha", "beta", "steps", "correction_interval")
IN_BOTH = ("algorithm", "backend", "parameters", "resampling", "threads")
_MAX_COUNT, _TRIAL_PARTICLES = 10**9, 256


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _is_lag(value: Any) -> bool:
    return type(value) is int and 0 <= value <= MAX_STEPS


class FilterOptions(Options):
    threshold: Annotated[Number, Field(ge=0)] | list[float] | None = None
    threshold_on: str = "mean"
    max_redraws: Integer = Field(1000, ge=0, le=_MAX_COUNT)
    resampling: str = Field("multinomial", json_schema_extra=lambda schema: schema.update(enum=list(SCHEMES)))
    ess_threshold: Number | None = Field(None, ge=0, le=1)
    proposal: str = "bootstrap"
    mixing: Number = Field(0.0, ge=0, le=1)
    move: Integer = Field(0, ge=0, le=_MAX_COUNT)
    jitter: Number = Field(0.0, ge=0)
    estimate: str = "weighted"
    variance: Literal["adaptive", "chan_lai"] | int | None = None
    smoother: Literal["path", "paris"] | dict[Literal["lag"], int] | None = None
    marginalise: Literal["auto"] | list[str | int] | None = None
    threads: Integer = Field(1, ge=1, le=1024)
    alpha: float | str | None = None
    beta: Number | None = Field(None, ge=0)
    steps: Integer | None = Field(None, ge=1)
    correction_interval: Number | None = Field(None, gt=0)

    @field_validator(*_CHOICES)
    @classmethod
    def _is_a_choice(cls, value: str, info: Any) -> str:
        return cls.is_a_choice(info.field_name, value)

    @staticmethod
    def is_a_choice(option: str, value: str) -> str:
        if value not in _CHOICES[option]:
            raise ValueError(f'unknown value "{value}"; {suggest(value, _CHOICES[option])}')
        return value

    @field_validator("marginalise", mode="before")
    @classmethod
    def _auto_or_components(cls, value: Any) -> Any:
        value = [value] if isinstance(value, str) and value != "auto" else as_plain(value)
        is_list = isinstance(value, list) and all(type(each) in (str, int) for each in value)
        if not is_list and value not in (None, "auto"):
            raise ValueError(f"must be auto, or a list of components such as [ve, vn]; not {value!r:.60}")
        return value or None

    @field_validator("threshold", mode="wrap")
    @classmethod
    def _one_or_each(cls, value: Any, handler: Any) -> Any:
        if isinstance(value := as_plain(value), list):
            if not value or not all(_is_number(item) and item >= 0 for item in value):
                raise ValueError(f"a list must hold a number, 0 or more, for each step; not {value!r:.60}")
            return [float(item) for item in value]
        try:
            return handler(value)
        except ValueError:
            raise ValueError(
                f"must be a number greater than or equal to 0, or a list of them, not {value!r:.60}"
            ) from None

    @field_validator("variance", mode="before")
    @classmethod
    def _variance_or_lag(cls, value: Any) -> Any:
        value = as_plain(value)
        value = value["lag"] if isinstance(value, dict) and list(value) == ["lag"] else value
        if value not in (None, "adaptive", "chan_lai") and not _is_lag(value):
            raise ValueError(f"must be adaptive, chan_lai or a lag of 0 or more steps, not {value!r:.60}")
        return value

    @field_validator("smoother", mode="before")
    @classmethod
    def _smoother_or_lag(cls, value: Any) -> Any:
        if isinstance(value, dict) and list(value) == ["lag"] and _is_lag(as_plain(value["lag"])):
            return {"lag": int(value["lag"])}
        if not (value is None or (isinstance(value, str) and value in ("path", "paris"))):
            raise ValueError(f"must be path, paris or a lag, as in {{lag: 20}}; not {value!r:.60}")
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
        if value is not None and not (_is_number(value) and 0 <= value <= 1):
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

    def policy(self) -> Policy:
        return Policy(**{name: getattr(self, name) for name in Policy._fields})


class OptionsWithReasons(Options):
    """The options of a variant of the particle filter, with a reason for each option that it lacks."""

    reasons: ClassVar[Mapping[str, str]] = {}

    @model_validator(mode="before")
    @classmethod
    def _refuse_with_reason(cls, values: Any) -> Any:
        """An option of the particle filter may stand at its default, as in a sweep; but a scheme may not."""
        if not isinstance(values, Mapping):
            return values
        for name in filter(cls.reasons.__contains__, values):
            value, default = values[name], FilterOptions.model_fields[name].default
            if name == "resampling" or not (isinstance(value, str | int | float | None) and value == default):
                algorithm = values.get("algorithm")
                raise KeyProblem(name, f"cannot be combined with algorithm: {algorithm}; {cls.reasons[name]}")
        return {name: value for name, value in values.items() if name not in cls.reasons}


# An option, or an option's value, and for each option that it cannot be combined with, the reason.
_NO_THEORY = {
    "variance": {
        "resampling": "the estimate from the family tree holds for multinomial resampling only",
        "mixing": "the estimate from the family tree has no theory when parents are swapped",
        "jitter": "the estimate from the family tree does not see the bias of jitter",
        "smoother": "it estimates the variance of a filter mean, and not of a smoothed sum",
        "estimate": "it estimates the variance of the weighted estimate, before resampling adds its own",
    },
    "smoother": {"estimate": "a smoothed sum is estimated from the weighted particles"},
    "smoother: paris": {
        "move": "a backward draw starts at the particle's own parent, which a move has replaced",
        "jitter": "jitter changes the transition, whose density the backward draws use",
    },
    "marginalise": {
        "proposal": "a proposal needs a whole state, and a particle has only a law for the marginalised part",
        "move": "a move needs a whole state, and a particle has only a law for the marginalised part",
        "jitter": "the marginalised part needs no jitter, and its covariance would no longer be right",
        "smoother": "a particle holds the filtering law of the marginalised part, and not its smoothing law",
    },
    "jitter": {"move": "a move keeps the model's own law, which jitter has left"},
}


def refuse_misfits(options: FilterOptions, model: LoadedModel, steps: int | None) -> None:
    """`steps` is the length of the record, if that is known."""
    changed = options.changed()
    for name in CONTINUOUS_ONLY:
        if name in changed:
            raise PfcoreError(f"{name}: applies in continuous time only, and {model.name} is no Diffusion")
    if isinstance(options.threshold, list) and steps not in (None, len(options.threshold)):
        raise PfcoreError(
            f"threshold: lists {len(options.threshold)} values, and the record has {steps} steps; "
            "give one for each step, or a single number"
        )
    for name, value in changed.items():
        for other, reason in (_NO_THEORY.get(name, {}) | _NO_THEORY.get(f"{name}: {value}", {})).items():
            if other in changed:
                raise PfcoreError(f"{name}: cannot be combined with {other}: {changed[other]}; {reason}")
    _refuse_what_the_model_lacks(options, model)


def warn_if_paris_cannot_move(model: LoadedModel, sample: Record) -> None:
    """A backward draw needs some other parent that could have led to the same state."""
    space, rng = model.on(sample), generator(Use.PROBE, 0)
    with suppress(PfcoreError), during(""):
        x, rows = space.initial(_TRIAL_PARTICLES, rng), np.flatnonzero(space.rows.t[:4])
        if not len(rows):
            return
        for row in np.resize(rows, 3):  # The first states may all be alike.
            parents, x = x, space.transition(x, row, rng)
        if (space.log_transition(x, np.roll(parents, 1, axis=1), row) == -np.inf).all():
            warn(
                f"smoother: paris gains nothing over path for {model.name}. A component of its transition "
                "has little or no noise, as a Dirac law has, so a state can come only from its own parent"
            )


def _refuse_what_the_model_lacks(options: FilterOptions, model: LoadedModel) -> None:
    needed = {"guided": "proposal", "auxiliary": "lookahead"}.get(options.proposal)
    if needed and not model.provides(needed):
        raise ModelError(f'proposal: "{options.proposal}" needs {model.wanting(needed)}')
    if needed and model.provides("proposal") and not model.provides("transition_density"):
        raise PfcoreError(
            f'proposal: "{options.proposal}" weights by transition over proposal, '
            f"so it needs {model.wanting('transition_density')}"
        )
    if options.smoother == "paris" and not model.provides("transition_density"):
        raise PfcoreError(
            f"smoother: paris draws backwards, so it needs {model.wanting('transition_density')}; "
            "path and a fixed lag need none"
        )
    if options.jitter and model.provides("discrete_state"):
        raise PfcoreError(f"jitter: adds Gaussian noise, and the state of {model.name} holds whole numbers")
