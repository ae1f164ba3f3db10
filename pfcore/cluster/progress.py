"""Progress: a bar on a terminal or in a notebook, and plain lines on standard error anywhere else."""

import html
import sys
import time
from contextlib import suppress
from importlib import import_module
from typing import Any, Self

from pfcore.inputs.durations import format_duration

_FIRST_GAP_SECONDS = 5.0
_LONGEST_GAP_SECONDS = 120.0
_NOTEBOOK_GAP_SECONDS = 0.5
_SETTLING_SECONDS = 20.0


def say(line: str) -> None:
    with suppress(OSError):  # a closed pipe or a full log is no reason to stop computing
        print(line, file=sys.stderr, flush=True)


class _NotebookBar:
    """One line of a cell's output, which is replaced as the work goes on."""

    def __init__(self) -> None:
        self._handle: Any = None

    @staticmethod
    def is_possible() -> bool:
        # Only a process that has imported IPython can be a kernel.
        shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
        return getattr(shell, "kernel", None) is not None

    def show(self, share: float, line: str) -> None:
        page = f'<progress value="{share:.3f}"></progress> {html.escape(line)}'
        content = {"text/plain": line, "text/html": page}
        if self._handle:
            self._handle.update(content, raw=True)
        else:
            self._handle = import_module("IPython.display").display(content, raw=True, display_id=True)


class ProgressBar:
    """Shows how many items are done. The time left is estimated from `work`, since a large N costs more.

    A `brief` step shows nothing unless it turns out to take a while.
    """

    def __init__(
        self, done: int, total: int, work: float, what: str = "replications", brief: bool = False
    ) -> None:
        self._done, self._total, self._work, self._what = done, total, work or 1.0, what
        self._work_done = 0.0
        self._first: tuple[float, float] | None = None  # when the first result came, and its work
        self._started = self._last_line = time.monotonic()
        self._hidden, self._ended = brief, False
        self._bar: Any = None
        self._notebook = _NotebookBar() if _NotebookBar.is_possible() else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def advance(self, replications: int, work: float) -> None:
        self._done += replications
        self._work_done += work
        # The rate is measured from here on: the wait for workers and their compilation do not recur.
        self._first = self._first or (time.monotonic(), self._work_done)

    def show(self, threads: int) -> None:
        now = time.monotonic()
        self._hidden &= now - self._started < _FIRST_GAP_SECONDS
        if self._hidden or self._ended:
            return
        self._ended = self._done == self._total
        if not self._notebook and sys.stderr.isatty():
            self._show_on_terminal(now, threads)
            return
        gap = min(max(_FIRST_GAP_SECONDS, (now - self._started) / 10), _LONGEST_GAP_SECONDS)
        if self._ended or now - self._last_line >= (_NOTEBOOK_GAP_SECONDS if self._notebook else gap):
            if self._notebook:
                self._notebook.show(self._work_done / self._work, self._line(now, threads))
            else:
                say(self._line(now, threads))
            self._last_line = now

    def _show_on_terminal(self, now: float, threads: int) -> None:
        if not self._bar:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn

            columns = (BarColumn(bar_width=12), TextColumn("{task.description}", markup=False))
            self._bar = Progress(*columns, console=Console(stderr=True), refresh_per_second=4)
            self._task = self._bar.add_task("", total=self._work)
            self._bar.start()
        self._bar.update(self._task, completed=self._work_done, description=self._line(now, threads))

    def _line(self, now: float, threads: int) -> str:
        """The text of the progress. Beside a bar it omits the name and the share, to fit 80 columns."""
        parts = [("" if self._bar else f"{self._what}: ") + f"{self._done:,} of {self._total:,}"]
        if self._done == self._total:
            parts.append(f"done in {format_duration(now - self._started)}")
        elif not threads:
            parts.append(f"waiting for workers ({format_duration(now - self._started)} into the run)")
        else:
            if not self._bar:
                parts.append(f"{self._work_done / self._work:.0%} of this run's work")
            seconds, work = (
                (now - self._first[0], self._work_done - self._first[1]) if self._first else (0, 0)
            )
            # The first tasks are small trials, whose rate says little.
            if work > 0 and seconds > 0 and (work > self._work / 20 or seconds > _SETTLING_SECONDS):
                rate = work / seconds
                parts.append(f"about {format_duration(max(self._work - self._work_done, 0) / rate)} left")
            parts.append(f"{threads} thread{'s' * (threads > 1)}")
        return ", ".join(parts)
