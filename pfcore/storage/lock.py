"""One run at a time on a study's results."""

import errno
import fcntl
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from pfcore.cluster.progress import say
from pfcore.errors import PfcoreError
from pfcore.storage.files import writing

# A run that was killed a moment ago may still be on its way out.
_PATIENCE_SECONDS = 2.0


@contextmanager
def hold_results(folder: Path) -> Iterator[None]:
    """Lock `folder`, or say who has it. The system frees the lock when this process ends, however it ends."""
    real = Path(folder).resolve()
    path = real.parent / ".locks" / real.name  # outside the folder, which setting aside renames
    with writing(folder):
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("a+b", buffering=0)
    with file:
        _acquire(file, folder)
        with writing(folder):
            file.truncate(0)
            file.write(f"process {os.getpid()} on {socket.gethostname()}".encode())
        yield


def _acquire(file: IO[bytes], folder: Path) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            return fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):  # Lustre without `-o flock`, for one
                return say(f"{folder}: cannot be locked ({error.strerror}); do not start a second run on it")
        if time.monotonic() > deadline:
            file.seek(0)
            holder = file.read().decode(errors="replace") or "it has just started"
            raise PfcoreError(
                f"{folder}: is locked: another run is already using these results ({holder}); "
                "wait for it to end, stop it, or choose another results folder"
            )
        time.sleep(0.05)
