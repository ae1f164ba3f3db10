"""Writing that a kill or a full disk cannot leave half done."""

import errno
import json
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from pfcore.errors import PfcoreError

PARTIAL = ".partial"


@contextmanager
def writing(place: Path) -> Iterator[None]:
    """Turn the file system's refusals into a message."""
    try:
        yield
    except OSError as error:
        remedy = "make room" if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else "mend that"
        cause = "the disk is full" if error.errno == errno.ENOSPC else error.strerror or str(error)
        raise PfcoreError(
            f"{place}: cannot write results: {cause}; {remedy} and run the same command again. "
            "Finished work is kept."
        ) from None


def refuse_url(path: object, key: str) -> None:
    """Refuse `s3://bucket/run` and its like, which would be taken for a local folder called `s3:`."""
    # A `Path` has already folded the two slashes into one.
    if re.match(r"(\w+::)*[A-Za-z][A-Za-z0-9+.-]+:/", str(path)):
        raise PfcoreError(
            f"{key}: {path} is a URL, and results are kept in a folder; name a local or mounted folder"
        )


def create(path: Path) -> BinaryIO:
    """Open a new, empty file. A link in its place is removed, and what it leads to is left alone."""
    try:
        return path.open("xb")
    except FileExistsError:
        path.unlink()
        return path.open("xb")


def remove(path: Path) -> None:
    """Remove a leftover file, folder or link, but never what a link leads to."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


def replace_file(path: Path, *parts: bytes, durable: bool = False) -> None:
    """Give `path` new content in one step. A `durable` file also survives a power cut."""
    partial = path.with_name(PARTIAL)
    try:
        with create(partial) as file:
            file.writelines(parts)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def update_file(path: Path, content: bytes, durable: bool = False) -> None:
    """Replace `path` unless it holds `content` already, so that a second run touches nothing."""
    if read_file(path) != content:
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, content, durable=durable)


def read_file(path: Path) -> bytes | None:
    """The content, or None if there is no such file. A file that is only unreadable is not missing."""
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise PfcoreError(f"{path}: cannot be read: {error.strerror}") from None


def read_json(path: Path) -> dict[str, Any]:
    """A JSON object; empty if the file is missing or damaged."""
    try:
        content = json.loads(read_file(path) or b"")
    except ValueError:
        return {}
    return content if isinstance(content, dict) else {}
