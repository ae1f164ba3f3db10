"""What this machine has, and how much of it this process may use."""

import atexit
import gc
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

#: The environment of a worker. Workers fill the cores, so a library's own threads would compete with them.
ONE_THREAD = {
    f"{library}_THREADS": "1"
    for library in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "BLIS_NUM", "NUMEXPR_NUM", "VECLIB_MAXIMUM")
}
_PROCESS = Path("/proc/self")


class Mount(NamedTuple):
    """A mounted file system."""

    root: Path  # the folder of the file system that is seen at `point`
    point: Path
    kind: str
    options: frozenset[str]


def machine_memory() -> int:
    """The memory of this machine, or the limit of this container, job or login session if that is less."""
    import psutil

    sizes = [psutil.virtual_memory().total]
    for group in _control_groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # the other version of cgroups, or "max"
                sizes.append(int((group / name).read_text()))
    return int(min(sizes))


def visible_cores() -> int:
    """The cores on which this process may be run."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available_cores() -> int:
    """The cores that this process can keep busy under its CPU quota."""
    counts = [visible_cores()]
    for group in _control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((group / name).read_text() for name in names).split())
                if quota > 0:
                    counts.append(math.ceil(quota / period))
    return min(counts)


def allow_many_open_files() -> None:
    """Raise the soft limit on open files, often 1024, as far as the hard limit allows."""
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (2**20, 10240):  # macOS states no hard limit, but has one
        wanted = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        if soft == resource.RLIM_INFINITY or soft >= wanted:
            return
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return


def mount_of(path: Path) -> Mount | None:
    """The file system that holds an absolute path with no links in it, where the system tells."""
    holding = [mount for mount in _mounts() if path.is_relative_to(mount.point)]
    return max(reversed(holding), key=lambda mount: len(mount.point.parts), default=None)


def _lines(name: str) -> list[str]:
    try:
        return os.fsdecode((_PROCESS / name).read_bytes()).splitlines()
    except OSError:  # not Linux
        return []


def _mounts() -> Iterator[Mount]:
    for line in _lines("mountinfo"):
        place, _, system = (part.split(" ") for part in line.partition(" - "))
        if len(place) > 4:
            root, point = (re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), p) for p in place[3:5])
            yield Mount(Path(root), Path(point), system[0], frozenset(system[-1].split(",")))


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of those above it, each of which may set a limit."""
    mounts = list(_mounts())
    for line in _lines("cgroup"):
        _, controllers, name = line.split(":", 2)
        for mount in mounts:
            if controllers:
                fits = mount.kind == "cgroup" and controller in mount.options & set(controllers.split(","))
            else:
                fits = mount.kind == "cgroup2"
            if fits:
                inner = (
                    Path(name).relative_to(mount.root) if Path(name).is_relative_to(mount.root) else Path()
                )
                yield from (mount.point / group for group in (inner, *inner.parents))


def collect_rarely() -> None:
    """Run the garbage collector less often in pfcore's own processes, where most objects stay alive."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


@contextmanager
def without_collecting() -> Iterator[None]:
    """Pause the garbage collector while graphs are built, or it takes a third of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def format_bytes(size: float) -> str:
    """A size in decimal units, to three figures."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"
