"""Limits are read from the process's own cgroup and from those above it."""

import pytest

from pfcore import machine

VERSION_2 = (
    "0::/user/session\n",
    "1 0 0:1 / {root} rw - cgroup2 cgroup2 rw\n",
    {
        "user/cpu.max": "250000 100000",
        "user/memory.max": "300000000",
        "user/session/cpu.max": "max 100000",
        "user/session/memory.max": "max",
        "other/memory.max": "1",
    },
)
# As in a container, whose own group is the root of what is mounted.
VERSION_1 = (
    "4:memory:/pod/job\n2:cpu,cpuacct:/pod\n",
    "1 0 0:1 /pod {root}/m rw - cgroup cgroup rw,memory\n"
    "2 0 0:2 /pod {root}/c rw - cgroup x rw,cpu,cpuacct\n",
    {
        "m/memory.limit_in_bytes": str(2**63),
        "m/job/memory.limit_in_bytes": "300000000",
        "c/cpu.cfs_quota_us": "300000",
        "c/cpu.cfs_period_us": "100000",
    },
)


@pytest.mark.parametrize(("groups", "mounts", "files"), [VERSION_1, VERSION_2], ids=["v1", "v2"])
def test_quotas_limit_the_cores_and_the_memory(tmp_path, monkeypatch, groups, mounts, files):
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(machine, "visible_cores", lambda: 64)
    assert machine.available_cores() == 64
    assert machine.machine_memory() > 300_000_000

    (tmp_path / "cgroup").write_text(groups)
    (tmp_path / "mountinfo").write_text(mounts.format(root=rf"{tmp_path}/the\040groups"))
    for name, text in files.items():
        (tmp_path / "the groups" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "the groups" / name).write_text(f"{text}\n")
    assert machine.available_cores() == 3
    assert machine.machine_memory() == 300_000_000
