"""Settings that are checked by pydantic, with its errors turned into short messages that name the key."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from pfcore.errors import PfcoreError, PicklableError, suggest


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
    """One line for each problem: `where`, the dotted key, and what is wrong."""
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
