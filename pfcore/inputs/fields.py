"""The types of a study's values."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field
from pydantic_core import core_schema

from pfcore.validation import Integer, Number


def listed(value: Any) -> list[Any]:
    """A list of the values; one value may stand alone."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple | range) else [value]


def as_text(value: Any) -> Any:
    """Numbers and paths as text. What remains is left to be refused."""
    return value if isinstance(value, bool | Mapping | list | None) else str(value)


def _whole(value: Any) -> Any:
    # pydantic calls 1e30 unparsable; as an integer it meets the limit's own message.
    return int(value) if isinstance(value, float) and value.is_integer() else value


@dataclass(frozen=True)
class Limit:
    """A documented upper limit, which the error message names when a value exceeds it."""

    maximum: int
    shown: str

    def _check(self, value: int) -> int:
        if value > self.maximum:
            raise ValueError(f"{value} is above the limit of {self.shown} = {self.maximum}")
        return value

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return core_schema.no_info_after_validator_function(self._check, handler(source))

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> Any:
        return handler(schema) | {"maximum": self.maximum}


@dataclass(frozen=True)
class _Distinct:
    """A list of at least one value, none of them twice."""

    ascending: bool = False

    def _check(self, given: Any, validate: Any) -> list[Any]:
        values = validate(listed(given))
        if not values:
            raise ValueError("is empty; give at least one value, or leave the key out if it has a default")
        value, count = Counter(values).most_common(1)[0]
        if count > 1:
            raise ValueError(f"{value} is listed {count} times; list it once")
        return sorted(values) if self.ascending else values

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return core_schema.no_info_wrap_validator_function(self._check, handler(source))

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> Any:
        many = handler(schema)
        return {"anyOf": [many | {"uniqueItems": True}, many["items"]]}


Ascending = _Distinct(ascending=True)
Whole = Annotated[Integer, Field(ge=0), BeforeValidator(_whole)]
Count = Annotated[Integer, Field(ge=1), BeforeValidator(_whole)]
Positive = Annotated[Number, Field(gt=0)]
Positives = Annotated[list[Positive], Ascending]
Text = Annotated[str, BeforeValidator(as_text, json_schema_input_type=str | float)]
Texts = Annotated[list[Text], _Distinct()]
