"""Record the random draws, the requirements and the loops of traced code.

The k-th draw of a method is one symbol on every path, so a branch may depend on it. The body of a loop has
draws and requirements of its own, and `roll` makes it one node.
"""

import functools
from collections.abc import Callable, Iterable, Sequence

from pfcore.compiler.tracing.array_nodes import pack, summary
from pfcore.compiler.tracing.array_operations import is_large
from pfcore.compiler.tracing.branches import guard, require
from pfcore.compiler.tracing.context import PathDraw, Scope, active, digest_forms
from pfcore.compiler.tracing.graph import Expr, apply, node, rewritten, symbol
from pfcore.compiler.tracing.nodes import Draw, Loop
from pfcore.compiler.tracing.operations import LARGEST_CODE
from pfcore.dispatch import Requirement, Value, as_scalar

ELEMENTARY = ("normal", "uniform")


def local(level: int, kind: str, number: int = 0) -> Expr:
    """A value that belongs to one call of a method, or to one turn of a loop."""
    return symbol(f"own_{kind}:{number}") if level < 0 else node("local", data=(level, kind, number))


def new_variate(kind: str, *parameters: Value) -> Expr:
    """Make the symbol for a new variate.

    A draw from a sampler is a placeholder until its scope closes, so that different paths share everything
    that follows it.
    """
    scope = active().scope
    scope.requests.append(PathDraw(scope.position, kind, guard(), tuple(map(as_scalar, parameters))))
    scope.position += 1
    return local(scope.level, kind, scope.position - 1)


def close_scope(scope: Scope, values: Iterable[Value]) -> tuple[list[Value], list[Draw]]:
    """The values with one sampler in the place of each placeholder, and the scope's draws in order."""
    groups: dict[tuple[int, str], dict[Value, PathDraw]] = {}
    for request in scope.requests:
        groups.setdefault(request[:2], {})[request.guard] = request
    known: dict[int, Value] = {}
    draws = []
    for (position, kind), group in sorted(groups.items(), key=lambda item: item[0]):
        if kind == "loop":
            draws += [Draw(kind, item.guard, *item.parameters) for item in group.values()]
            continue
        placeholder = local(scope.level, kind, position)
        draws.append(Draw(kind, functools.reduce(lambda a, b: apply("logical_or", a, b), group), placeholder))
        if kind not in ELEMENTARY:
            *others, last = group.values()
            parameters = list(last.parameters)
            for other in others:
                pairs = zip(other.parameters, parameters, strict=True)
                parameters = [apply("where", other.guard, *pair) for pair in pairs]
            arguments = [local(scope.level, "uniform", position), *rewritten(parameters, known)]
            known[id(placeholder)] = node("sample", arguments, kind)
            scope.requests.append(PathDraw(position, kind, 0.0, tuple(parameters)))  # keeps their ids taken
    draws = [Draw(draw.kind, *rewritten(draw[1:], known)) for draw in draws]
    return (rewritten(values, known) if known else list(values)), draws


def first_failure(requirements: Sequence[Requirement]) -> tuple[Value, Value, list[str]]:
    """The code of the first requirement that fails, or 0; the number at fault; and each code's problem."""
    distinct: dict[Value, Requirement] = {}
    for item in requirements:
        if isinstance(item.holds, Expr) or not item.holds:
            distinct.setdefault(item.holds, item)
    by_problem: dict[str, list[Requirement]] = {}
    for item in distinct.values():
        by_problem.setdefault(item.problem, []).append(item)
    problems, items = list(by_problem), []
    for item in distinct.values():
        if not is_large(len(alike := by_problem[item.problem])) or digest_forms.get():
            items.append(item)
        elif item is alike[0]:  # one loop tests them all
            holds, value = summary(pack(one.holds for one in alike), pack(one.value for one in alike))
            items.append(Requirement(holds, item.problem, value))
    code = value = 0.0
    for item in reversed(items):
        code = apply("where", item.holds, code, min(problems.index(item.problem) + 1, LARGEST_CODE))
        value = apply("where", item.holds, value, item.value)
    return code, value, problems


MAX_TURNS = 10**6
"""A loop with no fixed length stops the run after this many turns."""

Turn = Callable[[list[Value]], tuple[Value, Sequence[Value]]]
"""The body of a loop. It maps the carried values to whether another turn follows, and their next values."""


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
