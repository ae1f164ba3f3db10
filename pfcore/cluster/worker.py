"""A worker of the local cluster: `python -m pfcore.cluster.worker THREADS BYTES`.

It reads the scheduler's address and the run's keys from its standard input, and exits when that closes.
The system closes it when the driver ends, so not even `kill -9` leaves a worker behind.
"""

import asyncio
import json
import logging
import os
import sys
import threading
from concurrent.futures import Future
from contextlib import suppress
from importlib import import_module

from pfcore.machine import collect_rarely

_LIKELY_MODULES = (
    "pfcore.cluster.remote",
    "pfcore.study.datasets",
    "pfcore.cluster.replications",
    "pfcore.algorithms.particle.algorithm",
    "pfcore.engines.compiled.engine",
    "numcodecs",
    "pfcore.analysis.summary",
    "dask.array",
)


def _follow_driver(invitation: Future[dict[str, str]]) -> None:
    if line := sys.stdin.readline():
        invitation.set_result(json.loads(line))
        sys.stdin.read()
    os._exit(0)


async def _serve(invitation: Future[dict[str, str]], threads: int, memory_limit: int) -> None:
    import dask
    from distributed import Security, Worker

    logging.disable(logging.ERROR)  # the driver reports what goes wrong
    # The profiler would take the GIL a hundred times a second, and cannot see into compiled code.
    dask.config.set({"distributed.worker.profile.enabled": False})
    for name in _LIKELY_MODULES:  # the driver is loading its own libraries, so this time is free
        with suppress(ImportError):
            import_module(name)
    given = invitation.result()
    security = Security(
        require_encryption=True,
        tls_ca_file=given["ca_file"],
        tls_worker_cert=given["cert"],
        tls_worker_key=given["key"],
    )
    async with Worker(
        given["address"],
        security=security,
        protocol="tls",
        dashboard=False,
        nthreads=threads,
        memory_limit=memory_limit,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as worker:
        await worker.finished()


def main() -> None:
    collect_rarely()
    invitation: Future[dict[str, str]] = Future()
    threading.Thread(target=_follow_driver, args=(invitation,), daemon=True).start()
    asyncio.run(_serve(invitation, *map(int, sys.argv[1:])))
    os._exit(0)  # without waiting for a task's thread


if __name__ == "__main__":
    main()
