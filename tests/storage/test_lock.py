import os
import subprocess
import time

import pytest

from pfcore import PfcoreError, machine
from pfcore.errors import PfcoreWarning
from pfcore.storage.files import PARTIAL, remove, replace_file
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


@pytest.mark.parametrize("system", ["lustre mds:/fs rw,localflock", "nfs4 host:/home rw,local_lock=all"])
def test_where_a_lock_holds_on_one_node_other_nodes_go_by_a_lease(tmp_path, monkeypatch, system):
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    mounts = f"1 0 0:1 / / rw - ext4 disk rw\n2 1 0:2 / {tmp_path.resolve()}/out rw - {system}\n"
    (tmp_path / "mountinfo").write_text(mounts)
    folder, lock = tmp_path / "out" / "my", tmp_path / "out" / ".locks" / "my"
    lock.parent.mkdir(parents=True)
    lock.write_text("process 7 on another-node")
    with pytest.raises(PfcoreError, match="process 7 on another-node"), hold_results(folder):
        pass
    os.utime(lock, (time.time() - 600,) * 2)
    with pytest.warns(PfcoreWarning, match="on this node only"), hold_results(folder):
        assert f"process {os.getpid()} " in lock.read_text()
    assert not lock.read_text()


@pytest.mark.parametrize(("link", "target"), [(".locks/my", "mine/my"), (".locks", "mine")])
def test_a_link_in_place_of_the_lock_is_refused(tmp_path, link, target):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "my").write_text("thesis")
    (tmp_path / link).parent.mkdir(exist_ok=True)
    (tmp_path / link).symlink_to(tmp_path / target)
    with pytest.raises(PfcoreError, match="is a symbolic link"), hold_results(tmp_path / "my"):
        pass
    assert (tmp_path / "mine" / "my").read_text() == "thesis"


def test_nothing_is_written_or_removed_through_a_link(tmp_path):
    (mine := tmp_path / "mine" / "thesis").parent.mkdir()
    mine.write_text("thesis")
    (tmp_path / PARTIAL).symlink_to(mine)
    replace_file(tmp_path / "steps.json", b"{}")
    (link := tmp_path / ".summary.zarr.partial").symlink_to(mine.parent)
    remove(link)
    assert mine.read_text() == "thesis"
    assert (tmp_path / "steps.json").read_text() == "{}"
    assert not link.is_symlink()
