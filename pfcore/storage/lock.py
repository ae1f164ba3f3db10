"""Lock a study's results, so that only one run at a time can change them."""

import errno
import os
import socket
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from pfcore.errors import PfcoreError, PfcoreWarning
from pfcore.machine import mount_of
from pfcore.storage.files import writing

# A run that was killed a moment ago may still be on its way out.
_PATIENCE_SECONDS = 2.0
# With these mount options, Lustre and NFS grant a lock on each node apart, and report no error.
_NODE_LOCAL = frozenset({"localflock", "local_lock=flock", "local_lock=all", "nolock"})
_RENEW_SECONDS = 10.0
_LEASE_SECONDS = 120.0  # NFS may show a file's time a minute late


def check_platform() -> None:
    """Refuse a system that lacks the locks and signals on which a study relies."""
    if sys.platform == "win32":
        raise PfcoreError("pfcore runs studies only on Linux and macOS; on Windows, install it under WSL")


@contextmanager
def hold_results(folder: Path) -> Iterator[None]:
    """Lock `folder`, or raise an error that says who holds the lock.

    The operating system frees the lock when this process ends, however it ends.

    Where a lock does not reach other nodes, they go by a lease: the lock file names its holder, who keeps
    the file's time fresh.
    """
    path = _lock_file(folder)
    for each in (path.parent, path):
        if each.is_symlink():
            raise PfcoreError(f"{each}: is a symbolic link, where pfcore keeps a lock; remove the link")
    with writing(folder):
        path.parent.mkdir(parents=True, exist_ok=True)
        file = open(path, "a+b", buffering=0, opener=_not_through_a_link)  # noqa: SIM115
    with file, ExitStack() as stack:
        if flaw := _acquire(file, folder) or _node_local(path):
            _respect_lease(file, folder)
            warnings.warn(
                f"{folder}: {flaw}; do not start a second run on these results", PfcoreWarning, stacklevel=1
            )
            stack.enter_context(_lease(file))
        with writing(folder):
            file.truncate(0)
            file.write(f"process {os.getpid()} on {socket.gethostname()}".encode())
        yield


def _lock_file(folder: Path) -> Path:
    real = Path(folder).resolve()
    return real.parent / ".locks" / real.name  # outside the folder, which setting aside renames


def _not_through_a_link(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_NOFOLLOW, 0o666)


def _acquire(file: IO[bytes], folder: Path) -> str | None:
    """Take the lock, or return why the file system has none to give."""
    import fcntl  # Windows has none, and must get as far as `check_platform`

    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return None
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):  # Lustre without `-o flock`, for one
                return f"cannot be locked ({error.strerror})"
        if time.monotonic() > deadline:
            raise _in_use(folder, _holder(file) or "it has just started")
        time.sleep(0.05)


def _node_local(path: Path) -> str | None:
    mount = mount_of(path)
    if mount and (options := mount.options & _NODE_LOCAL):
        return f"a lock holds on this node only, since {mount.point} is mounted with {min(options)}"
    return None


def _respect_lease(file: IO[bytes], folder: Path) -> None:
    holder, age = _holder(file), time.time() - os.fstat(file.fileno()).st_mtime
    if holder and not holder.endswith(f" on {socket.gethostname()}") and age < _LEASE_SECONDS:
        raise _in_use(
            folder, f"{holder}; if that run was killed, its lock expires in {_LEASE_SECONDS - age:.0f} s"
        )


@contextmanager
def _lease(file: IO[bytes]) -> Iterator[None]:
    def renew() -> None:
        while not ended.wait(_RENEW_SECONDS):
            with suppress(OSError):
                os.utime(file.fileno())

    ended = threading.Event()
    (thread := threading.Thread(target=renew, daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
        with suppress(OSError):
            file.truncate(0)


def _holder(file: IO[bytes]) -> str:
    file.seek(0)
    return file.read().decode(errors="replace")


def _in_use(folder: Path, holder: str) -> PfcoreError:
    return PfcoreError(
        f"{folder}: is locked: another run is already using these results ({holder}); "
        "wait for it to end, stop it, or choose another results folder"
    )
