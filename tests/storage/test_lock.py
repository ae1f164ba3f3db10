import subprocess

import pytest

from pfcore import PfcoreError
from pfcore.storage.lock import hold_results

HOLDER = """
import sys
from pfcore.storage.lock import hold_results
with hold_results(sys.argv[1]):
    print("held", flush=True)
    sys.stdin.read()
"""


def test_a_second_run_is_told_and_a_killed_one_blocks_nobody(tmp_path, processes):
    folder = tmp_path / "out" / "my"
    holder = processes.start("-c", HOLDER, str(folder), stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert holder.stdout.readline() == b"held\n"
    (tmp_path / "link").symlink_to(tmp_path / "out")
    with (
        pytest.raises(PfcoreError, match=rf"another run is already using.*process {holder.pid} "),
        hold_results(tmp_path / "link" / "my"),
    ):
        pass
    with hold_results(tmp_path / "out" / "another study"):
        pass
    holder.kill()
    holder.wait()
    with hold_results(folder):
        pass
