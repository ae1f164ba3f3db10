"""Whole studies from Python."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pfcore.errors import PfcoreError

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


def run_study(
    study: str | os.PathLike[str] | Mapping[str, Any],
    results: str | os.PathLike[str] = "results",
    client: Client | None = None,
) -> xr.DataTree:
    """Run a study, or what is left of it, and return its results as `open_results` does.

    `study` is a study file, or a mapping with the same keys, whose `model` may also be a model's class
    or an instance. `client` is a Dask client, which is left open; without one, a worker is started for
    each core of this machine.
    """
    from pfcore.cluster.settings import ClusterSettings
    from pfcore.pipeline.run import Run

    if client is not None:
        from distributed import Client

        if not isinstance(client, Client):
            raise PfcoreError(
                f"client: must be a distributed.Client, not {client!r:.60}; wrap it in Client(...)"
            )
    run = Run([study], results, ClusterSettings() if client is None else client, announce=True)
    run.perform_all()
    return open_results(run.site.folder(run.studies[0]))


def open_results(path: str | os.PathLike[str], *, unfinished: bool = False) -> xr.DataTree:
    """Open a study's folder lazily, as a tree of `records`, `reference`, `replications` and `summary`.

    A sweep has its joint `summary`, and such a tree for each value, under the name of its folder.
    Every checksum is verified first. A study that is unfinished or damaged is refused unless
    `unfinished` is true; the tree then holds what can be trusted, and its attribute `unfinished` is true.
    """
    from pfcore.pipeline.results import read_tree
    from pfcore.storage.files import refuse_url

    if not isinstance(path, str | os.PathLike):
        raise PfcoreError(f"path: must name a study's results folder, such as results/my, not {path!r:.60}")
    refuse_url(path, "path")
    return read_tree(Path(path).expanduser(), unfinished)
