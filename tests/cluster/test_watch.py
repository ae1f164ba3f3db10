"""When to wait for the workers, and when to give up."""

import pytest
from distributed import Event, Status

from pfcore import PfcoreError
from pfcore.cluster.dask_internals import WorkerState
from pfcore.cluster.watch import Connection, Watch


def test_a_worker_that_is_paused_for_memory_is_waited_for_while_it_computes(client, until):
    (worker,) = client.cluster.workers.values()
    watch = Watch(Connection(client, 1, 60.0, ""), [])

    def threads_when(executing):
        def seen():
            (state,) = client.sync(watch.look).values()
            return state.status == "paused" and state.is_busy == bool(executing)

        until(seen)
        return watch.threads

    release = Event(client=client)
    task = client.submit(lambda event: event.wait(), release)
    until(lambda: worker.state.executing)
    client.loop.add_callback(setattr, worker, "status", Status.paused)
    try:
        assert threads_when(executing=1) == 2
        release.set()
        task.result()
        assert threads_when(executing=0) == 0
    finally:
        release.set()
        client.loop.add_callback(setattr, worker, "status", Status.running)


def test_workers_that_retire_before_any_task_ends_are_not_replaced_for_ever(client):
    watch = Watch(Connection(client, 1, 60.0, ""), [])

    def generation(number, executing=1):
        state = WorkerState(1, None, "running", bool(executing))
        watch._check_progress({f"worker {number}.{k}": state for k in range(2)})

    for number in range(20):  # idle workers come and go
        generation(number, executing=0)
    for number in range(20, 40):  # and so do those that deliver
        generation(number)
        watch.note_result()
    for number in range(40, 45):
        generation(number)
    with pytest.raises(PfcoreError, match=r"10 workers in a row have ended.*raise `lifetime`"):
        generation(45)
