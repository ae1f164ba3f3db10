"""Receipts, from which Snakemake learns whether a job's results are still up to date.

Every rule writes a receipt, `steps/<step>.json`, beside the results. It holds a hash of the job's settings,
the checksums of the files that the job wrote, and the digests of the receipts that were its inputs. It holds
no absolute path, time stamp or host, so the results can be moved or copied.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from pfcore.storage.files import files_in, read_file, read_json, update_file
from pfcore.storage.layout import checksum_of


class Receipt(NamedTuple):
    settings: str
    #: Checksums, by the path of a file or store in the job's folder.
    wrote: dict[str, str | None]
    #: Digests, by the path of a receipt in the job's folder.
    after: dict[str, str | None]

    @property
    def digest(self) -> str:
        """What later jobs remember of this one."""
        return checksum_of(self.settings, self.wrote)


def receipt_name(step: str) -> str:
    return f"steps/{step}.json"


def read_receipt(path: Path) -> Receipt | None:
    """The receipt, or None if it is missing or damaged."""
    match read_json(path):
        case {"settings": str(settings), "wrote": dict(wrote), "after": dict(after)}:
            return Receipt(settings, wrote, after)
    return None


def write_receipt(path: Path, receipt: Receipt) -> None:
    update_file(path, json.dumps(receipt._asdict(), indent=1).encode(), durable=True)


def digest_at(path: Path) -> str | None:
    receipt = read_receipt(path)
    return receipt.digest if receipt else None


def checksums(folder: Path, products: Sequence[str]) -> dict[str, str | None]:
    """The checksum of each file or store that these glob patterns match."""
    names = [pattern for pattern in products if "*" not in pattern]  # a packed store has no such path
    found = [path for pattern in products if "*" in pattern for path in folder.glob(pattern)]
    # Snakemake keeps its time stamps in hidden files.
    names += [path.relative_to(folder).as_posix() for path in found if not path.name.startswith(".")]
    return {name: _checksum(folder / name) for name in sorted(names)}


def are_unchanged(folder: Path, wrote: Mapping[str, str | None]) -> bool:
    return all(_checksum(folder / name) == checksum for name, checksum in wrote.items())


def _checksum(path: Path) -> str | None:
    files = {"": read_file(path) or b""} if path.is_file() else dict(files_in(path))
    if "zarr.json" in files:
        # A store's `study` attribute follows every edit of the study, even if the store is not made again.
        root = read_json(path / "zarr.json")
        root.get("attributes", {}).pop("study", None)
        files["zarr.json"] = json.dumps(root, sort_keys=True).encode()
    digest = hashlib.sha256()
    for name, content in sorted(files.items()):
        digest.update(f"{name} {len(content)} ".encode() + content)
    return digest.hexdigest()[:32] if files else None
