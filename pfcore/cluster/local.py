"""The local cluster: a scheduler in the driver, and workers in processes of their own, with TLS on loopback.

Dask's own worker processes would import the user's main script again, and start only after the
scheduler. These start beside it, which takes a second or two off every run.
"""

from __future__ import annotations

import json
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from pfcore import version
from pfcore.cluster.dask_internals import SCHEDULER_OPTIONS, load_dashboard_on_demand
from pfcore.cluster.settings import ClusterSettings, LocalOptions
from pfcore.cluster.signals import made_whole
from pfcore.machine import ONE_THREAD, available_cores, machine_memory
from pfcore.study.plan import WORKER_BASE_BYTES

if TYPE_CHECKING:
    from distributed import LocalCluster

# Threads share one compilation and the filter frees the GIL, but each task needs it for a moment.
_THREADS_PER_PROCESS = 8


def worker_threads(
    settings: ClusterSettings, cores: int | None, task_bytes: int = 0, holds_gil: bool = False
) -> list[int]:
    """The threads of each worker process.

    Work that holds the GIL gets a process for each core, and other work gets few processes with many threads.
    The number of processes is limited so that each has the memory for the largest task.
    """
    options = LocalOptions.checked(settings.options)
    cores = cores or available_cores()
    if options.threads_per_worker:
        return [options.threads_per_worker] * (
            options.n_workers or max(cores // options.threads_per_worker, 1)
        )
    fitting = max(machine_memory() // (task_bytes + WORKER_BASE_BYTES), 1)
    wanted = cores if holds_gil else -(-cores // _THREADS_PER_PROCESS)
    processes = options.n_workers or min(wanted, fitting)
    return [max((cores + index) // processes, 1) for index in range(processes)]


def _worker_environment() -> dict[str, str]:
    environment = {**os.environ, **ONE_THREAD}
    # The driver may have found pfcore in a checkout that is not the installed one.
    if (home := Path(version.__file__).parents[1]).name not in ("site-packages", "dist-packages"):
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, (str(home), os.environ.get("PYTHONPATH"))))
    return environment


class _WorkerProcess:
    """A worker that is started again whenever it is killed."""

    def __init__(self, threads: int, memory_limit: int) -> None:
        # With -P, a `random.py` in the user's folder cannot replace the standard library's.
        self._command = [
            sys.executable,
            "-P",
            "-m",
            "pfcore.cluster.worker",
            str(threads),
            str(memory_limit),
        ]
        self._lock = threading.Lock()
        self._stopped = False
        self._process = self._spawn()

    def _spawn(self) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            self._command,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            bufsize=0,
            env=_worker_environment(),
            start_new_session=True,  # Ctrl-C is for the driver alone
        )

    def join(self, invitation: str) -> None:
        threading.Thread(target=self._keep_alive, args=(invitation,), daemon=True).start()

    def _keep_alive(self, invitation: str) -> None:
        while True:
            assert self._process.stdin
            with self._process.stdin as pipe:
                with suppress(BrokenPipeError):
                    pipe.write(f"{invitation}\n".encode())
                failed_by_itself = self._process.wait() > 0  # it has said why, and would do so again
            with self._lock:
                if self._stopped or failed_by_itself:
                    return
                self._process = self._spawn()

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            self._process.kill()  # it holds nothing, and a running filter cannot be asked to stop
        self._process.wait()
        assert self._process.stdin
        self._process.stdin.close()


@contextmanager
def local_workers(settings: ClusterSettings, threads: list[int]) -> Iterator[Callable[[], LocalCluster]]:
    """Start the worker processes, and yield a function that starts a scheduler for them to join."""
    memory_limit = settings.worker_bytes or machine_memory() // len(threads)
    with ExitStack() as scheduler_stack, ExitStack() as worker_stack:
        workers = []
        for count in threads:
            workers.append(_WorkerProcess(count, memory_limit))
            worker_stack.callback(workers[-1].stop)

        def start() -> LocalCluster:
            cluster = made_whole(scheduler_stack, _scheduler, lambda cluster: cluster.close())
            # Through a pipe, since any user can read a command line.
            keys = cluster.security.get_tls_config_for_role("worker")
            for worker in workers:
                worker.join(json.dumps({"address": cluster.scheduler_address, **keys}))
            return cluster

        yield start


def _scheduler() -> LocalCluster:
    from distributed import LocalCluster

    cluster = LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        security=True,  # without the run's keys, other users of this machine could run code as its owner
        scheduler_kwargs=SCHEDULER_OPTIONS,
        silence_logs=logging.CRITICAL,
    )
    load_dashboard_on_demand(cluster)
    return cluster
