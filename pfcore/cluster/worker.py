"""A worker of the local cluster: `python -m pfcore.cluster.worker THREADS BYTES`.

It reads the scheduler's address from its standard input, and exits when that closes. The system closes
it when the driver ends, so not even `kill -9` leaves a worker behind.
"""

import asyncio
import logging
import os
import sys
import threading
from concurrent.futures import Future


def _follow_driver(address: Future[str]) -> None:
    if line := sys.stdin.readline():
        address.set_result(line.strip())
        sys.stdin.read()
    os._exit(0)


async def _serve(address: Future[str], threads: int, memory_limit: int) -> None:
    import dask
    from distributed import Worker

    logging.disable(logging.ERROR)  # the driver reports what goes wrong
    # The profiler would take the GIL a hundred times a second, and cannot see into compiled code.
    dask.config.set({"distributed.worker.profile.enabled": False})
    async with Worker(
        address.result(),
        nthreads=threads,
        memory_limit=memory_limit,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as worker:
        await worker.finished()


def main() -> None:
    address: Future[str] = Future()
    threading.Thread(target=_follow_driver, args=(address,), daemon=True).start()
    asyncio.run(_serve(address, *map(int, sys.argv[1:])))
    os._exit(0)  # without waiting for a task's thread


if __name__ == "__main__":
    main()
