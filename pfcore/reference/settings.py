"""A study's `reference` key."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field, model_validator

from pfcore.errors import suggest
from pfcore.validation import Settings

NAMES = ("auto", "kalman", "grid", "hmm", "benes", "particle")


class ReferenceSettings(Settings):
    method: str = Field("auto", json_schema_extra={"enum": list(NAMES)})

    @model_validator(mode="before")
    @classmethod
    def _spell_out(cls, values: Any) -> Any:
        values = values if isinstance(values, Mapping | cls) else {"method": values}
        if isinstance(values, Mapping) and (method := values.get("method", "auto")) not in NAMES:
            raise ValueError(f"unknown method {method!r:.40}; {suggest(method, NAMES)}")
        return values

    def described(self) -> Any:
        """As a study file would have it: the method's name, if that is all."""
        given = self.model_dump(mode="json", exclude_defaults=True)
        return self.method if set(given) <= {"method"} else given
