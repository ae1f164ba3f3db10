"""The state of a trace in progress."""

import sys
import traceback
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import FrameType
from typing import Any, NamedTuple

from pfcore.dispatch import Requirement, Value

Place = tuple[str, int]
"""A file and a line."""


TRACED_SCOPE = "__traced__"
"""A name that only the globals of traced code hold."""

_OWN_CODE = ("pfcore.", "numpy.")


def is_users_frame(frame: FrameType) -> bool:
    return not (frame.f_globals.get("__name__") or "").startswith(_OWN_CODE)


def users_place() -> Place:
    """The line of the user's traced code that is running."""
    for frame, line in traceback.walk_stack(sys._getframe(1)):
        if TRACED_SCOPE in frame.f_globals and is_users_frame(frame):
            return frame.f_code.co_filename, line
    return "", 0


class Untraceable(TypeError):
    """The traced code did something that cannot be compiled.

    The trace fails even if the user catches this.
    """

    #: Where the user's code did it. By default that is the line that is running.
    place: Place | None = None

    def __init__(self, problem: str, place: Place | None = None) -> None:
        super().__init__(problem)
        self.place = place or users_place()
        if trace := _active.get():
            trace.refusals.append(self)


class Unjoinable(Untraceable):
    """Two paths gave results of different kinds. The caller may still follow each on its own."""

    def __init__(self, problem: str) -> None:
        TypeError.__init__(self, problem)


@dataclass
class BranchPath:
    """One path through the branches of a function. `plan` says which way the first branches go."""

    plan: list[bool]
    turn_limit: int
    #: The places, among the scope's requirements, of those that the function's other paths have made.
    of_siblings: range
    taken: dict[Any, bool] = field(default_factory=dict)
    turns: Counter[Any] = field(default_factory=Counter)
    first_draws: dict[Any, int] = field(default_factory=dict)
    #: Whether the path stands for one value of an index.
    guessed_index: bool = False
    #: Where that index is used, if this is the last value to be tried.
    at_last_guess: Place | None = None


class PathDraw(NamedTuple):
    """A draw that one path made. `position` counts the draws before it."""

    position: int
    kind: str
    guard: Value
    parameters: tuple[Value, ...]


@dataclass
class Scope:
    """A method, at level -1, or the body of a loop."""

    level: int = -1
    paths: list[BranchPath] = field(default_factory=list)
    requirements: list[Requirement] = field(default_factory=list)
    requests: list[PathDraw] = field(default_factory=list)
    position: int = 0
    #: For a finished loop: the position of the scope around it, whether it is entered, and its first values.
    entry: tuple[int, Value, list[Value]] | None = None

    def requirements_so_far(self) -> list[Requirement]:
        """Return the requirements that lie on the present path."""
        elsewhere = {k for path in self.paths for k in path.of_siblings}
        return [item for k, item in enumerate(self.requirements) if k not in elsewhere]

    def mark(self) -> tuple[int, int, int]:
        return len(self.requirements), len(self.requests), self.position

    def rewind(self, mark: tuple[int, int, int]) -> None:
        del self.requirements[mark[0] :], self.requests[mark[1] :]
        self.position = mark[2]


class Branch(NamedTuple):
    """A test in the user's code, as it was reached on one path."""

    file: str
    line: int
    #: It tells apart several tests on one line.
    instruction: int
    condition: Value
    #: The earlier tests on the path, with their outcomes.
    earlier: tuple[tuple[Value, bool], ...]
    scopes: tuple[Scope, ...]


@dataclass
class Trace:
    #: Unroll every loop and give each path draws of its own. A model's digest is of that form, if it has one.
    unrolled: bool = False
    #: Whether a function that draws may join its paths after each `if`, and whether one has been told to.
    may_join_early: bool = False
    joined_early: bool = False
    #: Whether the graph differs from that form.
    restructured: bool = False
    scopes: list[Scope] = field(default_factory=lambda: [Scope()])
    refusals: list[Untraceable] = field(default_factory=list)
    #: By their code: the turns of loops that branch on symbols, and the functions that cannot be joined.
    branching: set[Any] = field(default_factory=set)
    branches: list[Branch] = field(default_factory=list)
    #: Snapshots of objects that must not change, each with the problem if it does, and its place.
    watches: list[tuple[Any, str, Place]] = field(default_factory=list)
    #: The objects from outside the call that are watched, by their ids.
    shared: dict[int, Any] = field(default_factory=dict)
    #: Where the present path has turned a symbol into text.
    formatted: Place | None = None
    #: How many operations on symbols might have raised in plain Python.
    fallible: int = 0
    #: The types that each symbolic number may have in plain Python, as far as they have been noted.
    types: dict[Any, frozenset[type]] = field(default_factory=dict)

    @property
    def scope(self) -> Scope:
        return self.scopes[-1]


_active: ContextVar[Trace | None] = ContextVar("trace", default=None)
current_trace = _active.get

digest_forms: ContextVar[Mapping[str, Callable[..., Any]] | None] = ContextVar("digest_forms", default=None)
"""Replacements for some operations, which are used while a model's digest is computed.

A replacement that returns None does not apply.
"""


def active() -> Trace:
    if (trace := _active.get()) is None:
        raise Untraceable("a symbol has no truth value here; use pfcore.math.where")
    return trace


@contextmanager
def tracing(trace: Trace) -> Iterator[Trace]:
    token = _active.set(trace)
    try:
        yield trace
    finally:
        _active.reset(token)
