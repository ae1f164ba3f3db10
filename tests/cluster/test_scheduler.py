"""`dask scheduler` and `dask worker`, started in a folder with no sight of the study."""

import socket

import pytest
from distributed import Client

from pfcore import PfcoreError
from pfcore.cluster.settings import ClusterSettings
from pfcore.storage.inventory import progress

ENDLESS = {"particles": [2000], "replications": 10**5, "records": {"simulate": 1, "steps": 200}}
MODEL = """
import pfcore
from pfcore.distributions import Normal

class Walk(pfcore.Model):
    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, t):
        return Normal(0.9 * x, 1.0)

    def observation(self, x, t):
        return Normal(x, 0.5)
"""


def at(address, wait=120):
    return ClusterSettings(kind="scheduler", address=address, wait=wait)


@pytest.fixture
def other_pfcore(tmp_path):
    """A folder whose `pfcore` hides the installed one."""

    def make(name, source):
        (tmp_path / name / "pfcore").mkdir(parents=True)
        (tmp_path / name / "pfcore" / "__init__.py").write_text(source)
        return tmp_path / name

    return make


@pytest.mark.slow
def test_a_cluster_that_someone_else_runs(bench, processes, other_pfcore, tmp_path, until, background):
    """One cluster through its life, since each of its workers has to compile the filter."""
    without = other_pfcore("without", "raise ModuleNotFoundError(\"No module named 'pfcore'\")")
    address = processes.scheduler(path=without)
    with pytest.raises(PfcoreError, match=f"no workers came to the scheduler at {address} in 1 s"):
        bench.run(at(address, wait=1))

    workers = [processes.worker(address, "--memory-limit", "1GB") for _ in range(2)]
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
    (tmp_path / "walk.py").write_text(MODEL)
    (tmp_path / "y.csv").write_text("y\n0.3\n-1.2\n0.8\n")
    own = {"model": f"{tmp_path / 'walk.py'}:Walk", "records": {"files": [str(tmp_path / "y.csv")]}}
    assert bench.run(at(address), **own) == 40
    bench.check(**own)

    with pytest.raises(PfcoreError, match=r"N = 67108864 needs about .* a worker has 1 GB.*worker tcp://"):
        bench.run(at(address), particles=[2**26], replications=1)

    study = bench.study(**ENDLESS)
    run = background(bench.run, at(address), **ENDLESS)
    done = until(lambda: run.done() or progress(study, bench.folder).done)
    late = processes.worker(address, path=other_pfcore("old", "__version__ = '0.0.1'"))
    with pytest.raises(PfcoreError, match=r"worker tcp://.* has pfcore 0\.0\.1, and this run needs"):
        run.result(timeout=120)
    late.kill()
    with Client(address, set_as_default=False) as client:
        until(lambda: len(client.nthreads()) == 2)
    assert progress(study, bench.folder).done >= done

    done = progress(study, bench.folder).done
    run = background(bench.run, at(address, wait=2), **ENDLESS)
    until(lambda: run.done() or progress(study, bench.folder).done > done)
    for worker in workers:
        worker.kill()
    with pytest.raises(PfcoreError, match="all workers have gone"):
        run.result(timeout=120)

    processes.worker(address, path=without)
    with pytest.raises(PfcoreError, match=r"worker tcp://.* has no pfcore"):
        bench.run(at(address), **ENDLESS)


def test_a_scheduler_that_dies(bench, processes, until, background):
    address = processes.scheduler()
    run = background(bench.run, at(address))
    with Client(address, set_as_default=False) as client:
        until(lambda: client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
    processes.started[0].kill()
    with pytest.raises(PfcoreError, match=f"lost the connection to the scheduler at {address}"):
        run.result(timeout=60)


@pytest.mark.parametrize("listens", [False, True], ids=["closed port", "silent server"])
def test_an_unreachable_scheduler(bench, listens):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if listens:
            ours.listen()
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(PfcoreError, match=f"cannot reach the scheduler at {address}"):
            bench.run(at(address, wait=1))


def test_something_that_is_no_client(bench):
    with pytest.raises(PfcoreError, match="client: must be a running"):
        bench.run("tcp://head:8786")
