"""Cache machine code on disk. If anything goes wrong with the cache, the code is simply compiled again.

Code from here is run, so it is read only from a folder and a file that no other user can write.
"""

import hashlib
import os
import secrets
import stat
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from re import fullmatch

MAX_BYTES = 256 * 2**20
_DISABLED = ("", "0", "off", "none")
_ENTRY, _UNFINISHED = r"[0-9a-f]{64}\.o", r"[0-9a-f]{64}\.o\.[0-9a-f]{16}"
_SHARDS = 16
"""Sub-folders, by a key's first digit. Each is bounded on its own, so a write lists few files."""
_SECONDS_TO_WRITE, _CHECKSUM_BYTES = 3600, 32


def cache_folders() -> list[Path]:
    """List the folders in which code may be cached, in order of preference."""
    chosen = os.environ.get("PFCORE_CACHE_DIR")
    if chosen is not None:
        return [] if chosen.strip().lower() in _DISABLED else [Path(os.path.expanduser(chosen))]  # noqa: PTH111
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    temporary = Path(os.environ.get("TMPDIR") or "/tmp")
    folders = home / "pfcore", temporary / f"pfcore-cache-{os.geteuid()}"
    return [folder for folder in folders if folder.is_absolute()]


def read(key: str) -> bytes | None:
    """What was written under this key, a SHA-256 in hexadecimal, if it is there and whole."""
    for root in cache_folders():
        with suppress(OSError), _shard(root, key, create=False) as folder:
            # O_NONBLOCK: opening a named pipe would wait for ever.
            descriptor = os.open(f"{key}.o", os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder)
            with os.fdopen(descriptor, "rb") as file:
                status = os.fstat(descriptor)
                if not (_is_private(status) and stat.S_ISREG(status.st_mode)):
                    continue
                checksum, code = file.read(_CHECKSUM_BYTES), file.read(min(status.st_size, MAX_BYTES))
                if checksum == _checksum(key, code):
                    with suppress(OSError):
                        os.utime(descriptor)
                    return code
    return None


def write(key: str, code: bytes) -> None:
    """Readers see all of the file or none of it, so processes need no lock."""
    for root in cache_folders():
        with suppress(OSError), _shard(root, key, create=True) as folder:
            unfinished = f"{key}.o.{secrets.token_hex(8)}"
            descriptor = os.open(unfinished, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=folder)
            try:
                with os.fdopen(descriptor, "wb") as file:
                    file.write(_checksum(key, code) + code)
                os.replace(unfinished, f"{key}.o", src_dir_fd=folder, dst_dir_fd=folder)
            finally:
                with suppress(FileNotFoundError):
                    os.unlink(unfinished, dir_fd=folder)
            _evict(folder)
            return


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@contextmanager
def _shard(root: Path, key: str, create: bool) -> Iterator[int]:
    """The key's folder, held open so that the folder that was checked is the one that is used."""
    path = root / f"code-{key[0]}"
    for folder in (root, path):
        if create:
            folder.mkdir(0o700, parents=True, exist_ok=True)
        _require_private(folder.stat(), folder)
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        _require_private(os.fstat(descriptor), path)
        yield descriptor
    finally:
        os.close(descriptor)


_warned: set[Path] = set()


def _require_private(status: os.stat_result, folder: Path) -> None:
    if _is_private(status):
        return
    if "PFCORE_CACHE_DIR" in os.environ and folder not in _warned:
        _warned.add(folder)
        warnings.warn(
            f"PFCORE_CACHE_DIR: compiled code is not kept in {folder}, because another user can write there; "
            "name a folder that you own, with mode 700",
            stacklevel=1,
        )
    raise PermissionError(folder)


def _evict(folder: int) -> None:
    """Delete the entries that were used longest ago, and what killed processes left. Nothing else."""
    entries = []
    for name in os.listdir(folder):
        with suppress(OSError):
            status = os.stat(name, dir_fd=folder, follow_symlinks=False)
            if fullmatch(_ENTRY, name):
                entries.append((status.st_mtime_ns, status.st_size, name))
            elif fullmatch(_UNFINISHED, name) and status.st_mtime < time.time() - _SECONDS_TO_WRITE:
                os.unlink(name, dir_fd=folder)
    kept = 0
    for _, size, name in sorted(entries, reverse=True):
        kept += size
        if kept > MAX_BYTES // _SHARDS:
            with suppress(OSError):
                os.unlink(name, dir_fd=folder)
