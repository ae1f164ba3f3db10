"""The types of a model's parameters, and the check of a value against its type."""

import functools
import sys
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, TypeAlias, get_origin

import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field, TypeAdapter, ValidationError

from pfcore.distributions.base import own_annotations
from pfcore.errors import ModelError, PfcoreError
from pfcore.validation import explain


def _as_array(value: Any, ndim: int | None = None) -> np.ndarray:
    kind = {1: "a list of numbers", 2: "a list of rows of numbers, all of one length"}.get(
        ndim or 0, "numbers"
    )
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"must be {kind}, not {value!r:.60}") from None
    if (ndim is not None and array.ndim != ndim) or not array.size:
        raise ValueError(f"must be {kind}, not {value!r:.60}")
    if not np.isfinite(array).all():
        raise ValueError("must hold finite numbers only")
    array.flags.writeable = False
    return array


Positive: TypeAlias = Annotated[float, Field(gt=0)]
NonNegative: TypeAlias = Annotated[float, Field(ge=0)]
Vector: TypeAlias = Annotated[Any, BeforeValidator(lambda value: _as_array(value, 1))]
Matrix: TypeAlias = Annotated[Any, BeforeValidator(lambda value: _as_array(value, 2))]
Numbers: TypeAlias = Annotated[Any, BeforeValidator(lambda value: _as_array(value))]
"""A number, a vector or a matrix."""

_DECLARATIONS = ("state_names", "accumulators")
"""These attributes describe the state. They are not parameters, even when they are annotated."""

_CONFIG = ConfigDict(allow_inf_nan=False, arbitrary_types_allowed=True)


def as_plain(value: Any) -> Any:
    """Convert arrays and tuples to lists, and NumPy's numbers to Python's."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return [as_plain(item) for item in value] if isinstance(value, list | tuple | range) else value


def _annotations(cls: type) -> dict[str, Any]:
    found = {}
    for base in reversed(cls.__mro__):
        scope = dict(getattr(sys.modules.get(base.__module__), "__dict__", {}))
        for method in vars(base).values():
            scope |= getattr(method, "__globals__", {})
        for name, annotation in own_annotations(base).items():
            annotation = getattr(annotation, "__forward_arg__", annotation)
            try:
                found[name] = eval(annotation, scope) if isinstance(annotation, str) else annotation
            except Exception as error:
                raise ModelError(f"{cls.__name__}.{name}: cannot read its type: {error}") from None
    return {name: kind for name, kind in found.items() if ClassVar not in (kind, get_origin(kind))}


def _checker(name: str, kind: Any) -> Callable[[Any], Any]:
    adapter = TypeAdapter(Numbers if np.ndarray in (kind, get_origin(kind)) else kind, config=_CONFIG)

    def check(value: Any) -> Any:
        try:
            checked = adapter.validate_python(as_plain(value))
        except ValidationError as error:
            raise PfcoreError(explain(error, name).splitlines()[0]) from None
        if isinstance(value, bool) and not isinstance(checked, bool):
            raise PfcoreError(f"{name}: must be a number, not {value}")
        return checked

    return check


def parameter_checks(cls: type) -> dict[str, Callable[[Any], Any]]:
    """For each annotated attribute of a model's class, in order, a function that checks a value."""
    return _parameter_checks(cls)


@functools.lru_cache(maxsize=256)
def _parameter_checks(cls: type) -> dict[str, Callable[[Any], Any]]:
    return {
        name: _checker(name, kind)
        for name, kind in _annotations(cls).items()
        if not name.startswith("_") and name not in _DECLARATIONS
    }
