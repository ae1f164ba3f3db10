"""Routines, which are functions that are compiled on first use, and how to call one on several threads."""

import ctypes
import functools
import inspect
import struct
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Annotated, Any

import numpy as np
from llvmlite import ir

from pfcore.compiler.llvm import jit
from pfcore.compiler.llvm.code import Buffer, Code
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import BYTE, FLOAT, INDEX, INT, Operand, Register, declared

# Define a routine as a Python function of registers.
#
# `outlined` makes a long function of vectors into a routine, so that no model's code holds a copy of it.
# `pack` and `unpack` pass many named arrays and numbers to a routine as one argument.

Count = Annotated[Register, INT]
Real = Annotated[Register, FLOAT]
Reals = Annotated[Buffer, FLOAT]
Indices = Annotated[Buffer, INDEX]
Bits = Annotated[Buffer, INT]


class Routine:
    """`write(code, ...)` emits the body. Its annotations give the arguments, and the result is a float."""

    def __init__(self, write: Callable[..., "Operand | None"]) -> None:
        self._write = write
        parameters = inspect.signature(write, eval_str=True).parameters.values()
        hints = [parameter.annotation for parameter in parameters][1:]
        self._kinds = [(hint.__origin__ is Buffer, hint.__metadata__[0]) for hint in hints]
        self._loaded: jit.Loaded | None = None

    def load(self) -> jit.Loaded:
        if self._loaded is None:
            with jit.lock:
                self._loaded = self._loaded or jit.load(self._write.__name__, self._module())
        return self._loaded

    def assembly(self) -> str:
        return jit.assembly(self._module())

    def inside(self, code: Code, *arguments: "Operand | Buffer") -> Register:
        """Call it from another routine."""
        values = []
        for argument, (_, element) in zip(arguments, self._kinds, strict=True):
            if isinstance(argument, Buffer):
                values += [argument.pointer, argument.size.value]
            else:
                values.append(code.constant(argument, element).value)
        function = declared(code.builder, self.load().symbol, FLOAT, values)
        return Register(code.builder, code.builder.call(function, values))

    def __call__(self, *arguments: Any) -> float:
        """Call it from Python, with contiguous arrays of the right type. Other threads run meanwhile."""
        values: list[Any] = []
        for argument, _ in zip(arguments, self._kinds, strict=True):
            is_array = isinstance(argument, np.ndarray)
            values += [argument.ctypes.data, argument.size] if is_array else [argument]
        return self.function(*values)

    @functools.cached_property
    def function(self) -> Callable[..., float]:
        """The machine code itself, which takes an address and a size in place of each array."""
        number = {FLOAT: ctypes.c_double, INT: ctypes.c_int64}
        types = self._signature(lambda _: ctypes.c_void_p, number.__getitem__)
        return ctypes.CFUNCTYPE(ctypes.c_double, *types)(self.load().address)

    def _signature(self, pointer: Callable[[ir.Type], Any], number: Callable[[ir.Type], Any]) -> list[Any]:
        """An array is passed as its address and its size."""
        parts = (
            [pointer(element), number(INT)] if is_array else [number(element)]
            for is_array, element in self._kinds
        )
        return [item for part in parts for item in part]

    def _module(self) -> str:
        module = ir.Module()
        types = self._signature(lambda element: element.as_pointer(), lambda element: element)
        function = ir.Function(module, ir.FunctionType(FLOAT, types), jit.ENTRY)
        function.attributes.add("nounwind")
        function.attributes.alignstack = 32  # Spilled vectors must not straddle cache lines.
        entry, body = function.append_basic_block("entry"), function.append_basic_block("start")
        ir.IRBuilder(entry).branch(body)
        code, given = Code(ir.IRBuilder(body)), iter(function.args)
        arguments = [
            Buffer(next(given), Register(code.builder, next(given)), element)
            if is_array
            else Register(code.builder, next(given))
            for is_array, element in self._kinds
        ]
        result = self._write(code, *arguments)
        code.builder.ret(code.constant(0.0 if result is None else result).to(FLOAT).value)
        return str(module)


def outlined(function: Callable[..., Register]) -> Callable[..., Register]:
    """Compile a function of whole vectors separately, and return a call to it that also accepts scalars.

    The function must treat each lane independently.
    """
    count = len(inspect.signature(function).parameters)

    def body(code: Code, slots: Reals) -> None:
        slots[0] = function(*(slots.load(k * LANES) for k in range(count)))

    body.__name__ = f"vector_{function.__name__}"
    routine = Routine(body)

    @functools.wraps(function)
    def call(*arguments: Register) -> Register:
        code = Code(arguments[0].builder)
        slots = code.stack(count * LANES)
        for k, argument in enumerate(arguments):
            slots[k * LANES] = argument.broadcast(LANES)
        routine.inside(code, slots)
        return slots.load(0, max(argument.width for argument in arguments))

    return call


