"""What runs on a worker. Every release keeps `run_task` and its first argument, to refuse one another."""

import pickle
import sysconfig
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import pfcore
from pfcore import version
from pfcore.errors import CollapsedPoolError, ModelError, PfcoreError

# Dask stops giving a worker tasks at 80% of its memory limit.
_USABLE_SHARE = 0.7
_memory = threading.Condition()
_reserved: list[int] = []
_unpickling = threading.Lock()


def release() -> str:
    """What a driver and its workers must have in common."""
    return f"{pfcore.__version__} (random streams {version.STREAM_VERSION})"


def refusal(worker: str, has: str, wanted: str) -> PfcoreError:
    return PfcoreError(
        f"worker {worker} has {has}, and this run needs pfcore version {wanted}; "
        "install the same version on every worker, or stop that worker, and run again"
    )


@dataclass
class Outcome:
    """A task's results, each with its wall time. If there is an error, it is that of the next call."""

    results: list[tuple[Any, float]]
    error: Exception | None = None


def run_task(wanted: str, calls: bytes, shared: list[bytes]) -> Outcome:
    """Make calls in turn. An error is returned: raised, it would fill the worker's log and lose the rest."""
    from distributed import get_worker

    worker, outcome = get_worker(), Outcome([])
    if release() != wanted:
        return Outcome([], refusal(worker.address, f"pfcore {release()}", wanted))
    try:
        with _unpickling:  # it imports, and threads that import at once may see modules half made
            unpickled = pickle.loads(calls)
        for function, places, arguments, size in unpickled:
            with _reserve(size, worker.memory_manager.memory_limit):
                with _unpickling:  # or each of a hundred threads would make its own copy
                    values = [_unpickle(shared[place]) for place in places]
                started = time.perf_counter()
                outcome.results.append((function(*values, *arguments), time.perf_counter() - started))
    except BaseException as error:  # a user's code may call `sys.exit`
        outcome.error = _portable(error, worker.address)
    return outcome


_unpickle = lru_cache(maxsize=6)(pickle.loads)


def _portable(error: BaseException, worker: str) -> Exception:
    """The error as one that any driver can unpickle, with the file and line if a user's code raised it."""
    if isinstance(error, PfcoreError):
        kinds = (ModelError, CollapsedPoolError, PfcoreError)
        return next(kind for kind in kinds if isinstance(error, kind))(str(error))
    if isinstance(error, MemoryError):
        return PfcoreError(f"worker {worker} ran out of memory; lower N, or give the workers more")
    cause = f"{type(error).__name__}: {error!s:.500}"
    libraries = (str(Path(pfcore.__file__).parent), sysconfig.get_path("stdlib"), "<frozen ")
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        code = frame.f_code
        file = frame.f_globals.get("__file__") or code.co_filename  # cloudpickle blanks the code's own
        if not file.startswith(libraries) and "-packages" not in file:
            return PfcoreError(f"{file}, line {line}, in {code.co_name}: {cause}")
    if isinstance(error, ImportError):
        return PfcoreError(
            f"worker {worker} lacks a library ({cause}); install on every worker pfcore {release()} and "
            "the libraries that your code imports"
        )
    return RuntimeError(f"on worker {worker}:\n{''.join(traceback.format_exception(error))}")


@contextmanager
def _reserve(size: int, limit: int | None) -> Iterator[None]:
    """Let a worker's threads take turns at tasks that fit its memory alone but not together."""
    with _memory:
        _memory.wait_for(
            lambda: not (limit and _reserved) or sum(_reserved) + size <= _USABLE_SHARE * (limit or 0)
        )
        _reserved.append(size)
    try:
        yield
    finally:
        with _memory:
            _reserved.remove(size)
            _memory.notify_all()
