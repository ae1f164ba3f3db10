"""A user's own cluster: it grows and shrinks with the work, and `wait` says how long to wait for it."""

from datetime import timedelta
from types import SimpleNamespace

import pytest
from distributed import Client, LocalCluster
from fixtures.bench import IN_THIS_PROCESS, SMALL

import pfcore
from pfcore.cluster.session import ClusterSession, SharedConnection
from pfcore.cluster.settings import UsersClient, place_of
from pfcore.study.tasks import PureTask

SLEEPER = """
import time

def run(observations, n_particles, rng):
    time.sleep(0.2)
    return rng.normal(size=len(observations))
"""


@pytest.fixture
def empty():
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, **IN_THIS_PROCESS) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("step", ["replications", "any other"])
def test_an_adaptive_cluster_grows_to_its_maximum_and_shrinks_afterwards(
    bench, empty, background, until, tmp_path, step
):
    (tmp_path / "sleeper.py").write_text(SLEEPER)
    cluster = empty.cluster
    cluster.adapt(minimum=0, maximum=8, interval="200ms", wait_count=2)  # the target is Dask's default
    if step == "replications":
        filters = {"sleeper": {"algorithm": f"{tmp_path / 'sleeper.py'}:run"}}
        run = background(bench.run, empty, filters=filters, particles=[8], replications=10**5)
    else:
        tasks = [PureTask(str(k), lambda _: __import__("time").sleep(0.2)) for k in range(10**4)]
        run = background(ClusterSession(SharedConnection(empty)).run, "sleep", tasks)
    until(lambda: run.done() or len(cluster.scheduler.workers) == 8, 90)
    assert not run.done(), run.exception()
    background.interrupt()
    until(lambda: not cluster.scheduler.workers and not cluster.scheduler.tasks)


def test_run_study_waits_for_a_worker_as_long_as_it_is_told(empty, tmp_path):
    with pytest.raises(pfcore.PfcoreError, match=r"no workers came .* in 1 s; .* a longer `wait`"):
        pfcore.run_study(SMALL, tmp_path, empty, wait=1)


@pytest.mark.parametrize(
    ("wait", "seconds"),
    [(None, 60), (90, 90), ("2h", 7200), (timedelta(minutes=5), 300)],
)
def test_the_ways_to_write_a_wait(client, wait, seconds):
    assert place_of(client, wait).patience == place_of(None, wait).patience == seconds


@pytest.mark.parametrize("wait", [0, -1, True, "soon", float("nan"), float("inf"), [60]])
def test_a_wait_that_is_no_duration_is_refused(tmp_path, wait):
    with pytest.raises(pfcore.PfcoreError, match="wait: must be a positive duration"):
        pfcore.run_study(SMALL, tmp_path, wait=wait)


def test_a_cluster_that_may_have_to_queue_gets_an_hour():
    assert UsersClient(SimpleNamespace(cluster=object())).patience == 3600
