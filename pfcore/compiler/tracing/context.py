"""The state of a trace in progress."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pfcore.dispatch import Requirement, Value


class Untraceable(TypeError):
    """The traced code did something that has no compiled form. Catching this does not save the trace."""

    def __init__(self, problem: str) -> None:
        super().__init__(problem)
        if trace := _active.get():
            trace.refusals.append(self)


class Unjoinable(Untraceable):
    """Two paths gave results of different kinds. The caller may still follow each on its own."""

    def __init__(self, problem: str) -> None:
        TypeError.__init__(self, problem)


@dataclass
class BranchPath:
    """One way through the branches of a function: `plan` says how the first ones go."""

    plan: list[bool]
    turn_limit: int
    #: The places, among the scope's requirements, of those that the function's other paths have made.
    of_siblings: range
    taken: dict[Any, bool] = field(default_factory=dict)
    turns: Counter[Any] = field(default_factory=Counter)
    first_draws: dict[Any, int] = field(default_factory=dict)
    guessed_index: bool = False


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

    def requirements_so_far(self) -> list[Requirement]:
        """Those that lie on the present path."""
        elsewhere = {k for path in self.paths for k in path.of_siblings}
        return [item for k, item in enumerate(self.requirements) if k not in elsewhere]

    def mark(self) -> tuple[int, int, int]:
        return len(self.requirements), len(self.requests), self.position

    def rewind(self, mark: tuple[int, int, int]) -> None:
        del self.requirements[mark[0] :], self.requests[mark[1] :]
        self.position = mark[2]


@dataclass
class Trace:
    #: Unroll every loop and give each path draws of its own. A model's digest is of that form, if it has one.
    unrolled: bool = False
    #: Whether the graph differs from that form.
    restructured: bool = False
    scopes: list[Scope] = field(default_factory=lambda: [Scope()])
    refusals: list[Untraceable] = field(default_factory=list)
    #: The turns of loops that are known to branch on symbols, by their code.
    branching: set[Any] = field(default_factory=set)
    #: Whether the present path has turned a symbol into text.
    formatted: bool = False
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
"""While a model's digest is taken, other forms for some operations. One that returns None does not apply."""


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
