"""What a task is made of, and the two things that can run one: a cluster, and this process."""

import time
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from pfcore.errors import PfcoreError
from pfcore.study.tasks import labelled_error


class Shared(NamedTuple):
    """An argument that many calls have in common. It is made and pickled once for each `key`."""

    key: Hashable
    make: Callable[[], Any]


class Call(NamedTuple):
    """`function(*shared, *arguments)`. A task is several calls, so that it is long enough to be worth one."""

    function: Callable[..., Any]
    shared: tuple[Shared, ...]
    arguments: tuple[Any, ...]
    label: str  # put before the message of an error
    tag: Any  # comes back with the result
    bytes: int = 0  # of a worker's memory


class Finished(NamedTuple):
    tag: Any
    result: Any
    seconds: float  # by the clock


class TaskRunner(Protocol):
    @property
    def live_threads(self) -> int:
        """The worker threads that are there now."""

    def __len__(self) -> int:
        """The tasks whose results have not been taken."""

    def threads(self) -> int:
        """The worker threads that are there or may come."""

    def has_room(self) -> bool: ...

    def submit(self, name: str, calls: Sequence[Call], urgent: bool = False) -> None: ...

    def finished(self, timeout: float) -> Iterator[Finished]:
        """The results that are in, after waiting at most `timeout` for one. Failures are raised last."""


class InProcess:
    """For work that would be over before a cluster had started."""

    live_threads = 1

    def __init__(self) -> None:
        self._waiting: deque[Sequence[Call]] = deque()

    def __len__(self) -> int:
        return len(self._waiting)

    def threads(self) -> int:
        return 1

    def has_room(self) -> bool:
        return not self._waiting

    def submit(self, name: str, calls: Sequence[Call], urgent: bool = False) -> None:
        self._waiting.append(calls)

    def finished(self, timeout: float) -> Iterator[Finished]:
        for call in self._waiting.popleft():
            started = time.perf_counter()
            try:
                result = call.function(*(each.make() for each in call.shared), *call.arguments)
            except PfcoreError as error:
                raise labelled_error(call.label, error) from None
            yield Finished(call.tag, result, time.perf_counter() - started)
