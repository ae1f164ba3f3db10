"""Check settings and arguments with pydantic, and turn its errors into messages that name the key."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from pfcore.errors import PfcoreError, PicklableError, suggest
from pfcore.limits import MAX_PARTICLES, MAX_REPLICATIONS, MAX_SEED, MAX_STEPS
from pfcore.machine import machine_memory

# The base class of settings, and the messages for settings that are not valid.


def _plain_number(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        raise ValueError(f"must be a number, not {value}")
    return value.item() if isinstance(value, np.generic) else value


Integer = Annotated[int, BeforeValidator(_plain_number)]
Number = Annotated[float, BeforeValidator(_plain_number)]


class KeyProblem(PicklableError, ValueError):
    """Raised by a validator of several keys, to say which of them is at fault."""

    def __init__(self, key: object, problem: str) -> None:
        super().__init__(problem)
        self.key = key


class Settings(BaseModel):
    """Frozen settings that refuse an unknown key and name the nearest valid one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown(cls, values: Any) -> Any:
        if isinstance(values, Mapping):
            for key in values:
                if key not in cls.model_fields:
                    raise KeyProblem(key, f"unknown option; {suggest(key, cls.model_fields)}")
        return values

    @classmethod
    def checked(cls, values: Any, where: str = "") -> Self:
        """Validate, or raise a PfcoreError whose lines start with `where`."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise PfcoreError(explain(error, where)) from None


def explain(error: ValidationError, where: str = "") -> str:
    """Write one line for each problem, with `where`, the dotted key, and what is wrong."""
    lines = []
    for problem in error.errors():
        path = list(problem["loc"])
        cause = problem.get("ctx", {}).get("error")
        if isinstance(cause, KeyProblem):
            path.append(str(cause.key))
        if cause is not None:
            message = str(cause)
        elif problem["type"] == "missing":
            message = "is required"
        else:
            message = f"{problem['msg'].replace('Input should', 'must')}, not {problem['input']!r:.60}"
        lines.append(": ".join(part for part in (where, ".".join(map(str, path)), message) if part))
    return "\n".join(lines)


# The numeric arguments that several of the public functions share.

_SURELY_AVAILABLE = 10**8
"""Asking the machine for its memory takes as long as a small filter."""


class Arguments(Settings):
    seed: Integer = Field(0, ge=0, le=MAX_SEED)
    record: Integer = Field(0, ge=0, lt=2**32)
    steps: Integer = Field(1, ge=1, le=MAX_STEPS)
    n_particles: Integer = Field(1, ge=1, le=MAX_PARTICLES)
    replications: Integer = Field(1, ge=1, le=MAX_REPLICATIONS)
    replication: Integer = Field(0, ge=0, lt=MAX_REPLICATIONS)
    threads: Integer = Field(1, ge=1, le=1024)


def refuse_beyond_memory(n_bytes: int, subject: str, advice: str) -> None:
    if n_bytes > _SURELY_AVAILABLE and n_bytes > (memory := machine_memory()):
        raise PfcoreError(
            f"{subject} {n_bytes / 1e9:.3g} GB, and this machine's memory is {memory / 1e9:.3g} GB; {advice}"
        )
