"""A folder, in the form that Zarr and xarray take literally."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from zarr.storage import LocalStore


def zarr_folder(path: Path, *, read_only: bool = True) -> LocalStore:
    """Given a bare path, xarray has Zarr parse it as a URL, which ends at "#" or "?" and splits at "::"."""
    from zarr.storage import LocalStore

    # Absolute, because a lazy array may be read after the working directory has changed.
    return LocalStore(Path(path).absolute(), read_only=read_only)
