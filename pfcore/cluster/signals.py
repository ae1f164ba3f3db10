"""Turn a request to stop into an exception, so that results are written and batch jobs cancelled."""

import ctypes
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import TypeVar

from pfcore.cluster.dask_internals import is_jobqueue_handler

Made = TypeVar("Made")

# Long enough for the copy of a signal that `make` or a shell passes on; a later one is the user's.
_PATIENCE_SECONDS = 2.0
_stopping: dict[int, BaseException] = {}  # the exception that has been raised to stop each thread


def heed_stop() -> None:
    """Raise a request to stop again. Python drops one that lands in a finaliser or a collector's callback."""
    if request := _stopping.get(threading.get_ident()):
        raise request


def made_whole(stack: ExitStack, make: Callable[[], Made], close: Callable[[Made], object]) -> Made:
    """Make an object and register it with `stack`. An interrupt is held back until both are done.

    A Dask client or cluster that is interrupted in its constructor can hang the interpreter's exit.
    """

    def make_and_register() -> Made:
        stack.callback(close, made := make())
        return made

    with ThreadPoolExecutor(1) as pool:
        # Start the thread first: a pool does not wait for one whose start was interrupted.
        pool.submit(int).result()
        return pool.submit(make_and_register).result()


def _is_default(handler: object) -> bool:
    """Whether the handler is Python's own, or the one that comes with importing dask-jobqueue."""
    return is_jobqueue_handler(handler) or handler in (signal.SIG_DFL, signal.default_int_handler)


@contextmanager
def orderly_stop() -> Iterator[Callable[[], None]]:
    """Raise at the first SIGINT, SIGTERM or SIGHUP. Hold later ones back, so that cleaning up can finish.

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
            _stopping[threading.get_ident()] = stop(number)
            heed_stop()

    replaced = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if _is_default(signal.getsignal(number)):
                replaced[number] = signal.signal(number, handle)
    try:
        yield cleaning_up.set
        heed_stop()
    finally:
        _stopping.pop(threading.get_ident(), None)
        for number, handler in replaced.items():
            signal.signal(number, handler)
    if received:
        raise stop(received[0])


class Interrupts:
    """Turns SIGINT, SIGTERM and SIGHUP into a KeyboardInterrupt in the thread that runs a rule.

    Left alone, Snakemake would wait for the running rule, which can take hours, and batch jobs
    would not be cancelled.
    """

    def __init__(self) -> None:
        self.signal: int | None = None
        self._thread: int | None = None
        self._insisting = threading.Event()

    def listen(self) -> None:
        """Take the signals over. Call it from the main thread."""
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._receive)
        if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # as under nohup
            signal.signal(signal.SIGHUP, self._receive)

    def listen_beside(self) -> None:
        """Hear Ctrl-C but leave it to Snakemake as well, which may be running rules that are not pfcore's."""

        def receive(number: int, frame: FrameType | None) -> None:
            if self._thread is not None:
                self._receive(number, frame)
            earlier(number, frame)

        handler = signal.getsignal(signal.SIGINT)
        if callable(handler) and threading.current_thread() is threading.main_thread():
            earlier = handler
            signal.signal(signal.SIGINT, receive)

    @contextmanager
    def welcome(self) -> Iterator[None]:
        """Let the calling thread be interrupted, also by a signal that has already come."""
        try:
            self._thread = threading.get_ident()
            if self.signal is not None:
                raise KeyboardInterrupt
            yield
        finally:
            self._thread = None
            _stopping.pop(threading.get_ident(), None)

    def _receive(self, number: int, _frame: FrameType | None) -> None:
        if self._insisting.is_set():
            # Every write is atomic, so leaving without cleaning up loses nothing that is finished.
            os._exit(128 + number)
        if self.signal is not None:
            return
        self.signal = number
        timer = threading.Timer(_PATIENCE_SECONDS, self._insisting.set)
        timer.daemon = True
        timer.start()
        if (thread := self._thread) is not None:
            _stopping[thread] = KeyboardInterrupt()
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(thread), ctypes.py_object(KeyboardInterrupt)
            )
