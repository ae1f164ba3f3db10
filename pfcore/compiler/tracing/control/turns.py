"""Trace a Python loop, one iteration (a turn) at a time."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from types import BuiltinMethodType, CellType, FunctionType, MethodType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from pfcore.compiler.tracing.arrays import Indexable, Unchanging, like
from pfcore.compiler.tracing.branches import NO_VALUE, Restart, explore
from pfcore.compiler.tracing.changes import containers_by_name, containers_in, is_watched, overlap, watch
from pfcore.compiler.tracing.context import TRACED_SCOPE, Unjoinable, Untraceable, active
from pfcore.compiler.tracing.control.rewriting import Signal
from pfcore.compiler.tracing.draws import roll
from pfcore.compiler.tracing.graph import Expr, apply, is_condition
from pfcore.compiler.tracing.number_types import Types, typed, types_of
from pfcore.dispatch import Value
from pfcore.distributions.base import Distribution

# Find the variables that a turn can reach, so that the turn can be repeated, or run on other values.

_NUMBERS = (Expr, float, int, np.number, np.bool_)
_TWO_NAMES = "it changes a list or an array that was given a second name in a loop or a branch; use a copy"
_LARGEST_CONSTANT = 256
"""A larger table that cannot be written to is never a loop's variable."""


def _items(value: Any) -> list[Any] | None:
    """The members of a container whose numbers may change."""
    if isinstance(value, np.ndarray):
        fixed = not value.flags.writeable and value.size > _LARGEST_CONSTANT
        return None if fixed or np.asarray(value).dtype.kind not in "biufO" else list(np.asarray(value).flat)
    if isinstance(value, Indexable | Unchanging) and len(value) > _LARGEST_CONSTANT:  # type: ignore[arg-type]
        return None
    if isinstance(value, Distribution):
        return value.numbers()
    return (
        list(value)
        if isinstance(value, list | tuple)
        else list(value.values())
        if type(value) is dict
        else None
    )


def mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """A copy of nested containers, with `change` applied to each item that is not itself a container."""
    if (items := _items(value)) is None:
        return change(value)
    if isinstance(value, Distribution):
        return value.mapped(change)
    items = [mapped(item, change) for item in items]
    if isinstance(value, np.ndarray):
        return like(value, items)
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(items)
    return dict(zip(value, items, strict=True)) if isinstance(value, dict) else items


def leaves(value: Any) -> list[Any]:
    items = _items(value)
    return [value] if items is None else [leaf for item in items for leaf in leaves(item)]


def with_leaves(value: Any, new: Sequence[Any]) -> Any:
    rest = iter(new)
    return mapped(value, lambda _: next(rest))


def is_number(value: Any) -> bool:
    return isinstance(value, _NUMBERS)


def is_same(a: Value, b: Value) -> bool:
    numbers = is_number(a) and is_number(b) and not isinstance(a, Expr) and not isinstance(b, Expr)
    return a is b or (numbers and float(a).hex() == float(b).hex())


def _is_mutable(value: Any) -> bool:
    return type(value) in (list, dict) or (isinstance(value, np.ndarray) and value.flags.writeable)


def _overwrite(target: Any, items: Sequence[Any], keys: Any) -> None:
    if isinstance(target, np.ndarray):
        np.asarray(target)[...] = np.asarray(like(target, items))
    elif isinstance(target, list):
        target[:] = items
    else:
        pairs = list(zip(keys, items, strict=True))
        target.clear()
        target.update(pairs)


def _contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return NO_VALUE


def _fill(cell: CellType, value: Any) -> None:
    cell.cell_contents = value
    if value is NO_VALUE:
        del cell.cell_contents


def _hides_state(value: Any) -> bool:
    """Whether this is an iterator or an object that the method made. A change to one cannot be undone."""
    if isinstance(value, Iterator | set | SimpleNamespace | bytearray):
        return True
    if isinstance(value, MethodType | BuiltinMethodType | functools.partial):
        return bool(containers_in(value)) or _hides_state(getattr(value, "__self__", None))
    library = type(value).__module__.partition(".")[0] in (
        "pfcore",
        "builtins",
        "numpy",
        "pandas",
        "functools",
    )
    return not library and not isinstance(value, type)


