"""The cluster of one run, as its steps use it."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

from pfcore.cluster.calls import Call, InProcess, Shared, TaskRunner
from pfcore.cluster.clusters import SharedConnection
from pfcore.cluster.progress import ProgressBar, say
from pfcore.cluster.tasks import POLL_SECONDS, task_seconds
from pfcore.study.tasks import PureTask, run_here

if TYPE_CHECKING:
    from pfcore.study.study import Study

_MOST_CALLS = 256


class ClusterSession:
    """It starts the cluster at first use. Work that is `brief` is done here unless the cluster is up.

    `needed_later` names modules that the driver imports while it has only to wait.
    """

    def __init__(self, connection: SharedConnection, needed_later: Iterable[str] = ()) -> None:
        self.connection = connection
        self._needed_later = deque(needed_later)
        self._is_up = False

    def close(self) -> None:
        self._is_up = False
        self.connection.close()

    @contextmanager
    def runner(self, studies: Sequence[Study] = (), brief: bool = False) -> Iterator[TaskRunner]:
        if brief and not self._is_up:
            yield InProcess()
            return
        self.connection.prepare()
        from pfcore.cluster.dispatch import Dispatcher  # it imports Dask, which an idle run should not

        connection = self.connection.get()
        if not self._is_up:
            with suppress(KeyError):  # a scheduler without one
                say(f"Dask dashboard: {connection.client.dashboard_link}")
            self._is_up = True
        with Dispatcher(connection, studies) as dispatcher:
            yield dispatcher

    def run(self, name: str, tasks: Sequence[PureTask], brief: bool = False) -> Iterator[Any]:
        """The results of tasks, in the tasks' order. `name` labels them in the progress and the dashboard."""
        results = {index: result for index, result, _ in self.as_completed(name, tasks, brief)}
        return (results.pop(index) for index in range(len(tasks)))

    def run_together(self, name: str, tasks: Sequence[PureTask]) -> Iterator[Any]:
        """As `run`, for tasks that repay no cluster: the driver does them, helped by any spare cores."""
        if not self.connection.has_spare_cores():
            return run_here(tasks)
        waiting, results = deque(range(len(tasks))), dict[int, Any]()
        with self.runner() as runner:
            while waiting or len(runner):
                while len(waiting) > 1 and len(runner) < runner.threads():
                    index = waiting.popleft()
                    runner.submit(name, [_as_call(tasks[index], index)])
                if waiting:
                    index = waiting.popleft()
                    (results[index],) = run_here([tasks[index]])
                results |= {each.tag: each.result for each in runner.finished(0 if waiting else POLL_SECONDS)}
        return (results.pop(index) for index in range(len(tasks)))

    def as_completed(
        self, name: str, tasks: Sequence[PureTask], brief: bool = False
    ) -> Iterator[tuple[int, Any, float]]:
        """Each task's index, result and wall time. A task is read only when its turn has come.

        Quick ones travel together, so that Dask's few milliseconds for each do not add up.
        """
        if not tasks:
            return
        waiting, each = deque(range(len(tasks))), None
        with self.runner(brief=brief) as runner, ProgressBar(0, len(tasks), len(tasks), name, True) as bar:
            while waiting or len(runner):
                while waiting and runner.has_room():
                    count = task_seconds(len(waiting) * each, runner.threads()) / each if each else 1
                    taken = [
                        waiting.popleft() for _ in range(int(min(max(count, 1), len(waiting), _MOST_CALLS)))
                    ]
                    runner.submit(name, [_as_call(tasks[index], index) for index in taken])
                if imports := self._is_up and bool(self._needed_later):
                    import_module(self._needed_later.popleft())
                for index, result, seconds in runner.finished(0 if imports else POLL_SECONDS):
                    each = (seconds + 3 * (each or seconds)) / 4
                    bar.advance(1, 1)
                    yield index, result, seconds
                bar.show(runner.live_threads)


def _as_call(task: PureTask, index: int) -> Call:
    shared = task.shared
    return Call(task.function, (Shared(id(shared), lambda: shared),), task.arguments, task.label, index)
