"""Trace branches on symbols: run the code once along each path, and join the results with `where`."""

import dis
import itertools
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from types import FrameType
from typing import Any

import numpy as np

from pfcore.compiler.tracing.changes import check_watches
from pfcore.compiler.tracing.context import (
    TRACED_SCOPE,
    Branch,
    BranchPath,
    Trace,
    Unjoinable,
    Untraceable,
    active,
    current_trace,
    digest_forms,
    is_users_frame,
    tracing,
    users_place,
)
from pfcore.compiler.tracing.graph import HANDLERS, Expr, apply, in_order
from pfcore.compiler.tracing.number_types import interval, like_either
from pfcore.dispatch import Requirement, Value

MAX_PATHS = 1024
TURN_LIMITS = (128, 24, 6)
"""How often one test may repeat on a path. Only a digest tries the lower limits, if paths are too many."""

_MOST_TURNS_THAT_DRAW = 32


class Restart(BaseException):
    """The trace must begin again, because code that it has already run turns out to need different
    treatment.
    """


class _TooManyPaths(BaseException):
    pass


class _PathFails(BaseException):
    """The code fails on this path, which matters only if a particle takes the path."""


NO_VALUE = object()
"""The result of a path that fails, and the value of an unset variable. Any other value may replace it."""


def run_trace(call: Callable[[], Any], unrolled: bool = False) -> tuple[Any, Trace]:
    """The result of `call` on all its paths, and the finished trace.

    Joining paths early gives a smaller graph, but forgets more about types and about objects that have two
    names. So a trace that is refused that way is tried again without it.
    """
    branching: set[Any] = set()
    may_join_early = not digest_forms.get()
    while True:
        with tracing(Trace(unrolled, may_join_early, branching=branching)) as trace:
            try:
                result = explore(call)
            except Restart:
                continue
            except Exception:
                if not trace.refusals:
                    raise
            if not trace.refusals:
                return result, trace
            if not trace.joined_early:
                raise trace.refusals[0]
            may_join_early = False


def guard() -> Value:
    """Whether a particle in the present method or loop takes the present path."""
    holds: Value = 1.0
    for path in active().scope.paths:
        for condition, outcome in path.taken.items():
            holds = apply("logical_and", holds, condition if outcome else apply("logical_not", condition))
    return holds


def require(holds: Value, problem: str, value: Value = 0.0) -> None:
    """Require `holds` to be true for every particle that takes the present path."""
    if trace := current_trace():
        holds = apply("logical_or", holds, apply("logical_not", guard()))
        trace.scope.requirements.append(Requirement(holds, problem, value))
        trace.fallible += 1


def decide(condition: Expr) -> bool:
    """The truth of `condition` on the present path."""
    trace = active()
    if (known := _decided(condition)) is not None:
        return known
    path, caller = trace.scope.paths[-1], sys._getframe(2)
    site = (caller.f_code, caller.f_lasti)
    path.turns[site] += 1
    drawn = trace.scope.position - path.first_draws.setdefault(site, trace.scope.position)
    if trace.unrolled and any(expr.op == "symbol" and "own_" in expr.data for expr in in_order([condition])):
        raise Untraceable("it branches on a draw")
    if drawn and path.turns[site] > min(path.turn_limit, _MOST_TURNS_THAT_DRAW):
        raise Untraceable("it draws in a loop whose length is not fixed, and which cannot be rewritten")
    if path.turns[site] > path.turn_limit:
        if digest_forms.get():
            raise _PathFails("a loop went past its limit")
        raise Untraceable(
            "it has a loop of no fixed length that grows a list, uses an object of its own, or has no source "
            "file"
        )
    if len(path.taken) >= len(path.plan):
        note_branch(condition, caller)
    return _fork(condition)


def _decided(condition: Expr) -> bool | None:
    for scope in active().scopes:
        for path in scope.paths:
            if condition in path.taken:
                return path.taken[condition]
    return None


def _fork(condition: Expr) -> bool:
    path = active().scope.paths[-1]
    position = len(path.taken)
    path.taken[condition] = position < len(path.plan) and path.plan[position]
    return path.taken[condition]


def note_branch(condition: Any, frame: FrameType) -> None:
    """Keep a test of the user's for the check against Python, which seeks both of its sides."""
    if isinstance(condition, Expr) and is_users_frame(frame) and (trace := current_trace()):
        earlier = tuple(item for scope in trace.scopes for path in scope.paths for item in path.taken.items())
        place = frame.f_code.co_filename, frame.f_lineno, frame.f_lasti
        trace.branches.append(Branch(*place, condition, earlier, tuple(trace.scopes)))


def enumerate_index(index: Expr) -> int:
    """Python needs an integer, so follow one path for each value that the index may have.

    If it has no bounds, values are tried outwards from zero. That is only right if the outermost ones fail,
    as they do in a short list.
    """
    if digest_forms.get():
        guess = next(guess for guess in itertools.count() if index == guess)
        active().scope.paths[-1].guessed_index = True
        return guess
    (low, high), path, reach = interval(index), active().scope.paths[-1], TURN_LIMITS[0] // 2
    is_bounded = high - low <= 2 * reach
    guesses = range(math.ceil(low), math.floor(high) + 1) if is_bounded else range(-reach, reach + 1)
    for guess in guesses:
        is_guess = apply("equal", index, guess)
        if known if (known := _decided(is_guess)) is not None else _fork(is_guess):
            path.guessed_index = True
            if not is_bounded and abs(guess) == reach:
                path.at_last_guess = users_place()
            return guess
    raise _PathFails("an index is out of range, or is not a whole number")


