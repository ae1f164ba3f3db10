"""dask-jobqueue takes Ctrl-C over as it is imported, and makes it exit with status 0."""

import signal

import pytest

from pfcore.execution.signals import orderly_stop

IMPORT_IN_A_THREAD = """
import signal
from concurrent.futures import ThreadPoolExecutor
before = signal.getsignal(signal.SIGINT)
ThreadPoolExecutor().submit(__import__, "pfcore.execution.batch").result()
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
