"""A method may depend on its arguments, the parameters and `rng`, and on nothing else."""

import functools
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from pfcore.distributions import Distribution
from pfcore.errors import ModelError
from pfcore.models.base import Diffusion
from pfcore.models.calling import PlainModel, row_reader
from pfcore.models.record import Record

_ROWS = 6
_Call = Callable[[np.random.Generator], Any]


def numbers_in(result: Any) -> list[float]:
    """The numbers of a state, or of a law's parameters."""
    if isinstance(result, float | int):
        return [result]
    if isinstance(result, Distribution):
        return numbers_in(list(vars(result).values()))
    if isinstance(result, list | tuple):
        return [number for item in result for number in numbers_in(item)]
    is_numeric = isinstance(result, np.ndarray | np.generic) and result.dtype.kind in "biufO"
    return np.ravel(result).astype(float).tolist() if is_numeric else []


def impure(label: str) -> ModelError:
    return ModelError(
        f"{label} gives another result on every call. It may depend on its arguments and the parameters "
        "alone, not on random numbers of its own, the clock, or anything kept from an earlier call"
    )


def check_pure(model: Any, record: Record) -> None:
    """Refuse a method whose results change when a few calls are repeated in the opposite order."""
    made: list[tuple[str, _Call, Any]] = []
    with suppress(Exception), np.errstate(all="ignore"):
        for name, call in _calls(PlainModel(model, row_reader(model, record)(0)), record):
            _outcome(call, len(made))  # a first call may fill a cache
            made.append((name, call, _outcome(call, len(made))))
    for seed, (name, call, first) in reversed(list(enumerate(made))):
        if not np.array_equal(first, _outcome(call, seed), equal_nan=True):
            raise impure(f"{type(model).__name__}.{name}")


def _outcome(call: _Call, seed: int) -> list[float]:
    rng, numbers = np.random.default_rng(seed), []
    with suppress(Exception), np.errstate(all="ignore"):
        numbers += numbers_in(result := call(rng))
        if isinstance(result, Distribution):
            numbers += numbers_in(result.sample(rng))
    return numbers


def _calls(plain: PlainModel, record: Record) -> Iterator[tuple[str, _Call]]:
    rng = np.random.default_rng(0)
    x = plain.initial(rng)
    yield "initial", plain.initial
    if isinstance(plain.model, Diffusion):
        for name in ("drift", "diffusion", "sensor") * 2:
            yield name, _without_rng(plain.call, name, plain.initial(rng))
        return
    for r, row in enumerate(map(row_reader(plain.model, record), range(min(len(record), _ROWS)))):
        parent, y = x if row.t else None, record.observations[r]
        if parent is not None:
            yield plain.moving, functools.partial(plain.advance, parent, row)
            for name in ("proposal", "lookahead"):
                if callable(getattr(plain.model, name, None)):
                    yield (
                        name,
                        _without_rng(plain.before, name, parent, row, y if len(y) > 1 else float(y[0])),
                    )
            x = plain.advance(parent, row, rng)
        if plain.weighing == "observation":
            yield "observation", _without_rng(plain.observation, x, row, parent)
        else:
            law = plain.observation(x, row, parent)
            yield plain.weighing, _without_rng(law.marginal_log_density, y, np.isnan(y))


def _without_rng(method: Callable[..., Any], *args: Any) -> _Call:
    return lambda _: method(*args)
