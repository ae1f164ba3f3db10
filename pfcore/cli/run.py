"""`pfcore run`: the bundled Snakefile, from any folder."""

import os
import tempfile
from pathlib import Path

from pfcore.execution.settings import choose_cluster
from pfcore.pipeline.bundle import PROFILE, SNAKEFILE
from pfcore.pipeline.jobs import Jobs
from pfcore.pipeline.run import Run


def run(study: str, results: str, cores: int | None, cluster: str | None, scheduler: str | None) -> int:
    """Run a study through Snakemake, in this process, and return its exit status."""
    Jobs.handed_over = Run([study], results, choose_cluster(cluster, scheduler), announce=True)

    from snakemake.cli import main

    # Snakemake's own bookkeeping would otherwise litter the user's folder.
    with tempfile.TemporaryDirectory(prefix="pfcore-", ignore_cleanup_errors=True) as scratch:
        if not _has_cache_folder():  # Snakemake would stop, as on a node whose home folder is read-only
            os.environ["XDG_CACHE_HOME"] = scratch
        settings = {
            "--snakefile": SNAKEFILE,
            "--directory": scratch,
            "--cores": cores or "all",
            "--profile": "none",
            "--workflow-profile": PROFILE,
            "--quiet": "all",
        }
        try:
            main([f"{flag}={value}" for flag, value in settings.items()])
        except SystemExit as ending:
            return int(ending.code or 0)
    return 0


def _has_cache_folder() -> bool:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "snakemake")
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # the second, for a user without a home
        return False
    return os.access(folder, os.W_OK)
