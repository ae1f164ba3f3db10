"""Branches on symbols: run the code once along each path, and join the results with `where`."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pfcore.compiler.tracing.graph import Expr, Untraceable, Value, apply
from pfcore.dispatch import Requirement

MAX_PATHS = 1024
TURN_LIMITS = (128, 24, 6)
"""How often one test may repeat on a path. A lower limit is tried when a higher one gives too many paths."""


class Unjoinable(Untraceable):
    """Two paths gave results of different kinds."""


class _TooManyPaths(BaseException):
    pass


class _PathFails(BaseException):
    """This path cannot go on, which matters only if a particle takes it."""


@dataclass
class _Path:
    plan: list[bool]
    turn_limit: int
    taken: dict[Expr, bool] = field(default_factory=dict)
    turns: Counter[Any] = field(default_factory=Counter)
    guessed_index: bool = False


_paths: ContextVar[tuple[_Path, ...]] = ContextVar("paths", default=())
_requirements: ContextVar[list[Requirement] | None] = ContextVar("requirements", default=None)
_FAILED = object()


@contextmanager
def collecting_requirements() -> Iterator[list[Requirement]]:
    found: list[Requirement] = []
    token = _requirements.set(found)
    try:
        yield found
    finally:
        _requirements.reset(token)


def require(holds: Value, problem: str, value: Value = 0.0) -> None:
    """Ask that `holds` be true of every particle that takes the present path."""
    for path in _paths.get():
        for condition, outcome in path.taken.items():
            holds = apply("logical_or", holds, apply("logical_not", condition) if outcome else condition)
    if (found := _requirements.get()) is not None:
        found.append(Requirement(holds, problem, value))


def decide(condition: Expr) -> bool:
    """The truth of `condition` on the present path."""
    if not (paths := _paths.get()):
        raise Untraceable("a symbol has no truth value here; use pfcore.math.where")
    for path in paths:
        if condition in path.taken:
            return path.taken[condition]
    path, caller = paths[-1], sys._getframe(2)
    site = (caller.f_code, caller.f_lasti)
    path.turns[site] += 1
    if path.turns[site] > path.turn_limit:
        raise _PathFails(
            f"a loop or an index that depends on the state or the time went past {path.turn_limit} turns; "
            "write it in closed form, or keep the values in a parameter"
        )
    position = len(path.taken)
    path.taken[condition] = position < len(path.plan) and path.plan[position]
    return path.taken[condition]


def enumerate_index(index: Expr) -> int:
    """Python needs an integer: follow one path for each of 0, 1, 2, ..."""
    guess = 0
    while not index == guess:  # noqa: SIM201 (the path that says no goes on counting)
        guess += 1
    _paths.get()[-1].guessed_index = True
    return guess


def explore(call: Callable[[], Any]) -> Any:
    """The result of `call`, whichever way its branches go."""
    found = _requirements.get() or []
    for turn_limit in TURN_LIMITS:
        before = len(found)
        search = _Search(call, turn_limit)
        try:
            result = search.below([])
        except _TooManyPaths:
            del (_requirements.get() or [])[before:]
            continue
        if result is not _FAILED:
            return result
        if isinstance(search.failure, Exception):
            raise search.failure
    raise Untraceable(
        f"its branches combine into more than {MAX_PATHS} paths; "
        "move each into a helper function, or use pfcore.math.where"
    )


@dataclass
class _Search:
    call: Callable[[], Any]
    turn_limit: int
    paths: int = 0
    failure: BaseException | None = None

    def below(self, plan: list[bool]) -> Any:
        """The joined result of all paths that start with the decisions in `plan`."""
        self.paths += 1
        if self.paths > MAX_PATHS:
            raise _TooManyPaths
        path = _Path(plan, self.turn_limit)
        result = self.follow(path)
        conditions, outcomes = list(path.taken), list(path.taken.values())
        for position in reversed(range(len(plan), len(conditions))):
            result = join(conditions[position], self.below([*outcomes[:position], True]), result)
        return result

    def follow(self, path: _Path) -> Any:
        token = _paths.set((*_paths.get(), path))
        try:
            return self.call()
        except (_PathFails, ValueError, ArithmeticError, AssertionError, RuntimeError, LookupError) as error:
            if not path.taken or (isinstance(error, LookupError) and not path.guessed_index):
                raise
            self.failure = error
            require(
                False, str(error) if isinstance(error, _PathFails) else f"{type(error).__name__}: {error}"
            )
            return _FAILED
        finally:
            _paths.reset(token)


def join(condition: Expr, yes: Any, no: Any) -> Any:
    """`yes` where the condition holds and `no` elsewhere, for numbers, sequences and laws."""
    if yes is no or no is _FAILED:
        return yes
    if yes is _FAILED:
        return no
    if hasattr(yes, "joined_with") and hasattr(no, "joined_with"):
        return yes.joined_with(condition, no)
    sequences, numbers = (tuple, list, np.ndarray), (Expr, int, float, np.number, np.bool_)
    if isinstance(yes, numbers) and isinstance(no, numbers):
        return apply("where", condition, yes, no)
    if isinstance(yes, np.ndarray) and isinstance(no, np.ndarray) and yes.shape == no.shape:
        return apply("where", condition, yes, no)
    if isinstance(yes, sequences) and isinstance(no, sequences) and len(yes) == len(no):
        items = [join(condition, a, b) for a, b in zip(yes, no, strict=True)]
        return items if isinstance(yes, list) else getattr(yes, "_make", tuple)(items)
    raise Unjoinable(f"one branch returns {type(yes).__name__} and another {type(no).__name__}")
