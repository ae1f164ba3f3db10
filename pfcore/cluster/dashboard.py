"""Dask's dashboard, loaded when someone first opens it.

Importing Bokeh takes about a second, and a loaded dashboard makes the scheduler record every task.
"""

from contextlib import suppress
from typing import Any

#: For a scheduler that serves HTTP on the loopback address only, and has not loaded its dashboard.
SCHEDULER_OPTIONS = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


class _Loader:
    """Stands among the scheduler's web applications, which are asked in turn for each unknown page."""

    def __init__(self, scheduler: Any) -> None:
        self._waiting = [scheduler]

    def find_handler(self, *_: Any, **__: Any) -> None:
        if self._waiting:
            scheduler = self._waiting.pop()
            with suppress(ImportError):  # no Bokeh
                from distributed.dashboard.scheduler import connect

                connect(scheduler.http_application, scheduler.http_server, scheduler)


def load_on_demand(scheduler: Any) -> None:
    """Give a dashboard to a scheduler in this process that was started without one."""
    scheduler.http_application.applications.append(_Loader(scheduler))
