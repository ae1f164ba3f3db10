"""What `pfcore run` and `pfcore plan` both check before any work."""

import os

from pfcore.cluster.settings import choose_cluster
from pfcore.errors import PfcoreError
from pfcore.pipeline.bundle import examples
from pfcore.pipeline.run import Run


def checked_run(study: str, results: str, cluster: str | None, scheduler: str | None) -> Run:
    """The run that a command line asks for."""
    name = study.removeprefix("config/studies/").removesuffix(".yaml")
    if name in examples() and not os.path.lexists(study):
        raise PfcoreError(
            f"{study}: no such file; copy the shipped study here with: pfcore init . --example {name}"
        )
    return Run([study], results, choose_cluster(cluster, scheduler), announce=True)
