"""How the batch systems differ, beyond what dask-jobqueue knows of them."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from pfcore.errors import PfcoreError


class JobResources(NamedTuple):
    """What one job asks for."""

    option: Callable[[str], Any]  # an option of the cluster file or of the site's Dask configuration
    cores: int
    memory: int
    walltime: int | None  # seconds
    logs: str

    @property
    def directives(self) -> Any:
        return self.option("job_extra_directives") or []


def _sge(request: JobResources) -> dict[str, Any]:
    """dask-jobqueue asks SGE for neither cores nor memory."""
    directives = list(request.directives)
    given = " ".join([*directives, request.option("resource_spec") or ""])
    if request.cores > 1 and not re.search(r"-pe\b", given):
        directives.append(f"-pe smp {request.cores}")
    if not re.search(r"(mem\w*|h_data|h_rss)=", given):
        directives.append(f"-l mem_free={math.ceil(request.memory / request.cores / 2**20)}M")  # of each slot
    return {"job_extra_directives": directives}


def _lsf(request: JobResources) -> dict[str, Any]:
    """LSF takes hours and minutes only."""
    if request.walltime is None:
        return {}
    return {"walltime": "{:02}:{:02}".format(*divmod(math.ceil(request.walltime / 60), 60))}


def _oar(request: JobResources) -> dict[str, Any]:
    """dask-jobqueue does not tell OAR where the logs go."""
    logs = [f"-O {request.logs}/pfcore-%jobid%.out", f"-E {request.logs}/pfcore-%jobid%.err"]
    return {"job_extra_directives": [*logs, *request.directives]}


def _htcondor(request: JobResources) -> dict[str, Any]:
    """HTCondor has no walltime but can remove a job that runs too long, and it must be asked for disk."""
    directives = dict(request.directives)
    if request.walltime:
        overdue = f"(JobStatus == 2) && (time() - EnteredCurrentStatus > {request.walltime})"
        directives.setdefault("periodic_remove", overdue)
    return {"job_extra_directives": directives, "disk": request.option("disk") or "1GB", "walltime": None}


class System(NamedTuple):
    cluster_class: str  # in dask-jobqueue
    #: A command that prints the id of each queued or running job of `{user}`.
    listing: str
    #: The seconds that the last number of a walltime counts, when there is one number and when there are two.
    walltime_units: tuple[int, int] = (1, 1)
    #: Arguments of the cluster class that complete its job script. None takes an argument away.
    complete: Callable[[JobResources], dict[str, Any]] = lambda _: {}

    def seconds(self, walltime: object) -> int | None:
        """A walltime as this system reads it, or None if there is no limit."""
        text = str(walltime).strip()
        if walltime is None or text.lower() in ("0", "infinite", "unlimited"):
            return None
        if not (match := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,3})", text)):
            raise PfcoreError(f'options.walltime: must look like "01:30:00", not "{text:.60}"')
        numbers = [int(number) for number in match[2].split(":")]
        if match[1]:  # days-hours[:minutes[:seconds]]
            numbers = [int(match[1]), *numbers, 0, 0][:4]
        elif len(numbers) < 3:
            unit = self.walltime_units[len(numbers) - 1]
            return unit * sum(number * 60**place for place, number in enumerate(reversed(numbers)))
        return sum(n * unit for n, unit in zip(reversed(numbers), (1, 60, 3600, 86400), strict=False))


BATCH_SYSTEMS = {
    "slurm": System("SLURMCluster", "squeue --all --noheader --format=%i --user={user}", (60, 1)),
    "pbs": System("PBSCluster", "qstat -u {user}"),
    "sge": System("SGECluster", "qstat -u {user}", complete=_sge),
    "lsf": System("LSFCluster", "bjobs -u {user}", (60, 60), _lsf),
    "oar": System("OARCluster", "oarstat -u {user}", (3600, 60), _oar),
    "moab": System("MoabCluster", "showq -u {user}"),
    "htcondor": System("HTCondorCluster", "condor_q -nobatch {user}", complete=_htcondor),
}
