"""Threads that run one routine side by side: they share out tasks, and wait for each other."""

from collections.abc import Iterator
from contextlib import contextmanager

from pfcore.compiler.llvm.code import Buffer, Code
from pfcore.compiler.llvm.registers import INDEX, INT, Register, declared
from pfcore.compiler.llvm.routine import Bits, Count, Routine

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
    """Each of the tasks 0, 1, ... runs on whichever thread is free. A `barrier` must follow."""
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
