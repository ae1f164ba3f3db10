"""Make a results folder fit to hold a study, without losing what it held."""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from pfcore.pipeline.context import RunContext
from pfcore.pipeline.ledger import Ledger
from pfcore.storage.archive import archive_if_changed, next_name, numbered
from pfcore.storage.layout import layout_of
from pfcore.study.study import Study


def identities(study: Study) -> dict[str, str]:
    """The identity of each part of a study, by its place in the study's folder."""
    return {
        str(PurePosixPath(part.folder).relative_to(study.folder)): layout_of(part).identity
        for part in study.substudies()
    }


def make_room(study: Study, site: RunContext) -> Iterator[str]:
    """Set aside what belongs to another study, and yield what the user should be told.

    `archive_if_changed` goes by a folder's replications. The ledger also speaks for a folder that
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
            if identities(study).items() & Ledger(earlier).identities.items() and not is_of_another(
                earlier, study
            ):
                earlier.rename(folder)
                yield f"{folder}: going on from this study's earlier results, which were in {earlier}"
                break
    for part in study.substudies():
        yield from archive_if_changed(part, site.folder(part))
    folder.mkdir(parents=True, exist_ok=True)  # or a link to it would be left dangling


def is_of_another(folder: Path, study: Study) -> bool:
    """Whether the ledger in `folder` is that of another model, record, seed or set of functionals."""
    stored, wanted = Ledger(folder).identities, identities(study)
    if stored and ("." in stored) != ("." in wanted):
        return True
    return any(stored.get(place, identity) != identity for place, identity in wanted.items())
