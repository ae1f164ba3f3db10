"""Running a rewritten loop. It is unrolled until its end depends on a symbol, and the rest becomes a node."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from pfcore.compiler.tracing.branches import NO_VALUE, Restart, explore
from pfcore.compiler.tracing.context import Unjoinable, Untraceable, active
from pfcore.compiler.tracing.control.rewriting import Signal
from pfcore.compiler.tracing.control.variables import Variables, is_number, is_same, leaves, with_leaves
from pfcore.compiler.tracing.draws import roll
from pfcore.compiler.tracing.graph import Expr, apply, is_condition
from pfcore.compiler.tracing.number_types import Types, typed, types_of
from pfcore.dispatch import Value

_MOST_UNROLLED_EXITS, _MOST_UNROLLED_DRAWS, _MOST_UNROLLED_TURNS = 4, 32, 200
"""A longer `range` becomes a node if it may be left early, if it draws, and in any case."""


class SymbolicRange(NamedTuple):
    """A range whose ends may be symbols."""

    start: Value
    stop: Value
    step: int

    def holds(self, value: Value) -> Value:
        return value < self.stop if self.step > 0 else value > self.stop


def span(function: Any, *args: Any) -> Any:
    if function is not range or not any(isinstance(arg, Expr) for arg in args[:2]):
        return function(*args)
    start, stop, step = (0, *args, 1) if len(args) == 1 else (*args, 1)[:3]
    return SymbolicRange(start, stop, range(0, 0, step).step)


def run_block(turn: Any) -> Value:
    signal = _take(turn)
    return turn() if signal is None else signal


def run_while(turn: Any) -> Value:
    may_roll = True
    while True:
        if (signal := _take(turn)) is None and may_roll:
            with suppress(Unjoinable):
                return _Rolling(turn, None).run()
            may_roll = False
        if (signal := turn() if signal is None else signal) != Signal.NEXT:
            return signal


def run_for(turn: Any, items: Iterable[Any]) -> Value:
    if isinstance(items, SymbolicRange):
        with suppress(Unjoinable):
            return _Rolling(turn, items).run()
        items = range(*items)
    trace, may_roll = active(), type(items) is range
    first_draw = trace.scope.position
    for done, item in enumerate(items):
        rest: Any = items[done:] if may_roll else ()  # type: ignore[index]
        limit = _MOST_UNROLLED_DRAWS if trace.scope.position > first_draw else _MOST_UNROLLED_TURNS
        is_long = done == 1 and len(rest) >= limit and _is_repetitive(turn)
        signal = None if is_long else _take(turn, item)
        if signal is None and len(rest) > _MOST_UNROLLED_EXITS:
            with suppress(Unjoinable):
                return _Rolling(turn, SymbolicRange(rest.start, rest.stop, rest.step)).run()
            may_roll = False
        if (signal := turn(item) if signal is None else signal) != Signal.NEXT:
            return signal
    return Signal.DONE


def run_sum(function: Any, term: Callable[[Any], Any], items: Any) -> Value:
    if function is not sum or not isinstance(items, SymbolicRange):
        return function(
            [term(item) for item in (range(*items) if isinstance(items, SymbolicRange) else items)]
        )

    def turn(carried: list[Value]) -> tuple[Value, list[Value]]:
        k, total = carried
        return items.holds(k + items.step), [k + items.step, total + explore(lambda: term(typed(k, int)))]

    active().restructured = True
    return roll([items.start, 0.0], turn, items.holds(items.start), bounded=True)[1]


def _is_repetitive(turn: Any) -> bool:
    """Whether a loop works on symbols and indexes nothing with a variable, so a node can stand for it."""
    symbolic = any(isinstance(leaf, Expr) for found in Variables(turn).leaves for leaf in found)
    return symbolic and "__subscript__" not in turn.__code__.co_names


def _take(turn: Any, *item: Any) -> int | None:
    """Take one turn and join its paths. If that fails, or they end differently, undo it and return None."""
    trace = active()
    if turn.__code__ not in trace.branching:
        taken = trace.scope.paths[-1].taken
        before, signal = len(taken), turn(*item)
        if len(taken) > before:
            trace.branching.add(turn.__code__)
            raise Restart
        return signal
    variables, mark = Variables(turn), trace.scope.mark()
    if not variables.hide_state:
        with suppress(Unjoinable):
            signal, values = explore(functools.partial(_outcome, variables, turn, item, set()))
            if not isinstance(signal, Expr):
                variables.write(values)
                trace.restructured = True
                return int(signal)
    variables.restore()
    trace.scope.rewind(mark)
    return None


def _outcome(variables: Variables, turn: Any, item: tuple[Any, ...], seen: set[int]) -> tuple[int, list[Any]]:
    variables.restore()
    seen.add(signal := int(turn(*item)))
    return signal, variables.read()


class _Wider(BaseException):
    """A turn has changed a number that the loop does not carry yet, so the loop must be traced again."""


class _Rolling:
    """Makes a loop node. It carries no numbers at first, and adds each one that a turn is seen to change."""

    def __init__(self, turn: Any, span: SymbolicRange | None) -> None:
        self.turn, self.span, self.variables = turn, span, Variables(turn)
        #: For each variable that changes, a value of its form.
        self.forms: dict[int, Any] = {}
        #: (variable, leaf), whether that number is a truth value, and the types that it may have.
        self.carried: dict[tuple[int, int], tuple[bool, Types]] = {}
        self.signals: set[int] = set()

    def run(self) -> Value:
        if self.variables.hide_state:
            raise Unjoinable("the loop changes an object")
        start, enter = (self.span.start, self.span.holds(self.span.start)) if self.span else (0.0, 1.0)
        while True:
            first = [self._entry(k)[i] if self._is_set(k) else math.nan for k, i in self.carried]
            try:
                _, signal, *last = roll([start, 0.0, *first], self._turn, enter, bounded=bool(self.span))
                break
            except _Wider:
                continue
            finally:
                self.variables.restore()
        self.variables.write(self._values(last, unset_too=True))
        active().restructured = True
        ends = self.signals - {Signal.NEXT} | ({Signal.DONE} if self.span else set())
        if not ends:
            raise Untraceable("a loop never ends")
        return ends.pop() if len(ends) == 1 else apply("maximum", signal, Signal.DONE)

    def _findings(self) -> Any:
        parted = self.variables.copied & self.variables.shared.keys()
        return len(self.variables.rebound), len(parted), dict(self.carried)

    def _is_set(self, k: int) -> bool:
        return self.variables.values[k] is not NO_VALUE

    def _entry(self, k: int) -> list[Any]:
        return self.variables.leaves[k] if self._is_set(k) else leaves(self.forms[k])

    def _values(self, numbers: Iterable[Value], unset_too: bool) -> list[Any]:
        found = {k: list(self._entry(k)) for k in self.forms}
        for ((k, i), (is_truth, types)), number in zip(self.carried.items(), numbers, strict=True):
            found[k][i] = typed(apply("not_equal", number, 0.0) if is_truth else number, *types)
        return [
            with_leaves(self.forms[k], found[k]) if k in found and (unset_too or self._is_set(k)) else value
            for k, value in enumerate(self.variables.values)
        ]

    def _turn(self, carried: list[Value]) -> tuple[Value, list[Value]]:
        counter, _, *numbers = carried
        self.variables.write(self._values(numbers, unset_too=False))
        inner, item = Variables(self.turn), (typed(counter, int),) if self.span else ()
        signal, values = explore(functools.partial(_outcome, inner, self.turn, item, self.signals))
        before = self._findings()
        self.variables.rebound |= inner.rebound
        self.variables.copied |= inner.copied
        self.variables.shared |= inner.shared
        for k, value in enumerate(values[: len(self.variables.cells)]):
            if value is not inner.values[k]:
                self.carried.update(self._changes(k, value))
        if before != self._findings():
            raise _Wider
        again = signal == 0
        if self.span:
            counter = counter + self.span.step
            again = apply("logical_and", again, self.span.holds(counter))
        after = {k: leaves(values[k]) for k in self.forms}
        pairs = zip(self.carried, numbers, strict=True)
        return again, [
            counter,
            signal,
            *(old if values[k] is NO_VALUE else after[k][i] for (k, i), old in pairs),
        ]

    def _changes(self, k: int, value: Any) -> Iterator[tuple[tuple[int, int], tuple[bool, Types]]]:
        self.forms[k] = value
        old, new = self._entry(k), leaves(value)
        if len(old) != len(new):
            raise Unjoinable("a variable changes its length in a loop")
        for i, (a, b) in enumerate(zip(old, new, strict=True)):
            if is_number(a) and is_number(b):
                if (k, i) in self.carried or not (self._is_set(k) and is_same(a, b)):
                    is_truth, types = self.carried.get((k, i), (True, frozenset()))
                    yield (
                        (k, i),
                        (is_truth and _is_truth(a) and _is_truth(b), types | types_of(a) | types_of(b)),
                    )
            elif a is not b:
                raise Unjoinable("a variable changes its type in a loop")


def _is_truth(value: Value) -> bool:
    return is_condition(value) if isinstance(value, Expr) else isinstance(value, bool)
