"""Turn a request to stop into an exception, so that results are written and batch jobs cancelled."""

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

Made = TypeVar("Made")


def made_whole(stack: ExitStack, make: Callable[[], Made], close: Callable[[Made], object]) -> Made:
    """Make something for `stack` to close. An interrupt meanwhile is raised once that is arranged.

    A Dask client or cluster that is interrupted in its constructor can hang the interpreter's exit.
    """

    def make_and_register() -> Made:
        stack.callback(close, made := make())
        return made

    with ThreadPoolExecutor(1) as pool:
        # Start the thread first: a pool does not wait for one whose start was interrupted.
        pool.submit(int).result()
        return pool.submit(make_and_register).result()


@contextmanager
def handlers_kept() -> Iterator[None]:
    """Importing dask-jobqueue makes Ctrl-C exit with status 0, and fails outside the main thread."""
    install = signal.signal
    signal.signal = lambda number, _: signal.getsignal(number)  # type: ignore[assignment]
    try:
        yield
    finally:
        signal.signal = install


def _is_default(handler: object) -> bool:
    """Python's own handling, or the one that a user gets unasked by importing dask-jobqueue."""
    unasked = getattr(handler, "__module__", None) == "dask_jobqueue.runner"
    return unasked or handler in (signal.SIG_DFL, signal.default_int_handler)


@contextmanager
def orderly_stop() -> Iterator[Callable[[], None]]:
    """The first SIGINT, SIGTERM or SIGHUP raises. Later ones would cut the cleaning up short, and do not.

    Yields a function to call when cleaning up begins; a signal after that is raised once it has ended.
    Only Python's default handling is replaced, and only in the main thread, where signals arrive.
    """
    received: list[int] = []
    cleaning_up = threading.Event()

    def stop(number: int) -> BaseException:
        return KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)

    def handle(number: int, _: object) -> None:
        if cleaning_up.is_set():
            received.append(number)
        else:
            cleaning_up.set()
            raise stop(number)

    replaced = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if _is_default(signal.getsignal(number)):
                replaced[number] = signal.signal(number, handle)
    try:
        yield cleaning_up.set
    finally:
        for number, handler in replaced.items():
            signal.signal(number, handler)
    if received:
        raise stop(received[0])
