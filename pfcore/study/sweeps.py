"""A sweep: one dotted key, and a sub-study for each of its values."""

import hashlib
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from pfcore.errors import PfcoreError, suggest
from pfcore.study.settings import StudySettings
from pfcore.study.study import Sweep
from pfcore.validation import Settings

_MAX_VALUES = 1000


def parse_sweep(sweep: Any) -> Sweep:
    """Check the value of a study's `sweep` key."""
    if not isinstance(sweep, Mapping) or len(sweep) != 1:
        raise PfcoreError("must hold one dotted key and its values, as in {records.steps: [100, 1000]}")
    ((key, values),) = sweep.items()
    if not isinstance(values, list | tuple | range | np.ndarray) or not len(values):
        raise PfcoreError(f"{key}: must be a list of values; the key is dotted, as in model.parameters.mu")
    if len(values) > _MAX_VALUES:
        raise PfcoreError(f"{key}: has {len(values)} values; the limit is {_MAX_VALUES}")
    keys = [name for name in StudySettings.model_fields if name not in ("name", "sweep", "at")]
    if (first := str(key).partition(".")[0]) not in keys:
        raise PfcoreError(f"{first}: is not a key that can be swept; {suggest(first, keys)}")
    try:
        values = json.loads(json.dumps(list(values), default=lambda value: value.tolist()))
    except AttributeError:
        raise PfcoreError(f"{key}: the values must be numbers, text, lists or mappings") from None
    for index, value in enumerate(values):
        if value in values[:index]:
            raise PfcoreError(f"{key}: {shown(value)} is listed twice; list it once")
    return Sweep(key, values)


def with_value(values: Any, key: str, value: Any, above: str = "") -> dict[str, Any]:
    """A copy of the nested `values` with `value` at the dotted `key`; `filters.*` stands for every filter."""
    if isinstance(values, Settings):
        values = values.model_dump(exclude_unset=True)
    if not isinstance(values, Mapping | None):
        raise PfcoreError(f"{above}: holds a value, so it has no key {key}")
    copy = {str(name): inner for name, inner in (values or {}).items()}
    head, _, rest = key.partition(".")
    heads = [head]
    if above == "filters" and head == "*":
        heads = list(copy)
    elif above == "filters":
        # A filter's name may itself hold dots.
        heads = sorted((name for name in copy if f"{key}.".startswith(f"{name}.")), key=len)[-1:]
        if not heads:
            raise PfcoreError(f"filters.{head}: no such filter; {suggest(head, [*copy, '*'])}")
        rest = key[len(heads[0]) + 1 :]
    for name in heads:
        copy[name] = with_value(copy.get(name), rest, value, f"{above}.{name}".lstrip(".")) if rest else value
    return copy


def shown(value: Any) -> str:
    """A swept value in a message."""
    return f"{value if isinstance(value, str) else json.dumps(value):.60}"


def label(key: str, value: Any) -> str:
    """A sub-study's folder. It depends on no other value, so a sweep can grow and be reordered."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    text = value if isinstance(value, str) else json.dumps(value, sort_keys=True)
    # Lower case, because some file systems do not tell the cases apart.
    safe = re.sub(r"[^a-z0-9_.+-]+", "_", text.lower())[:40].strip("_.")
    if safe != text or not safe:
        safe += "-" + hashlib.sha256(ascii(text).encode()).hexdigest()[:8]
    return f"{re.sub(r'[^A-Za-z0-9_]', '_', key.rpartition('.')[2]):.40}={safe}"
