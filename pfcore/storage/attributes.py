"""The attributes that all four Zarr stores carry."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from pfcore.errors import PfcoreError
from pfcore.storage.files import read_json
from pfcore.version import FORMAT_VERSION, __version__

if TYPE_CHECKING:
    from pfcore.study.study import Study


def common_attributes(study: Study) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "pfcore_version": __version__, "study": study.resolved()}


def read_attributes(path: Path) -> dict[str, Any]:
    """A store's attributes; empty if it is absent or damaged. Refuses the format of a later pfcore."""
    attributes = read_json(Path(path) / "zarr.json").get("attributes", {})
    if attributes.get("format_version", 0) > FORMAT_VERSION:
        raise PfcoreError(
            f"{path}: has format {attributes['format_version']}, written by pfcore "
            f"{attributes.get('pfcore_version')}; pfcore {__version__} reads formats up to {FORMAT_VERSION}. "
            "Upgrade pfcore."
        )
    return attributes
