"""Deliver Ctrl-C to a rule, which Snakemake runs outside the main thread."""

import ctypes
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# Long enough for the copy of a signal that `make` or a shell passes on; a later one is the user's.
_PATIENCE_SECONDS = 2.0


class Interrupts:
    """Turns SIGINT, SIGTERM and SIGHUP into a KeyboardInterrupt in the thread that is at work.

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
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(thread), ctypes.py_object(KeyboardInterrupt)
            )
