"""Making a loop node from a function that takes one turn."""

from collections.abc import Callable, Sequence

from pfcore.compiler.tracing.branches import guard, require
from pfcore.compiler.tracing.context import PathDraw, Scope, active
from pfcore.compiler.tracing.draws import close_scope, first_failure, local
from pfcore.compiler.tracing.graph import apply, node
from pfcore.compiler.tracing.nodes import Loop
from pfcore.dispatch import Value, as_scalar

MAX_TURNS = 10**6
"""A loop with no fixed length stops the run after this many turns."""

Turn = Callable[[list[Value]], tuple[Value, Sequence[Value]]]
"""From the carried values to whether another turn follows, and their next values."""


def roll(initial: Sequence[Value], turn: Turn, enter: Value = 1.0, *, bounded: bool) -> list[Value]:
    """The carried values after the last turn. What a turn requires is required of the loop."""
    trace = active()
    outer, inner, n = trace.scope, Scope(trace.scope.level + 1), len(initial)
    *carried, turns, code, number = (local(inner.level, "carried", k) for k in range(n + 3))
    trace.scopes.append(inner)
    try:
        again, following = turn(list(carried))
        if not bounded:
            require(turns < MAX_TURNS, f"a loop has not ended after {MAX_TURNS:,} turns")
    finally:
        trace.scopes.pop()
    new_code, new_number, problems = first_failure(inner.requirements)
    failure = [apply("where", code, old, new) for old, new in ((code, new_code), (number, new_number))]

    enter = apply("logical_and", enter, guard())
    if outer.level >= 0:
        enter = apply("logical_and", enter, local(outer.level, "active"))
    if not bounded:  # a particle that has failed might never leave
        again = apply("logical_and", again, new_code == 0)
        enter = apply("logical_and", enter, first_failure(outer.requirements_so_far())[0] == 0)
    body = map(as_scalar, [again, *following, turns + 1, *failure])
    (again, *following), draws = close_scope(inner, body)
    seed = local(outer.level, "uniform", outer.position) if draws else 0.0
    starts = [*map(as_scalar, initial), 0.0, 0.0, 0.0]
    loop = node("loop", *Loop(inner.level, seed, enter, starts, again, following, draws).parts())
    inner.entry = outer.position, enter, starts
    if draws:
        outer.requests.append(PathDraw(outer.position, "loop", enter, (loop,)))
        outer.position += 1
    *results, _, code, number = (node("result", [loop], k) for k in range(n + 3))
    for position, problem in enumerate(problems, 1):
        require(code != position, problem, number)
    return results
