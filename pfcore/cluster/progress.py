"""Progress on standard error: a bar on a terminal, plain lines anywhere else."""

import sys
import time
from contextlib import suppress
from typing import Any, Self

_FIRST_GAP_SECONDS = 5.0
_LONGEST_GAP_SECONDS = 120.0


def say(line: str) -> None:
    with suppress(OSError):  # a closed pipe or a full log is no reason to stop computing
        print(line, file=sys.stderr, flush=True)


def format_duration(seconds: float) -> str:
    minutes, whole = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return (
        f"{hours} h {minutes:02} min" if hours else f"{minutes} min {whole:02} s" if minutes else f"{whole} s"
    )


class ProgressBar:
    """Counts replications, but measures the way to go in `work`, since a large N costs more."""

    def __init__(self, done: int, total: int, work: float) -> None:
        self._done, self._total, self._work = done, total, work
        self._work_done = 0.0
        self._first: tuple[float, float] | None = None  # when the first result came, and its work
        self._started = self._last_line = time.monotonic()
        self._bar: Any = None

    def __enter__(self) -> Self:
        if sys.stderr.isatty():
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn

            columns = (BarColumn(bar_width=12), TextColumn("{task.description}", markup=False))
            self._bar = Progress(*columns, console=Console(stderr=True), refresh_per_second=4)
            self._task = self._bar.add_task(self._line(self._started, 0), total=self._work)
            self._bar.start()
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
        gap = min(max(_FIRST_GAP_SECONDS, (now - self._started) / 10), _LONGEST_GAP_SECONDS)
        if self._bar:
            self._bar.update(self._task, completed=self._work_done, description=self._line(now, threads))
        elif now - self._last_line >= gap or self._done == self._total:
            say(self._line(now, threads))
            self._last_line = now

    def _line(self, now: float, threads: int) -> str:
        """Beside a bar it must fit 80 columns, so it leaves out what the bar shows."""
        parts = [f"{'' if self._bar else 'replications: '}{self._done:,} of {self._total:,}"]
        if self._done == self._total:
            parts.append(f"done in {format_duration(now - self._started)}")
        elif not threads:
            parts.append(f"waiting for workers ({format_duration(now - self._started)} into the run)")
        else:
            if not self._bar:
                parts.append(f"{self._work_done / self._work:.0%} of this run's work")
            if self._first and self._work_done > self._first[1] and now > self._first[0]:
                rate = (self._work_done - self._first[1]) / (now - self._first[0])
                parts.append(f"about {format_duration(max(self._work - self._work_done, 0) / rate)} left")
            parts.append(f"{threads} thread{'s' * (threads > 1)}")
        return ", ".join(parts)
