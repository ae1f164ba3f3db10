"""Which steps of a study are finished, from which inputs, and whether their files are still whole.

The ledger lies beside the results and holds no absolute path, time stamp or host, so moving or
copying the folder invalidates nothing.
"""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pfcore.storage.files import read_json, update_file


class Ledger:
    """The file steps.json of one study's folder. A missing or damaged one holds nothing as finished."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._path = folder / "steps.json"

    @property
    def identities(self) -> dict[str, str]:
        """Whose results these are: an identity for each sub-folder, or for "." without a sweep."""
        return self._section("identities")

    @property
    def finished(self) -> dict[str, Any]:
        return self._section("finished")

    def is_up_to_date(self, step: str, fingerprint: str) -> bool:
        """Whether the step was finished from these inputs, and every file that it wrote is unchanged."""
        match self.finished.get(step):
            case {"fingerprint": stored, "files": dict(files)} if stored == fingerprint:
                return all(_checksum(self.folder / name) == checksum for name, checksum in files.items())
        return False

    def begin(self, identities: dict[str, str], steps: Iterable[str]) -> None:
        """Record that these steps are about to be done, or done again."""
        struck = set(steps)
        kept = {step: entry for step, entry in self.finished.items() if step not in struck}
        self._write(identities, kept)

    def enter(self, step: str, fingerprint: str, products: Iterable[str]) -> None:
        """Record a step as finished. `products` are glob patterns; a folder stands for all its files."""
        found = [path for pattern in products for path in self.folder.glob(pattern)]
        paths = [inner for path in found for inner in (path, *path.rglob("*")) if inner.is_file()]
        paths = [path for path in paths if not path.name.startswith(".")]  # such as Snakemake's time stamps
        files = {path.relative_to(self.folder).as_posix(): _checksum(path) for path in sorted(paths)}
        self._write(self.identities, {**self.finished, step: {"fingerprint": fingerprint, "files": files}})

    def _section(self, name: str) -> dict[str, Any]:
        section = read_json(self._path).get(name)
        return section if isinstance(section, dict) else {}

    def _write(self, identities: dict[str, str], finished: dict[str, Any]) -> None:
        text = json.dumps({"identities": identities, "finished": finished}, indent=1)
        update_file(self._path, text.encode(), durable=True)


def fingerprint_of(inputs: Any) -> str:
    """A hash of JSON values."""
    return hashlib.sha256(json.dumps(inputs).encode()).hexdigest()[:32]


def _checksum(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:32]
    except OSError:
        return None
