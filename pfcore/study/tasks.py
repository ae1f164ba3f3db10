"""Work that can run anywhere: the steps of a study describe it, and a cluster or this process does it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from pfcore.errors import PfcoreError


class PureTask(NamedTuple):
    """The call `function(shared, *arguments)`, whose result depends on nothing else."""

    #: Names the result among those of its step, so that it can be kept on disk and found again.
    key: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    #: What many tasks have in common, such as a model. It is pickled once, and unpickled once by a worker.
    shared: Any = None
    #: Put before the message of an error, as in "record 3".
    label: str = ""
    #: The number of the record on whose values the result depends, if any.
    record: int | None = None


RunTasks = Callable[[Sequence[PureTask]], Iterator[Any]]
"""A function that runs tasks and yields their results in the order of the tasks."""


def labelled_error(label: str, error: PfcoreError) -> PfcoreError:
    if label:
        error.args = (f"{label}: {error}",)
    return error


def run_here(tasks: Sequence[PureTask]) -> Iterator[Any]:
    """Run tasks one after another in this process."""
    for task in tasks:
        try:
            result = task.function(task.shared, *task.arguments)
        except PfcoreError as error:
            raise labelled_error(task.label, error) from None
        yield result
