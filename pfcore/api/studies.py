"""Run whole studies from Python, and open their results."""

from __future__ import annotations

import os
from collections.abc import Mapping
from datetime import timedelta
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
    *,
    wait: float | str | timedelta | None = None,
) -> xr.DataTree:
    """Run a study, or what is left of it, and return its results.

    Progress shows on a terminal and in a notebook. After an interrupt, the same call goes on.

    Parameters
    ----------
    study : path or mapping
        A study file, or a mapping with the same keys. There, ``model`` may also be a model's class or an
        instance, and a filter's ``algorithm`` may be a function.
    results : path, default "results"
        The folder in which the study gets a folder of its own name.
    client : distributed.Client, optional
        Where the tasks run. It is left open. Without one, workers are started for this machine's cores.
        An adaptive cluster grows with the work, and shrinks when it ends.
    wait : float, str or timedelta, optional
        How long to go without any worker before giving up: seconds, or text such as ``"30m"`` or ``"2h"``.
        The default is an hour for the client of a cluster object that may have to queue, such as a
        ``SLURMCluster`` or a ``KubeCluster``, and a minute otherwise.

    Returns
    -------
    xarray.DataTree
        The results, as `open_results` gives them.

    Examples
    --------
    >>> import pfcore
    >>> study = {"name": "first", "model": "linear_gaussian", "records": {"simulate": 1, "steps": 10}}
    >>> study |= {"particles": [16, 64, 256], "replications": 50}
    >>> results = pfcore.run_study(study, results="out")
    >>> results["replications"].sizes["replication"]
    50
    """
    from pfcore.cluster.settings import place_of
    from pfcore.pipeline.launch import run_workflow
    from pfcore.pipeline.run import Run

    run = Run([study], results, place_of(client, wait), announce=True)
    run_workflow(run)
    return open_results(run.site.folder(run.studies[0]))


def open_results(path: str | os.PathLike[str], *, unfinished: bool = False) -> xr.DataTree:
    """Open a study's folder lazily, once every checksum has been verified.

    Parameters
    ----------
    path : path
        The study's folder, ``<results>/<name>``.
    unfinished : bool, default False
        Whether to open a study that is unfinished or damaged, which is otherwise refused. The tree then
        holds what can be trusted, and its attribute ``unfinished`` is true.

    Returns
    -------
    xarray.DataTree
        The nodes ``records``, ``reference``, ``replications`` and ``summary``. A sweep has its joint
        ``summary``, and such a tree for each value, under the name of its folder.

    Examples
    --------
    >>> import pfcore
    >>> study = {"name": "first", "model": "linear_gaussian", "records": {"simulate": 1, "steps": 10}}
    >>> _ = pfcore.run_study(study | {"particles": [16, 64, 256], "replications": 50}, results="out")
    >>> list(pfcore.open_results("out/first").children)
    ['records', 'reference', 'replications', 'summary']
    """
    from pfcore.pipeline.results import read_tree
    from pfcore.storage.files import refuse_url

    if not isinstance(path, str | os.PathLike):
        raise PfcoreError(f"path: must name a study's results folder, such as results/my, not {path!r:.60}")
    refuse_url(path, "path")
    return read_tree(Path(path).expanduser(), unfinished)
