"""Keep a results folder consistent with its study."""

import hashlib
import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from pfcore.pipeline.context import DESIGN_FILE, RunContext, designed
from pfcore.pipeline.evidence import Evidence
from pfcore.storage.archive import archive_if_changed, drop_filters, next_name, numbered
from pfcore.storage.files import files_in, packed, read_file, read_json, remove, update_file
from pfcore.storage.layout import (
    REFUTED,
    UNUSED,
    checksum_of,
    continues,
    identities_of,
    layout_of,
    stored_layout,
)
from pfcore.study.study import Study

# Receipts, from which Snakemake learns whether a job's results are still up to date.
#
# Every rule writes a receipt, `steps/<step>.json`, beside the results. It holds a hash of the job's settings,
# the checksums of the files that the job wrote, and the digests of the receipts that were its inputs. It
# holds no absolute path, time stamp or host, so the results can be moved or copied.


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


# Make a results folder fit to hold a study, without losing what it held.

_IDENTITIES = "steps.json"


def make_room(study: Study, site: RunContext, evidence: Evidence, suspects: Collection[str]) -> Iterator[str]:
    """Set aside what does not belong to the study, and yield what the user should be told.

    `archive_if_changed` goes by a folder's replications. The stored identities also speak for a folder that
    has none: that of a sweep, or one in which only the summary and report were kept. The parts whose folders
    are among the `suspects` are also held to the evidence.
    """
    folder = _real(site.folder(study))
    store = site.store(study, "replications")
    has_replications = store.exists() or packed(store).exists()
    if (has_replications and study.sweep) or (not has_replications and is_of_another(folder, study)):
        archive = folder.rename(next_name(folder, "aside"))
        yield f"{folder}: the study has changed; the old results are set aside in {archive}"
    if study.sweep and not folder.exists():
        for _, earlier in sorted(numbered(folder, "aside").items(), reverse=True):
            if stored_identities(earlier).keys() & _identities(study) and not is_of_another(earlier, study):
                earlier.rename(folder)
                yield f"{folder}: resuming from this study's earlier results, which were in {earlier}"
                break
    for part in study.substudies():
        if part.folder in suspects:
            yield from _set_aside_if_refuted(part, site, evidence)
        yield from archive_if_changed(part, site.folder(part))
        if part.folder in suspects:
            yield from _drop_refuted_filters(designed(part, site), site.folder(part), evidence)
    folder.mkdir(parents=True, exist_ok=True)  # or a link to it would be left dangling
    for each in (study, *study.parts):
        identities = {place: names[0] for place, names in _identities(each).items()}
        content = json.dumps({"identities": identities}, indent=1).encode()
        update_file(site.folder(each) / _IDENTITIES, content, durable=True)


def stored_identities(folder: Path) -> dict[str, str]:
    """Whose results a folder holds: an identity for each sub-folder, or for "." without a sweep."""
    stored = read_json(folder / _IDENTITIES).get("identities")
    return stored if isinstance(stored, dict) else {}


def is_of_another(folder: Path, study: Study) -> bool:
    """Whether `folder` holds the results of another model, record, seed or set of functionals."""
    stored, wanted = stored_identities(folder), _identities(study)
    if stored and ("." in stored) != ("." in wanted):
        return True
    return any(place in stored and stored[place] not in names for place, names in wanted.items())


def _identities(study: Study) -> dict[str, tuple[str, str]]:
    return {
        str(PurePosixPath(part.folder).relative_to(study.folder)): identities_of(part)
        for part in study.substudies()
    }


def _real(folder: Path) -> Path:
    return folder.resolve() if folder.is_symlink() else folder


def _set_aside_if_refuted(study: Study, site: RunContext, evidence: Evidence) -> Iterator[str]:
    """The source is the same, so the folder is marked, or it would be taken back at once."""
    folder = _real(site.folder(study))
    refutation = evidence.against(designed(study, site), folder)
    if refutation and refutation.is_total:
        update_file(folder / REFUTED, b"")
        archive = folder.rename(next_name(folder, "aside"))
        yield f"{folder}: {refutation}; the old results are set aside in {archive}"
    if continues(study, stored_layout(folder)):
        return
    for _, earlier in sorted(numbered(folder, "aside").items(), reverse=True):
        refutation = evidence.against(study, earlier)
        if refutation and refutation.is_total:
            update_file(earlier / REFUTED, b"")
        elif evidence.confirms(study, earlier):  # the change has been undone
            remove(earlier / REFUTED)
            break


def _drop_refuted_filters(study: Study, folder: Path, evidence: Evidence) -> Iterator[str]:
    if refutation := evidence.against(study, folder):
        layout = layout_of(study, stored_layout(folder))
        keys = [layout.filter_keys[layout.filter_names.index(name)] for name in refutation.filters]
        copy = drop_filters(folder, keys)
        # Whatever else was made of these filters' runs is in the copy too.
        for path in (*folder.glob(f"{UNUSED}/*.tasks"), folder / DESIGN_FILE):
            if path.stem != "reference":
                remove(path)
        evidence.settle(study, folder)
        yield f"{folder}: {refutation}; the old results are kept in {copy}"
