"""A study's `reference` key."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from pfcore.errors import suggest
from pfcore.limits import MAX_PARTICLES, MAX_REPLICATIONS
from pfcore.reference.methods import NAMES
from pfcore.validation import Integer, KeyProblem, Settings


class ReferenceSettings(Settings):
    method: str = Field("auto", json_schema_extra={"enum": list(NAMES)})
    particles: Integer | None = Field(None, ge=1, le=MAX_PARTICLES, description="In each run of a pool.")
    runs: Integer | None = Field(None, ge=2, le=MAX_REPLICATIONS, description="The runs in a pool.")
    proposal: Literal["bootstrap", "guided", "auxiliary"] | None = Field(
        None, description="The filter of a pool. By default, the best that the study uses."
    )

    @model_validator(mode="before")
    @classmethod
    def _spell_out(cls, values: Any) -> Any:
        values = values if isinstance(values, Mapping | cls) else {"method": values}
        if isinstance(values, Mapping) and (method := values.get("method", "auto")) not in NAMES:
            raise ValueError(f"unknown method {method!r:.40}; {suggest(method, NAMES)}")
        return values

    @model_validator(mode="after")
    def _only_a_pool_has_a_size(self) -> Self:
        for key in ("particles", "runs", "proposal"):
            if getattr(self, key) is not None and self.method not in ("auto", "particle"):
                raise KeyProblem(key, f'applies to the "particle" method, not to "{self.method}"')
        return self

    def described(self) -> Any:
        """As a study file would have it: the method's name, if that is all."""
        given = self.model_dump(mode="json", exclude_defaults=True)
        return self.method if set(given) <= {"method"} else given
