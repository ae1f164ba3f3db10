"""Make a results folder fit to hold a study, without losing what it held."""

import json
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from pfcore.pipeline.context import RunContext
from pfcore.storage.archive import archive_if_changed, next_name, numbered
from pfcore.storage.files import read_json, update_file
from pfcore.storage.layout import layout_of
from pfcore.study.study import Study


def identities(study: Study) -> dict[str, str]:
    """The identity of each part of a study, by its place in the study's folder."""
    return {
        str(PurePosixPath(part.folder).relative_to(study.folder)): layout_of(part).identity
        for part in study.substudies()
    }


def stored_identities(folder: Path) -> dict[str, str]:
    """The `identities` of the study that last ran in a folder."""
    stored = read_json(folder / "steps.json").get("identities")
    return stored if isinstance(stored, dict) else {}


def make_room(study: Study, site: RunContext) -> Iterator[str]:
    """Set aside what belongs to another study, and yield what the user should be told.

    `archive_if_changed` goes by a folder's replications. The stored identities also speak for a folder that
    has none: that of a sweep, or one in which only the summary and report were kept.
    """
    folder = site.folder(study)
    folder = folder.resolve() if folder.is_symlink() else folder
    has_replications = site.store(study, "replications").exists()
    if (has_replications and study.sweep) or (not has_replications and is_of_another(folder, study)):
        archive = folder.rename(next_name(folder, "aside"))
        yield f"{folder}: the study has changed; the old results are set aside in {archive}"
    if study.sweep and not folder.exists():
        for _, earlier in sorted(numbered(folder, "aside").items(), reverse=True):
            if identities(study).items() & stored_identities(earlier).items() and not is_of_another(
                earlier, study
            ):
                earlier.rename(folder)
                yield f"{folder}: going on from this study's earlier results, which were in {earlier}"
                break
    for part in study.substudies():
        yield from archive_if_changed(part, site.folder(part))
    folder.mkdir(parents=True, exist_ok=True)  # or a link to it would be left dangling
    for each in (study, *study.parts):
        content = json.dumps({"identities": identities(each)}, indent=1).encode()
        update_file(site.folder(each) / "steps.json", content, durable=True)


def is_of_another(folder: Path, study: Study) -> bool:
    """Whether `folder` holds the results of another model, record, seed or set of functionals."""
    stored, wanted = stored_identities(folder), identities(study)
    if stored and ("." in stored) != ("." in wanted):
        return True
    return any(stored.get(place, identity) != identity for place, identity in wanted.items())