Arguments = Mapping[str, np.ndarray | int | float]
Layout = tuple[tuple[str, str], ...]
"""The name and the type of each."""

_ELEMENTS = {"f8": FLOAT, "i8": INT, "u8": INT, "i4": INDEX, "i1": BYTE, "u1": BYTE}


def layout_of(arguments: Arguments) -> Layout:
    return tuple(
        (name, value.dtype.str[1:] if isinstance(value, np.ndarray) else type(value).__name__)
        for name, value in arguments.items()
    )


def pack(arguments: Arguments) -> np.ndarray:
    """Two words for each. The arrays are contiguous, and the caller keeps them alive."""
    words: list[int] = []
    for value in arguments.values():
        if isinstance(value, np.ndarray):
            words += value.ctypes.data, value.size
        else:
            words += value if isinstance(value, int) else struct.unpack("q", struct.pack("d", value))[0], 0
    return np.array(words, np.int64)


def unpack(code: Code, packed: Buffer, layout: Layout) -> SimpleNamespace:
    """A Buffer for each array, and a Register for each number."""
    arguments = SimpleNamespace()
    for position, (name, kind) in enumerate(layout):
        word = packed[2 * position]
        if kind in _ELEMENTS:
            setattr(arguments, name, code.array_at(word, packed[2 * position + 1], _ELEMENTS[kind]))
        else:
            setattr(arguments, name, word if kind == "int" else word.bits_as(FLOAT))
    return arguments


# Call one routine on several threads at once. The threads share out tasks, and wait for each other.


def call_side_by_side(routine: Routine, arguments: Sequence[Any], keep: object) -> tuple[float, float]:
    """Call a routine on one thread per argument. Return the first call's result and the total CPU time.

    The calls wait for each other in machine code, which nothing can interrupt. So either all start or none
    does, and each thread holds on to `keep`, the memory that they use, even if Ctrl-C ends the caller.
    """
    routine.load()
    if len(arguments) == 1:
        return _timed(routine, arguments[0])
    all_started: Future[bool] = Future()
    results = {}

    def call(position: int, _: object) -> None:
        if all_started.result():
            results[position] = _timed(routine, arguments[position])

    threads = [threading.Thread(target=call, args=(k, keep)) for k in range(len(arguments))]
    try:
        for thread in threads:
            thread.start()
        all_started.set_result(True)
    finally:
        if not all_started.done():
            all_started.set_result(False)
    for thread in threads:
        thread.join()
    return results[0][0], sum(seconds for _, seconds in results.values())


def _timed(routine: Routine, argument: Any) -> tuple[float, float]:
    started = time.thread_time()
    return routine(argument), time.thread_time() - started


_NEXT_TASK, _ARRIVED, _ROUND = 0, 16, 32
"""Places in an array of 48 zeros that the threads share. Each counter has its own cache lines."""

_YIELDS_BEFORE_SLEEP, _SLEEP_MICROSECONDS = 2000, 50


def _fetch_and_add(code: Code, counters: Buffer, index: int) -> Register:
    place = counters.after(index).pointer
    return Register(code.builder, code.builder.atomic_rmw("add", place, INT(1), "seq_cst"))


def _round(code: Code, counters: Buffer) -> Register:
    return Register(code.builder, code.builder.load_atomic(counters.after(_ROUND).pointer, "acquire", 8))


@Routine
def _wait(code: Code, counters: Bits, present_round: Count) -> None:
    """Most waits are short, so it polls. It yields the core, which a thread with work may need."""
    builder, polls, pause = code.builder, code.variable(0, INT), [INDEX(_SLEEP_MICROSECONDS)]
    with code.as_long_as(lambda: _round(code, counters).equals(present_round)):
        code.either(
            polls.get() < _YIELDS_BEFORE_SLEEP,
            lambda: builder.call(declared(builder, "sched_yield", INDEX, []), []),
            lambda: builder.call(declared(builder, "usleep", INDEX, pause), pause),
        )
        polls.add(1)


@contextmanager
def shared_tasks(code: Code, counters: Buffer, n_tasks: Register) -> Iterator[Register]:
    """Run each of the tasks 0, 1, ... on whichever thread is free. A `barrier` must follow."""
    with code.forever() as leave_if:
        task = _fetch_and_add(code, counters, _NEXT_TASK)
        leave_if(task >= n_tasks)
        yield task


@contextmanager
def barrier(code: Code, counters: Buffer, n_threads: Register) -> Iterator[None]:
    """The last thread to arrive runs the body, and then all go on."""
    present_round = _round(code, counters)
    is_last = _fetch_and_add(code, counters, _ARRIVED).equals(n_threads - 1)
    with code.when(is_last):
        yield
        counters[_NEXT_TASK] = counters[_ARRIVED] = 0
        _fetch_and_add(code, counters, _ROUND)
    with code.when(is_last.equals(0)):
        _wait.inside(code, counters, present_round)
