"""What runs on a worker. Every release keeps `run_task` and its first argument, to refuse one another."""

import pickle
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import pfcore
from pfcore import version
from pfcore.errors import PfcoreError

# Dask stops giving a worker tasks at 80% of its memory limit.
_USABLE_SHARE = 0.7
_memory = threading.Condition()
_reserved: list[int] = []


def release() -> str:
    """What a driver and its workers must have in common."""
    return f"{pfcore.__version__} (random streams {version.STREAM_VERSION})"


def refusal(worker: str, has: str, wanted: str) -> PfcoreError:
    return PfcoreError(
        f"worker {worker} has {has}, and this run needs pfcore version {wanted}; "
        "install the same version on every worker, or stop that worker, and run again"
    )


def run_task(wanted: str, prepared: bytes, request: dict[str, Any]) -> dict[str, Any] | PfcoreError:
    """Run a batch of replications. A user's error is returned: raised, it would fill the worker's log."""
    from distributed import get_worker

    worker = get_worker()
    if release() != wanted:
        return refusal(worker.address, f"pfcore {release()}", wanted)
    n_particles = request["n_particles"]
    try:
        with _reserve(request["bytes"], worker.memory_manager.memory_limit):
            algorithm, record = _unpickle(prepared)
            runs = algorithm.run(record, n_particles, request["replications"], request["seed"])
    except PfcoreError as error:
        return error.with_traceback(None)
    except MemoryError:
        return PfcoreError(f"worker {worker.address} ran out of memory; lower N, or give the workers more")
    return {**{name: runs.values[name] for name in algorithm.outputs}, "seconds": runs.cpu_seconds}


_unpickle = lru_cache(maxsize=2)(pickle.loads)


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
