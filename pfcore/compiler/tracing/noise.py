"""Sources of noise whose variates are symbols."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pfcore.compiler.tracing.adapting import call_method
from pfcore.compiler.tracing.array_nodes import NotANumber, elements, pack
from pfcore.compiler.tracing.array_operations import in_one_loop, is_large
from pfcore.compiler.tracing.arrays import FLOAT, INT, array_of, storage, writable
from pfcore.compiler.tracing.branches import require, run_trace
from pfcore.compiler.tracing.context import Scope, digest_forms
from pfcore.compiler.tracing.draws import ELEMENTARY, close_scope, first_failure, local, new_variate
from pfcore.compiler.tracing.graph import Expr, apply, is_condition, node, rewritten, symbol
from pfcore.compiler.tracing.nodes import Draw, Loop
from pfcore.compiler.tracing.number_types import typed, types_of
from pfcore.compiler.tracing.operations import with_causes
from pfcore.dispatch import Requirement, Value, as_scalar
from pfcore.distributions.base import Distribution
from pfcore.distributions.noise import Noise
from pfcore.errors import ModelError

_MOST_UNROLLED_TURNS = 4096
_GIVE_WHOLE = ("floor", "rint", "poisson", "binomial")
_KEEP_WHOLE = """
    add subtract multiply negative absolute copysign minimum maximum where pack gather concatenate element
"""


class TracingNoise(Noise):
    """The noise inside traced code."""

    @property
    def follows_branches(self) -> bool:
        return not digest_forms.get()

    #: While `each` draws a whole array at once: its size, and how many arrays of variates that has taken.
    _length = _taken = 0

    def variate(self, kind: str, *parameters: Value) -> Value:
        if not self._length:
            return new_variate(kind, *parameters)
        self._taken += 1
        if self._taken > 1:  # plain Python takes all the variates of one element before those of the next
            raise NotANumber
        columns = [elements(item, self._length) for item in parameters]
        return pack([new_variate(kind, *(column[k] for column in columns)) for k in range(self._length)])

    def each(self, draw: Callable[..., Value], shape: tuple[int, ...], *parameters: Any) -> Value:
        kinds: set[type] = set()

        def noting(*numbers: Value) -> Value:
            drawn = draw(*numbers)
            kinds.add(np.int64 if types_of(drawn) == {int} else np.float64)
            return drawn

        arrays, drawn = [np.broadcast_to(storage(item), shape) for item in parameters], None
        if is_large(*shape):
            self._length, self._taken = math.prod(shape), 0
            try:
                drawn = in_one_loop(noting, arrays, shape)
            finally:
                self._length = 0
        if drawn is None:
            drawn = storage(super().each(noting, shape, *arrays))
        return array_of(drawn, INT if kinds == INT else FLOAT) if shape else drawn.item()

    def run(self, draw: Callable[..., Value], law: Any) -> Value:
        return call_method(draw, law, self)

    def require(self, holds: Value, problem: str, value: Value = 0.0) -> None:
        if isinstance(holds, Expr) or not holds:
            require(holds, problem, value)

    def whole(self, value: Value) -> Value:
        if not isinstance(value, Expr):
            return super().whole(value)
        return typed(value, int) if _is_whole(value) else typed(value, int, float)

    def array(self, items: Sequence[Value]) -> Value:
        if all(types_of(item) == {int} for item in items) and len(items):
            return writable(items, INT)
        counts = any(isinstance(item, Expr) for item in items) and all(map(_is_whole, items))
        return writable(items, INT | FLOAT if counts else FLOAT)


def _is_whole(value: Value) -> bool:
    """Whether a number, or each element of an array, is whole whatever the state."""
    waiting, seen = [value], set()
    while waiting:
        if not isinstance(item := waiting.pop(), Expr):
            if item % 1:
                return False
        elif id(item) not in seen:
            seen.add(id(item))
            name = item.data[1] if item.op == "local" else item.data if item.op == "symbol" else item.op
            if name in _KEEP_WHOLE.split():
                waiting += item.args[name == "where" :]
            elif name == "table":
                waiting += elements(item, item.length)
            elif not (name.removeprefix("own_").partition(":")[0] in _GIVE_WHOLE or is_condition(item)):
                return False
    return True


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
