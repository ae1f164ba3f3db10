"""Where a study runs: the contents of a cluster file, or a client that the user has made."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Self, TypeAlias

from pydantic import BeforeValidator, Field, field_validator, model_validator

from pfcore.cluster.batch_systems import BATCH_SYSTEMS, BatchSystem
from pfcore.errors import PfcoreError, located, suggest
from pfcore.inputs.durations import read_duration
from pfcore.inputs.yaml_file import read_yaml
from pfcore.validation import Integer, KeyProblem, Settings

if TYPE_CHECKING:
    from distributed import Client

_KEYS = {
    "local": ("options", "wait"),
    "scheduler": ("address", "options", "wait"),
    **dict.fromkeys(BATCH_SYSTEMS, ("jobs", "options", "wait", "lifetime")),
}
# How long to go without a worker, where workers have to queue for machines and where they do not.
_QUEUE_SECONDS, _START_SECONDS = 3600.0, 60.0

Duration = Annotated[float, BeforeValidator(read_duration)]


class JobRange(Settings):
    minimum: Integer = Field(0, ge=0)
    maximum: Integer = Field(ge=1)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.minimum > self.maximum:
            raise KeyProblem("minimum", f"{self.minimum} is above the maximum, {self.maximum}")
        return self


class LocalOptions(Settings):
    n_workers: Annotated[Integer, Field(ge=1)] | None = None
    threads_per_worker: Annotated[Integer, Field(ge=1)] | None = None
    memory_limit: str | Integer | None = None


class SchedulerOptions(Settings):
    tls_ca_file: str | None = None
    tls_client_cert: str | None = None
    tls_client_key: str | None = None


class ClusterSettings(Settings):
    kind: str = "local"
    address: str | None = None
    jobs: JobRange = JobRange(minimum=1, maximum=1)
    options: dict[str, Any] = Field(default_factory=dict)
    wait: Duration | None = None
    lifetime: Duration | None = None

    @property
    def patience(self) -> float:
        """Seconds to go without a worker before giving up."""
        return self.wait or (_QUEUE_SECONDS if self.kind in BATCH_SYSTEMS else _START_SECONDS)

    def batch_system(self) -> BatchSystem:
        return BATCH_SYSTEMS[self.kind](self.options, self.lifetime)

    @field_validator("kind", mode="before")
    @classmethod
    def _known_kind(cls, kind: Any) -> str:
        if kind is None:
            raise ValueError(f"has no value; choose from {', '.join(_KEYS)}")
        if str(kind).lower() not in _KEYS:
            raise ValueError(f'unknown kind "{kind}"; {suggest(kind, _KEYS)}')
        return str(kind).lower()

    @field_validator("jobs", mode="before")
    @classmethod
    def _fixed_jobs(cls, jobs: Any) -> Any:
        if isinstance(jobs, dict | JobRange):
            return jobs
        if isinstance(jobs, str) and jobs.strip().isdecimal():
            jobs = int(jobs)
        if type(jobs) is not int or jobs < 1:
            raise ValueError(
                f"must be a positive whole number or {{minimum: 0, maximum: 50}}, not {jobs!r:.60}"
            )
        return {"minimum": jobs, "maximum": jobs}

    @field_validator("options", mode="before")
    @classmethod
    def _empty_options(cls, options: Any) -> Any:
        return {} if options is None else options

    @field_validator("address")
    @classmethod
    def _host_and_port(cls, address: str | None) -> str | None:
        match = re.fullmatch(r"(\w+://)?[^\s/]+:(\d{1,5})/?", address or "")
        if not match or int(match[2]) > 65535:
            raise ValueError(f'must look like tcp://head:8786, not "{address}"')
        return match[0].rstrip("/")

    @model_validator(mode="after")
    def _fits_kind(self) -> Self:
        for key in sorted(self.model_fields_set - {"kind", *_KEYS[self.kind]}):
            raise KeyProblem(key, f"does not apply to kind {self.kind}; remove it or change `kind`")
        if self.kind == "scheduler" and not self.address:
            raise KeyProblem("address", "is required, such as tcp://head:8786")
        if known := {"local": LocalOptions, "scheduler": SchedulerOptions}.get(self.kind):
            try:
                known.checked(self.options)  # type: ignore[attr-defined]
            except PfcoreError as error:
                key, _, problem = str(error).splitlines()[0].partition(": ")
                raise KeyProblem(f"options.{key}", problem) from None
        for key in ("memory", "memory_limit"):
            if self.options.get(key) is not None:
                _check_size(key, self.options[key])
        return self

    @property
    def worker_bytes(self) -> int | None:
        """The memory of one worker, where the file states it."""
        size = self.options.get("memory") or self.options.get("memory_limit")
        if not size:
            return None
        from dask.utils import parse_bytes

        return parse_bytes(size) // max(int(self.options.get("processes") or 1), 1)


class UsersClient(NamedTuple):
    """A client that the user has made, and the seconds to wait for its workers if they have said so."""

    client: "Client"
    wait: float | None = None

    @property
    def patience(self) -> float:
        """A cluster object that is not local, as for a batch system or a cloud, may have to queue."""
        from distributed import LocalCluster

        may_queue = self.client.cluster is not None and not isinstance(self.client.cluster, LocalCluster)
        return self.wait or (_QUEUE_SECONDS if may_queue else _START_SECONDS)


Place: TypeAlias = "ClusterSettings | UsersClient | Client"


def place_of(client: Any, wait: Any) -> Place:
    """Check the arguments `client` and `wait` of a public function, and say where they ask to run."""
    try:
        seconds = None if wait is None else read_duration(wait)
    except ValueError as error:
        raise PfcoreError(f"wait: {error}") from None
    if client is None:
        return ClusterSettings(wait=seconds)
    from distributed import Client

    if not isinstance(client, Client):
        raise PfcoreError(f"client: must be a distributed.Client, not {client!r:.60}; wrap it in Client(...)")
    return UsersClient(client, seconds)


def _check_size(key: str, size: Any) -> None:
    # Dask reads a bare number as bytes, but a user who writes 16 means gigabytes.
    if not re.fullmatch(r"(?i)\d+\.?\d* *[kmgt]i?b?|\d{7,}", str(size)):
        raise KeyProblem(f"options.{key}", f"must be a size such as 2GB, not {size!r:.60}")


def load_cluster(file: Path | str) -> ClusterSettings:
    """Read and check a cluster file."""
    with located(str(file)):
        content = read_yaml(Path(file))
        if not isinstance(content, dict):
            raise PfcoreError("must hold keys and values, starting with a line such as `kind: slurm`")
        settings = ClusterSettings.checked(content)
        if settings.kind in BATCH_SYSTEMS:
            settings.batch_system().check()
        return settings


def choose_cluster(cluster: Path | str | None = None, scheduler: str | None = None) -> ClusterSettings:
    """The settings for a cluster file, a scheduler's address, or neither: this machine."""
    if cluster and scheduler:
        raise PfcoreError("give a scheduler or a cluster file, not both")
    if scheduler:
        return ClusterSettings.checked({"kind": "scheduler", "address": scheduler}, "scheduler")
    return load_cluster(cluster) if cluster else ClusterSettings()
