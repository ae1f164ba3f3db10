"""Trace a model with symbols in place of its real parameters, so that new values need no new trace."""

import copy
import functools
import itertools
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pfcore.compiler.models.check import check_against_python
from pfcore.compiler.models.traced import trace_model
from pfcore.compiler.tracing.arrays import vector
from pfcore.compiler.tracing.graph import Expr, symbols
from pfcore.errors import PfcoreError
from pfcore.models.record import Record

_MOST_ENTRIES = 4096
"""An array with more entries is not replaced by symbols, so each new value of it is traced again."""

_READ_OUTSIDE_GRAPHS = ("max_dt",)


class Varying(NamedTuple):
    """Some attributes of a model, split into the numbers that become symbols and what a trace depends on."""

    values: list[float]
    #: For each attribute: its name, and either its type and shape, or None and its value.
    form: tuple[tuple[str, type | None, Hashable], ...]

    @classmethod
    def of(cls, attributes: Mapping[str, Any]) -> "Varying | None":
        """Collect the attributes, or return None if one is neither real-valued nor a simple value."""
        values: list[float] = []
        form: list[tuple[str, type | None, Any]] = []
        for name, value in attributes.items():
            kind = type(value)
            if kind is float and name not in _READ_OUTSIDE_GRAPHS:
                values.append(value)
                form.append((name, kind, ()))
            elif (
                kind in (np.ndarray, np.float64) and value.dtype == np.float64 and value.size <= _MOST_ENTRIES
            ):
                values += value.ravel().tolist()
                form.append((name, np.ndarray, value.shape))
            elif (
                kind in (tuple, list)
                and len(value) <= _MOST_ENTRIES
                and all(type(each) is float for each in value)
            ):
                values += value
                form.append((name, kind, (len(value),)))
            elif value is None or kind in (bool, int, float, str):
                form.append((name, None, (kind, value)))
            else:
                return None
        return cls(values, tuple(form))


def trace_with_symbols(model: Any, varying: Varying, sample: Record, optional: Iterable[str]) -> Any:
    """The traced model, whose `parameters` are the symbols for `varying.values`.

    Gives None if the model does something with those that only a number can do, such as passing one to a
    library. `optional` names the methods that are needed beside the required ones.
    """
    names, general = symbols("theta", len(varying.values)), copy.copy(model)
    unused = iter(names)
    for name in vars(model):  # What was computed from the numbers must be computed from the symbols.
        if isinstance(getattr(type(model), name, None), functools.cached_property):
            del vars(general)[name]
    for name, kind, shape in varying.form:
        if kind is not None:
            vars(general)[name] = _symbolic(kind, shape, unused)
    optional, values = tuple(optional), dict(zip(names, varying.values, strict=True))
    try:
        with warnings.catch_warnings(action="ignore"):
            traced = trace_model(general, sample)
            for method in optional:
                getattr(traced, method)
        if traced.obstacle(*traced.required, *optional):
            return None
        methods = (*traced.required, *optional)
        if check_against_python(model, traced, sample, methods, parameters=values):
            return None
    except PfcoreError:
        return None
    traced.parameters = names
    return traced


def _symbolic(kind: type, shape: Any, unused: Iterable[Expr]) -> Any:
    own = list(itertools.islice(unused, int(np.prod(shape))))
    if not shape:
        return own[0]
    return vector(own).reshape(shape) if kind is np.ndarray else kind(own)
