"""Calling one routine on several threads at once."""

import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future
from typing import Any

from pfcore.compiler.llvm.routine import Routine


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
