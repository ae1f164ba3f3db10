"""Ctrl-C stops a run cleanly, whenever it comes and whatever dask-jobqueue does to its handler."""

import signal
import subprocess

import pytest

from pfcore.cluster.signals import orderly_stop

IMPORT_IN_A_THREAD = """
import signal
from concurrent.futures import ThreadPoolExecutor
before = signal.getsignal(signal.SIGINT)
ThreadPoolExecutor().submit(__import__, "pfcore.cluster.batch").result()
assert signal.getsignal(signal.SIGINT) is before
"""


def test_batch_systems_load_in_any_thread_and_leave_ctrl_c_alone(processes):
    assert processes.start("-c", IMPORT_IN_A_THREAD).wait(timeout=120) == 0


def test_a_signal_during_the_cleaning_up_is_raised_after_it():
    steps = []
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), orderly_stop() as cleaning_up:
            cleaning_up()
            signal.raise_signal(signal.SIGINT)
            steps.append("cleaned up")
    finally:
        signal.signal(signal.SIGINT, before)
    assert steps == ["cleaned up"]


INTERRUPTED_AT_ONCE = """
import os, signal, time
from contextlib import ExitStack, suppress
from pfcore.cluster.signals import made_whole

signal.signal(signal.SIGINT, signal.default_int_handler)
closed = []
for _ in range(100):
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        made_whole(stack, lambda: (os.kill(os.getpid(), signal.SIGINT), time.sleep(0.005)), closed.append)
        time.sleep(10)  # until the signal has come
print(len(closed))
"""


def test_what_is_made_is_closed_however_early_the_interrupt(processes):
    process = processes.start("-c", INTERRUPTED_AT_ONCE, stdout=subprocess.PIPE, text=True)
    assert process.communicate(timeout=120)[0] == "100\n"


INTERRUPTED_START = """
import asyncio, os, signal, distributed
from pfcore.cluster.session import SharedConnection
from pfcore.cluster.settings import ClusterSettings

signal.signal(signal.SIGINT, signal.default_int_handler)
kind, made = distributed.{kind}, []
start = kind._start

async def interrupted(self, *args, **options):
    made.append(self)
    os.kill(os.getpid(), signal.SIGINT)
    await asyncio.sleep(0.3)
    return await start(self, *args, **options)

kind._start = interrupted
try:
    with SharedConnection(ClusterSettings(), cores=1) as shared:
        shared.get()
        pass
except KeyboardInterrupt:
    print(getattr(made[0].status, "name", made[0].status))
"""


@pytest.mark.parametrize("kind", ["Client", "LocalCluster"])
def test_ctrl_c_while_dask_starts_leaves_nothing_half_made(processes, kind):
    process = processes.start("-c", INTERRUPTED_START.format(kind=kind), stdout=subprocess.PIPE, text=True)
    assert process.communicate(timeout=120)[0] == "closed\n"


DROPPED_BY_THE_COLLECTOR = """
import gc, signal
from pfcore.cluster.dispatch import Dispatcher

def submit(*arguments, plain=Dispatcher.submit):
    gc.callbacks.append(lambda *_: signal.raise_signal(signal.SIGTERM))
    gc.collect()
    gc.callbacks.pop()
    plain(*arguments)

Dispatcher.submit = submit
"""


def test_a_signal_that_python_drops_still_stops_the_run(bench, processes):
    driver = processes.start("-c", DROPPED_BY_THE_COLLECTOR + bench.driver_code({"kind": "local"}))
    assert driver.wait(timeout=120) == 143
    assert "Exception ignored" in (processes.folder / "0.log").read_text()
    assert not (bench.folder / "records.zarr").exists()
