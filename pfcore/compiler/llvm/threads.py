"""Calling one routine on several threads at once. The threads share out tasks, and wait for each other."""

import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from pfcore.compiler.llvm.code import Buffer, Code
from pfcore.compiler.llvm.registers import INDEX, INT, Register, declared
from pfcore.compiler.llvm.routine import Bits, Count, Routine


def call_side_by_side(routine: Routine, arguments: Sequence[Any], keep: object) -> tuple[float, float]:
    """One call for each argument. Returns the first one's result, and the CPU time of all.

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
