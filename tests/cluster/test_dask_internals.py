"""Each test fails if a release of Dask removes something that pfcore uses and Dask does not document.

Besides these, test_local.py opens the dashboard, test_watch.py sees a busy worker, and test_signals.py
imports dask-jobqueue.
"""

import ast
import asyncio
from pathlib import Path

from distributed import Security, Status, get_worker

import pfcore
from pfcore.cluster import dask_internals


def test_the_workers_of_a_scheduler(client):
    loop = dask_internals.event_loop(client)
    states = asyncio.run_coroutine_threadsafe(dask_internals.worker_states(client), loop).result(60)
    assert states == dict.fromkeys(client.nthreads(), (2, 0, "running", False))
    assert dask_internals.worker_names(client.cluster) == {"0"}
    assert client.submit(lambda: dask_internals.memory_limit(get_worker())).result() in (0, None)


def test_a_scheduler_answers_a_greeting(client):
    asyncio.run(dask_internals.greet(client.scheduler.address, Security(), 60))


def test_a_cluster_says_whether_it_closes_again_at_exit(client):
    assert client.cluster.shutdown_on_close is True


def test_a_job_changes_its_status_without_any_command():
    async def statuses():
        job = dask_internals.import_jobqueue().SLURMCluster.job_cls(
            "tcp://127.0.0.1:1", cores=1, memory="1GB"
        )
        await dask_internals.mark_started(job)
        started = job.status
        await dask_internals.mark_closed(job)
        return started, job.status

    assert asyncio.run(statuses()) == (Status.running, Status.closed)


def test_the_signal_handler_of_dask_jobqueue_is_where_pfcore_looks(processes):
    code = (
        "import signal, dask_jobqueue\n"
        "from pfcore.cluster.dask_internals import is_jobqueue_handler\n"
        "handler = signal.getsignal(signal.SIGINT)\n"
        "assert is_jobqueue_handler(handler) or handler in (signal.default_int_handler, signal.SIG_IGN)\n"
    )
    assert processes.start("-c", code).wait(timeout=120) == 0


def test_no_module_of_the_cluster_uses_a_private_name_of_another_object():
    documented = {"_replace", "_exit"}  # of a named tuple, and of `os`
    for path in (Path(pfcore.__file__).parent / "cluster").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and node.attr.startswith("_") and not node.attr.endswith("__"):
                assert ast.unparse(node.value) == "self" or node.attr in documented, f"{path}:{node.lineno}"
