"""Sources of noise whose variates are symbols."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pfcore.compiler.tracing.adapting import call_method
from pfcore.compiler.tracing.arrays import writable
from pfcore.compiler.tracing.branches import require, run_trace
from pfcore.compiler.tracing.context import Scope
from pfcore.compiler.tracing.draws import ELEMENTARY, close_scope, first_failure, local, new_variate
from pfcore.compiler.tracing.failures import with_causes
from pfcore.compiler.tracing.graph import Expr, apply, node, rewritten, symbol
from pfcore.compiler.tracing.nodes import Draw, Loop
from pfcore.dispatch import Requirement, Value, as_scalar
from pfcore.distributions.base import Distribution
from pfcore.distributions.noise import Noise
from pfcore.errors import ModelError

_MOST_UNROLLED_TURNS = 4096


class TracingNoise(Noise):
    """The noise inside traced code."""

    def variate(self, kind: str, *parameters: Value) -> Value:
        return new_variate(kind, *parameters)

    def run(self, draw: Callable[..., Value], law: Any) -> Value:
        return call_method(draw, law, self)

    def require(self, holds: Value, problem: str, value: Value = 0.0) -> None:
        if isinstance(holds, Expr) or not holds:
            require(holds, problem, value)

    def whole(self, value: Value) -> Value:
        return value if isinstance(value, Expr) else super().whole(value)

    def array(self, items: Sequence[Value]) -> Value:
        return writable(items)


class Recipe(NamedTuple):
    """Values in terms of variates of their own, which are renamed at each use."""

    values: list[Value]
    #: The code of the first requirement that fails, and the number at fault.
    failure: list[Value]
    problems: list[str]
    draws: list[Draw]

    @classmethod
    def of(cls, scope: Scope, values: Sequence[Value]) -> "Recipe":
        code, number, problems = first_failure(scope.requirements)
        (code, number, *values), draws = close_scope(scope, [code, number, *map(as_scalar, values)])
        return cls(values, [code, number], problems, draws)

    def numbers(self) -> list[Value]:
        return [*self.values, *self.failure, *(part for draw in self.draws for part in draw[1:])]

    def with_numbers(self, numbers: Sequence[Value]) -> "Recipe":
        n, rest = len(self.values), iter(numbers[len(self.values) + 2 :])
        draws = [Draw(draw.kind, next(rest), next(rest)) for draw in self.draws]
        return Recipe(list(numbers[:n]), list(numbers[n : n + 2]), self.problems, draws)


class SymbolicNoise(Noise):
    """The noise of one graph: symbols "normal:k" and "uniform:k", and samplers that each take a uniform."""

    #: Write out the turns of loops that draw, so that every variate is a symbol.
    unrolls = False
    _count = 0
    _problems: tuple[str, ...] = ()

    def variate(self, kind: str, *parameters: Value) -> Value:
        if kind not in ELEMENTARY:
            return node("sample", [self.uniform(), *map(as_scalar, parameters)], kind)
        self._count += 1
        return symbol(f"{kind}:{self._count - 1}")

    def draw(self, law: Distribution) -> tuple[list[Value], list[Requirement]]:
        """The components of a draw, and that each is finite. One that is not may say why."""
        self._problems = ()
        values = law.draw_components(self)
        problem = with_causes("a draw from it is {value}", self._problems)
        return values, [Requirement(abs(item) < math.inf, problem, item) for item in values]

    def run(self, draw: Callable[..., Value], law: Any) -> Value:
        drawn, trace = run_trace(lambda: call_method(draw, law, TracingNoise()))
        values = self.follow(Recipe.of(trace.scope, list(drawn) if law.is_vector else [drawn]))
        return values if law.is_vector else values[0]

    def follow(self, recipe: Recipe) -> list[Value]:
        """The recipe's values on new variates. The first is NaN where a requirement fails."""
        known: dict[int, Value] = {}
        self._redraw(recipe.draws, known)
        code, number, first, *rest = rewritten([*recipe.failure, *recipe.values], known)
        first = apply("where", code, node("failure", [code + float(len(self._problems)), number]), first)
        self._problems += tuple(recipe.problems)
        return [first, *rest]

    def _redraw(self, draws: Sequence[Draw], known: dict[int, Value]) -> None:
        for kind, _, value in draws:
            if kind != "loop":
                known[id(value)] = getattr(self, kind)(*rewritten(value.args[1:], known))
            elif self.unrolls:
                known[id(value)] = self._unrolled(Loop.of(value), known)
            elif id(seed := Loop.of(value).seed) not in known:
                known[id(seed)] = self.uniform()

    def _unrolled(self, loop: Loop, known: dict[int, Value]) -> list[Value]:
        again, *carried = rewritten([loop.enter, *loop.initial], known)
        names = [local(loop.level, "active"), *(local(loop.level, "carried", k) for k in range(len(carried)))]
        for _ in range(_MOST_UNROLLED_TURNS):
            if isinstance(again, Expr):
                raise ModelError("it draws in a loop whose length depends on the state or on the draws")
            if not again:
                return carried
            inner = known | dict(zip(map(id, names), [1.0, *carried], strict=True))
            self._redraw(loop.draws, inner)
            again, *carried = rewritten([loop.again, *loop.following], inner)
        raise ModelError(f"it draws in a loop of more than {_MOST_UNROLLED_TURNS} turns")
