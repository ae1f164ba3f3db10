"""The local cluster: a scheduler in the driver, and workers in processes of their own, on loopback only.

Dask's own worker processes would import the user's main script again, and start only after the
scheduler. These start beside it, which takes a second or two off every run.
"""

from __future__ import annotations

import logging
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import pfcore
from pfcore.cluster.settings import ClusterSettings, LocalOptions
from pfcore.cluster.signals import made_whole
from pfcore.machine import machine_memory
from pfcore.study.plan import WORKER_BASE_BYTES

if TYPE_CHECKING:
    from distributed import LocalCluster

# Threads share one compilation and the filter frees the GIL, but each task needs it for a moment.
_THREADS_PER_PROCESS = 8


def available_cores() -> int:
    from dask.system import cpu_count  # it knows of affinity and of containers' quotas

    return cpu_count()


def worker_threads(settings: ClusterSettings, cores: int | None, task_bytes: int = 0) -> list[int]:
    """The threads of each worker process: few processes, and no more than can each hold the largest task."""
    options = LocalOptions.checked(settings.options)
    cores = cores or available_cores()
    if options.threads_per_worker:
        return [options.threads_per_worker] * (
            options.n_workers or max(cores // options.threads_per_worker, 1)
        )
    fitting = max(machine_memory() // (task_bytes + WORKER_BASE_BYTES), 1)
    processes = options.n_workers or min(-(-cores // _THREADS_PER_PROCESS), fitting)
    return [max((cores + index) // processes, 1) for index in range(processes)]


def _worker_environment() -> dict[str, str]:
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    environment = {**os.environ, **threads}
    # The driver may have found pfcore in a checkout that is not the installed one.
    if (home := Path(pfcore.__file__).parents[1]).name not in ("site-packages", "dist-packages"):
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, (str(home), os.environ.get("PYTHONPATH"))))
    return environment


class _WorkerProcess:
    """A worker that is started again whenever it is killed."""

    def __init__(self, threads: int, memory_limit: int) -> None:
        # -P: a `random.py` in the user's folder must not stand in for the library's.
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

    def join(self, address: str) -> None:
        threading.Thread(target=self._keep_alive, args=(address,), daemon=True).start()

    def _keep_alive(self, address: str) -> None:
        while True:
            assert self._process.stdin
            with self._process.stdin as pipe:
                with suppress(BrokenPipeError):
                    pipe.write(f"{address}\n".encode())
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


@contextmanager
def local_cluster(settings: ClusterSettings, threads: list[int]) -> Iterator[LocalCluster]:
    memory_limit = settings.worker_bytes or machine_memory() // len(threads)
    with ExitStack() as scheduler_stack, ExitStack() as worker_stack:
        workers = []
        for count in threads:
            workers.append(_WorkerProcess(count, memory_limit))
            worker_stack.callback(workers[-1].stop)

        from distributed import LocalCluster

        cluster = made_whole(
            scheduler_stack,
            lambda: LocalCluster(
                n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=logging.CRITICAL
            ),
            LocalCluster.close,
        )
        for worker in workers:
            worker.join(cluster.scheduler_address)
        yield cluster