def explore(call: Callable[[], Any]) -> Any:
    """Run `call` along every path through its branches, and join the results."""
    if (trace := current_trace()) is None:
        return run_trace(call)[0]
    scope = trace.scope
    mark = scope.mark()
    for turn_limit in TURN_LIMITS if digest_forms.get() else TURN_LIMITS[:1]:
        search = _Search(call, turn_limit, trace, len(scope.requirements), scope.position, scope.position)
        try:
            result = search.below([])
        except _TooManyPaths:
            scope.rewind(mark)
            continue
        except Unjoinable:
            scope.rewind(mark)
            raise
        if result is not NO_VALUE:
            scope.position = search.last_draw
            return result
        if isinstance(search.failure, Exception):
            raise search.failure
        scope.rewind(mark)
    raise Untraceable(
        f"its branches combine into more than {MAX_PATHS} paths; "
        "move each into a helper function, or use pfcore.math.where",
        trace.branches[-1][:2] if trace.branches else None,
    )


@dataclass
class _Search:
    call: Callable[[], Any]
    turn_limit: int
    trace: Trace
    first_requirement: int
    first_draw: int
    last_draw: int
    paths: int = 0
    failure: BaseException | None = None

    def below(self, plan: list[bool]) -> Any:
        """The joined result of all paths that start with the decisions in `plan`."""
        self.paths += 1
        if self.paths > MAX_PATHS:
            raise _TooManyPaths
        path = BranchPath(
            plan, self.turn_limit, range(self.first_requirement, len(self.trace.scope.requirements))
        )
        result = self.follow(path)
        conditions, outcomes = list(path.taken), list(path.taken.values())
        for position in reversed(range(len(plan), len(conditions))):
            result = join(conditions[position], self.below([*outcomes[:position], True]), result)
        return result

    def follow(self, path: BranchPath) -> Any:
        trace, scope = self.trace, self.trace.scope
        scope.paths.append(path)
        if not trace.unrolled:
            scope.position = self.first_draw
        formatted, trace.formatted = trace.formatted, None
        try:
            result = self.call()
            if trace.formatted:
                raise Untraceable("it turns the state or the time into text", trace.formatted)
            if path.at_last_guess:
                raise Untraceable(
                    "it needs a plain integer for a number that depends on the state or the time",
                    path.at_last_guess,
                )
            return result
        except (_PathFails, ValueError, ArithmeticError, AssertionError, RuntimeError, LookupError) as error:
            if not path.taken or not _would_be_raised(error, path):
                raise
            self.failure = error
            require(
                False, str(error) if isinstance(error, _PathFails) else f"{type(error).__name__}: {error}"
            )
            return NO_VALUE
        finally:
            scope.paths.pop()
            self.last_draw, trace.formatted = max(self.last_draw, scope.position), formatted
            check_watches()


def _would_be_raised(error: BaseException, path: BranchPath) -> bool:
    """Whether plain Python raises this too. A library's error may only mean that it cannot take a symbol."""
    if isinstance(error, _PathFails | ArithmeticError) or "math domain" in str(error):
        return True
    if isinstance(error, IndexError) and ("out of range" in str(error) or "out of bounds" in str(error)):
        return True
    trail = error.__traceback__
    while trail and trail.tb_next:
        trail = trail.tb_next
    assert trail
    frame = trail.tb_frame
    by_statement = frame.f_code.co_code[trail.tb_lasti] == dis.opmap["RAISE_VARARGS"]
    is_missing_key = isinstance(error, KeyError) and path.guessed_index
    return (TRACED_SCOPE in frame.f_globals or is_users_frame(frame)) and (by_statement or is_missing_key)


def join(condition: Expr, yes: Any, no: Any) -> Any:
    """Select `yes` where the condition holds and `no` elsewhere, for numbers, sequences and distributions."""
    if yes is no or no is NO_VALUE:
        return yes
    if yes is NO_VALUE:
        return no
    if hasattr(yes, "joined_with") and hasattr(no, "joined_with"):
        if (yes.size, yes.is_vector) != (no.size, no.is_vector):
            raise Unjoinable(f"one branch returns {yes.size} components and another {no.size}")
        return yes.joined_with(condition, no, join)
    if type(yes) is type(no) and type(yes) in (int, str) and yes == no:
        return yes
    if type(yes) is type(no) and type(yes).__name__ in ("dict", "Dict") and list(yes) == list(no):
        return type(yes)({key: join(condition, yes[key], no[key]) for key in yes})
    sequences, numbers = (tuple, list, np.ndarray), (Expr, int, float, np.number, np.bool_)
    if isinstance(yes, numbers) and isinstance(no, numbers):
        return like_either(apply("where", condition, yes, no), yes, no)
    if isinstance(yes, np.ndarray) and isinstance(no, np.ndarray) and yes.shape == no.shape:
        return apply("where", condition, yes, no)
    if isinstance(yes, sequences) and isinstance(no, sequences) and len(yes) == len(no):
        if _sequence_kind(yes) != _sequence_kind(no) and not digest_forms.get():
            raise Unjoinable("one branch returns a list, a tuple or an array, and another does not")
        items = [join(condition, a, b) for a, b in zip(yes, no, strict=True)]
        return items if isinstance(yes, list) else getattr(yes, "_make", tuple)(items)
    raise Unjoinable(f"one branch returns {type(yes).__name__} and another {type(no).__name__}")


def _sequence_kind(value: Any) -> Any:
    return getattr(value, "_fields", None), isinstance(value, list), isinstance(value, tuple)


HANDLERS.update(decide=decide, index=enumerate_index, require=require)
