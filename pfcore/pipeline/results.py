"""Open a study's folder as a tree of datasets, leaving out anything that cannot be trusted."""

from pathlib import Path
from typing import Any

import xarray as xr

from pfcore.errors import PfcoreError
from pfcore.pipeline.folders import digest_at, read_receipt, receipt_name, stored_identities
from pfcore.storage.files import exists, read_attributes
from pfcore.storage.inventory import take_inventory
from pfcore.storage.layout import stored_layout
from pfcore.storage.stores import is_whole, open_store
from pfcore.study.sweeps import label

_STORES = ("records", "reference", "replications", "summary")


class StudyTree(xr.DataTree):
    """A DataTree that a notebook shows as the study's answer, with the usual view folded below it."""

    #: Set on the tree that was read, and not on its nodes, copies or selections.
    __slots__ = ("_folder",)
    _folder: Path

    def _repr_html_(self) -> str:
        from pfcore.report.console import notebook_view

        tree, summary = super()._repr_html_(), self.children.get("summary")
        folder = getattr(self, "_folder", None)
        if folder is None or summary is None:
            return tree
        view = notebook_view(summary.to_dataset(), folder)
        return f"{view}<details><summary>The datasets</summary>{tree}</details>"


def read_tree(folder: Path, unfinished: bool) -> xr.DataTree:
    """What `open_results` returns."""
    if not _holds_a_study(folder):
        raise PfcoreError(f"{folder}: {_why_no_study(folder)}")
    parts = _sweep_folders(folder)
    wanted = {"summary": folder / "summary.zarr"} if parts else {}
    for part in parts or [""]:
        wanted |= {f"{part}/{name}".lstrip("/"): folder / part / f"{name}.zarr" for name in _STORES}

    lacking = [node for node, store in wanted.items() if not is_whole(store) or _is_outdated(store, parts)]
    if lacking and not unfinished:
        raise PfcoreError(
            f"{folder}: the study is unfinished, or its {lacking[0]}.zarr is damaged; "
            "run it again to finish it, or pass unfinished=True to open what there is"
        )
    datasets = {
        node: open_store(store.absolute())
        for node, store in wanted.items()
        if node not in lacking or (store.stem == "replications" and _marks_its_gaps(store))
    }
    attrs = {"unfinished": bool(lacking), "incomplete": lacking}
    tree = StudyTree.from_dict({"/": xr.Dataset(attrs=attrs), **datasets}, name=folder.resolve().name or None)
    tree._folder = folder
    return tree


def _holds_a_study(folder: Path) -> bool:
    return bool(stored_identities(folder)) or any(any(folder.glob(f"{name}.zarr*")) for name in _STORES)


def _why_no_study(folder: Path) -> str:
    if not folder.is_dir():
        return "no such folder; a study's results are in <results>/<name>"
    if folder.suffix == ".zarr":
        return f"is one store; open the study's folder, {folder.parent}, or use xarray.open_zarr"
    if inside := [str(path) for path in sorted(folder.glob("*/")) if _holds_a_study(path)]:
        return f"holds studies; open one of them: {', '.join(inside[:8])}"
    return "holds no results; a study's results are in <results>/<name>"


def _sweep_folders(folder: Path) -> list[str]:
    if places := stored_identities(folder):
        return [place for place in places if place != "."]
    return _labels(read_attributes(folder / "summary.zarr").get("study", {}))


def _labels(study: dict[str, Any]) -> list[str]:
    sweep = {"at": study["points"]["values"]} if "points" in study else study.get("sweep") or {}
    return [label(key, value) for key, values in sweep.items() for value in values]


def _is_outdated(store: Path, parts: list[str]) -> bool:
    """Whether a summary is left over from before an edit. The other stores say themselves what they hold."""
    if store.stem != "summary":
        return False
    folder, study = store.parent, read_attributes(store)["study"]
    is_joint = bool(_labels(study))
    receipt = read_receipt(folder / receipt_name("joint_summary" if is_joint else "summary"))
    # Stores that were copied without their receipts still count.
    for name, digest in receipt.after.items() if receipt else ():
        if digest_at(folder / name) not in (digest, None):
            return True
    if is_joint:
        summaries = [folder / part / "summary.zarr" for part in parts]
        return _labels(study) != parts or any(
            not read_attributes(each) or _is_outdated(each, []) for each in summaries
        )
    return any(read_attributes(folder / f"{name}.zarr").get("study", study) != study for name in _STORES)


def _marks_its_gaps(store: Path) -> bool:
    """Whether every replication that is not there has the status 0, pending."""
    layout = stored_layout(store.parent)
    if layout is None or not read_attributes(store):
        return False
    damaged = take_inventory(store.parent, layout, layout).damaged
    places = (layout.place(layout.chunks(cell, block)[-1]) for cell, block in damaged)
    return not any(exists(store / str(status)) for status in places)