def _local_functions(value: Any) -> list[FunctionType]:
    found = [] if isinstance(value, np.ndarray | Distribution) else leaves(value)
    return [item for item in found if isinstance(item, FunctionType) and TRACED_SCOPE in item.__globals__]


class Variables:
    """The variables that a turn can reach, with the values that they had before it."""

    def __init__(self, turn: FunctionType) -> None:
        self.cells = list(turn.__closure__ or ())
        for cell in self.cells:  # it grows: a local function may assign to the variables around it
            for inner in _local_functions(_contents(cell)):
                self.cells += [
                    item for item in inner.__closure__ or () if all(item is not c for c in self.cells)
                ]
        self._objects = list(map(_contents, self.cells))
        self._containers: list[tuple[Any, list[Any], list[Any]]] = []
        for value in self._objects:
            self._note(value)
        #: Copies of their values.
        self.values = [mapped(value, lambda leaf: leaf) for value in self._objects]
        self.leaves = list(map(leaves, self.values))
        #: Those that some turn has bound to another object. The others change in place, if at all.
        self.rebound: set[int] = set()
        #: Those in which some turn has put another container, so that joining the paths makes copies.
        self.copied: set[int] = set()
        #: For each, the containers in it that have had a second name at the end of some turn.
        self.shared: dict[int, list[Any]] = {}
        self._held = list(map(containers_in, self._objects))
        if any(len(held) > 1 for held in self._held):
            self._note_sharing()

    def _note_sharing(self) -> None:
        named = None
        for k, value in enumerate(map(_contents, self.cells)):
            if not isinstance(value, FunctionType) and (held := containers_in(value)):
                named = named or containers_by_name()
                if list(map(id, held)) != list(map(id, self._held[k])):
                    self.copied.add(k)
                for item in held:
                    if is_watched(item) or sum(overlap(item, other) for other in named) > 1:
                        self.shared.setdefault(k, []).append(item)

    def _note(self, value: Any) -> None:
        items = _items(value)
        if items is not None and _is_mutable(value):
            self._containers.append((value, items, list(value) if type(value) is dict else []))
        for item in items or ():
            if not is_number(item):
                self._note(item)

    @property
    def hide_state(self) -> bool:
        return any(_hides_state(leaf) for found in self.leaves for leaf in found if not is_number(leaf))

    def restore(self) -> None:
        for cell, value in zip(self.cells, self._objects, strict=True):
            _fill(cell, value)
        for container in self._containers:
            _overwrite(*container)

    def read(self) -> list[Any]:
        """Copy the variables' present values. For one that has not changed, return its copy in `values`."""
        self._note_sharing()
        found = []
        for k, value in enumerate(map(_contents, self.cells)):
            now = leaves(value)
            if value is not self._objects[k]:
                self.rebound.add(k)
            same = value is self._objects[k] and len(now) == len(self.leaves[k])
            same = same and all(map(is_same, now, self.leaves[k]))
            found.append(self.values[k] if same else with_leaves(value, now))
        return found

    def write(self, values: Sequence[Any]) -> None:
        """Give the variables these values. A copy cannot follow changes to its original, so none may come."""
        self.restore()
        parted = [k for k in self.shared if k in self.copied]
        watch([item for k in parted for item in self.shared[k]], _TWO_NAMES)
        for k, value in enumerate(values):
            if value is not self.values[k]:
                fresh = mapped(value, lambda leaf: leaf)
                _fill(self.cells[k], fresh if k in self.rebound else _in_place(self._objects[k], fresh))
        watch([_contents(self.cells[k]) for k in parted], _TWO_NAMES)


def _in_place(target: Any, value: Any) -> Any:
    """Write `value` into `target`, so that other names for it see the change.

    If that fails, return `value`.
    """
    old, new = _items(target), _items(value)
    if old is None or new is None or not (_is_mutable(target) or type(target) is tuple):
        return value
    items = list(map(_in_place, old, new)) if len(old) == len(new) else new
    if type(target) is tuple:
        return tuple(items)
    _overwrite(target, items, value)
    return target


# Run a rewritten loop. It is unrolled until its end depends on a symbol, and the rest becomes one node.

_MOST_UNROLLED_EXITS, _MOST_UNROLLED_DRAWS, _MOST_UNROLLED_TURNS = 4, 32, 200
"""The longest `range` that is unrolled if the loop may exit early, if it draws, and otherwise."""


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
