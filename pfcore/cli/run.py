"""`pfcore run`: the bundled Snakefile, from any folder."""

import contextlib
import io
import logging
import os
import tempfile
from pathlib import Path

from pfcore.cli.checks import checked_run
from pfcore.machine import available_cores
from pfcore.pipeline.bundle import PROFILE, SNAKEFILE
from pfcore.pipeline.jobs import SNAKEMAKE_LOG, Jobs


def run(study: str, results: str, cores: int | None, cluster: str | None, scheduler: str | None) -> int:
    """Run a study through Snakemake, in this process, and return its exit status."""
    cores = cores or available_cores()
    Jobs.handed_over = checked_run(study, results, cluster, scheduler)
    Jobs.handed_over.prepare(cores)  # the workers start while Snakemake loads

    from snakemake.cli import args_to_api, parse_args

    # The run names its own steps. Unlike `--quiet all`, this leaves Snakemake's errors to be seen.
    SNAKEMAKE_LOG.addFilter(lambda record: record.levelno >= logging.ERROR)
    # Snakemake's own bookkeeping would otherwise litter the user's folder.
    with tempfile.TemporaryDirectory(prefix="pfcore-", ignore_cleanup_errors=True) as scratch:
        if not _has_cache_folder():  # Snakemake would stop, as on a node whose home folder is read-only
            os.environ["XDG_CACHE_HOME"] = scratch
        settings = {
            "--snakefile": SNAKEFILE,
            "--directory": scratch,
            "--cores": cores,
            "--profile": "none",
            "--workflow-profile": PROFILE,
        }
        with contextlib.redirect_stderr(io.StringIO()):  # it announces the profile
            parser, arguments = parse_args(
                ["--drop-metadata", *(f"{flag}={value}" for flag, value in settings.items())]
            )
        return 0 if args_to_api(arguments, parser) else 1


def _has_cache_folder() -> bool:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "snakemake")
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # the second, for a user without a home
        return False
    return os.access(folder, os.W_OK)
