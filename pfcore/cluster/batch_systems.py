"""How the batch systems differ, and what a cluster file's options mean on each of them."""

import inspect
import logging
import math
import os
import re
import shlex
import sys
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from pfcore.cluster.dask_internals import SCHEDULER_OPTIONS, import_jobqueue
from pfcore.errors import PfcoreError, suggest
from pfcore.machine import ONE_THREAD

_NOT_OPTIONS = {"self", "scheduler", "n_workers", "loop", "asynchronous", "job_cls", "scheduler_cls"}


class Command(NamedTuple):
    words: list[str]
    input: str | None = None


@dataclass
class BatchSystem:
    """A batch system with the options of one cluster file. A subclass says what dask-jobqueue does not."""

    options: dict[str, Any]
    lifetime: float | None = None

    kind: ClassVar[str]
    cluster_name: ClassVar[str]  # of the class in dask-jobqueue
    #: A command that prints the id of each queued or running job of `{user}`.
    listing: ClassVar[str]
    #: What that command says if it reports an empty queue as a failure.
    empty_queue: ClassVar[str | None] = None
    #: The prefixes of environment variables that hide jobs from the commands that list and cancel them.
    hiding_variables: ClassVar[tuple[str, ...]] = ()
    #: The seconds that the last number of a walltime counts, when there is one number and when there are two.
    walltime_units: ClassVar[tuple[int, int]] = (1, 1)

    @property
    def cluster_class(self) -> Any:
        return getattr(import_jobqueue(), self.cluster_name)

    def option(self, name: str) -> Any:
        """An option from the cluster file, or else from the site's Dask configuration."""
        import dask

        import_jobqueue()  # it adds its defaults to the configuration
        section = self.options.get("config_name", self.kind)
        return self.options.get(name, dask.config.get(f"jobqueue.{section}.{name.replace('_', '-')}", None))

    @property
    def directives(self) -> Any:
        return self.option("job_extra_directives") or []

    @property
    def walltime(self) -> int | None:
        """The walltime in seconds, as this system reads it, or None if there is no limit."""
        text = str(walltime := self.option("walltime")).strip()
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

    @property
    def log_directory(self) -> str:
        return os.path.expanduser(self.option("log_directory") or _shared_folder())  # noqa: PTH111

    @property
    def key_directory(self) -> str:
        return self.option("shared_temp_directory") or _shared_folder()

    def check(self) -> None:
        """Refuse options that the batch system would refuse, or would accept and then ignore."""
        self._check_names()
        for key, example in (("cores", 8), ("memory", "16GB")):
            if self.option(key) is None:
                raise PfcoreError(f"options.{key}: is required: what one job asks for, such as {example}")
        for key in ("cores", "processes"):
            if (count := self.option(key)) is not None and (type(count) is not int or count < 1):
                raise PfcoreError(f"options.{key}: must be a positive whole number, not {count!r}")
        if (self.option("processes") or 1) > self.option("cores"):
            raise PfcoreError("options.processes: cannot be more than options.cores")
        lists = ("job_script_prologue", "worker_extra_args", "submit_command_extra", "cancel_command_extra")
        for key in ("job_extra_directives", *lists):
            wanted = dict if (self.kind, key) == ("htcondor", "job_extra_directives") else list
            if not isinstance(self.option(key) or wanted(), wanted):
                raise PfcoreError(f"options.{key}: must be a {'list' if wanted is list else 'mapping'}")
        walltime = self.walltime
        has_own_limit = self._find_directive(r"-[tW] ?\d|--time[ =]|\S*(walltime|h_rt)=")
        if self.lifetime and walltime and self.lifetime >= walltime and not has_own_limit:
            raise PfcoreError(
                f"lifetime: {self.lifetime:g} s is not under the jobs' walltime of {walltime} s, so a job "
                "would be killed before its worker retires; lower it, or raise options.walltime"
            )

    def _check_names(self) -> None:
        classes = (self.cluster_class, import_jobqueue().JobQueueCluster, *self.cluster_class.job_cls.__mro__)
        known = {"walltime"} | {
            parameter.name
            for cls in classes
            for parameter in inspect.signature(cls.__init__).parameters.values()
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD
        } - _NOT_OPTIONS
        for key in self.options:
            if key == "n_workers":
                raise PfcoreError("options.n_workers: use `jobs` to say how many jobs to submit")
            if key not in known:
                raise PfcoreError(f"options.{key}: unknown option; {suggest(key, sorted(known))}")

    def _find_directive(self, pattern: str) -> re.Match[str] | None:
        return re.search(f"(?:^| )(?:{pattern})", " ".join(map(str, self.directives)))

    def cluster_arguments(self, holds_gil: bool = False) -> dict[str, Any]:
        """The arguments of dask-jobqueue's cluster: the user's options over defaults for a shared machine."""
        from distributed import Security

        option, security = self.option, self.options.get("security", True)
        scheduler = option("scheduler_options") or {}
        setting = "setenv {} {}" if "csh" in (option("shebang") or "") else "export {}={}"
        thread_limits = [setting.format(*pair) for pair in ONE_THREAD.items()]
        arguments = {
            "job_name": "pfcore",
            "silence_logs": logging.CRITICAL,
            **self.options,
            # Threads share one compilation, but Python code runs on one thread of a process at a time.
            "processes": option("processes") or (option("cores") if holds_gil else 1),
            # With -P, a `random.py` in the job's folder cannot replace the standard library's.
            "python": f"{option('python') or shlex.quote(sys.executable)} -P",
            "job_script_prologue": [*thread_limits, *(option("job_script_prologue") or [])],
            "worker_extra_args": self._worker_arguments(),
            "log_directory": self.log_directory,
            # dask-jobqueue takes False for a request to use TLS.
            "security": Security(**security) if isinstance(security, dict) else security or None,
            "scheduler_options": {**SCHEDULER_OPTIONS, "dashboard": "http_prefix" in scheduler, **scheduler},
            **self.own_arguments(),
        }
        return {key: value for key, value in arguments.items() if value is not None or key == "security"}

    def _worker_arguments(self) -> list[str]:
        # A worker serves HTTP on every interface unless it is given an address, whatever `interface` says.
        arguments = ["--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        arguments += self.option("worker_extra_args") or []
        if self.lifetime:
            # The workers leave at different times, and none later than `lifetime`.
            stagger = 0.05 * self.lifetime
            arguments += ["--lifetime", f"{self.lifetime - stagger:.1f}s"]
            arguments += ["--lifetime-stagger", f"{stagger:.1f}s"]
        return arguments

    def own_arguments(self) -> dict[str, Any]:
        """Arguments that complete this system's job script. None removes an argument."""
        return {}

    def submit_command(self, job: Any, script: str) -> Command:
        """The command that submits a job of dask-jobqueue, whose script is in the file `script`."""
        return Command([*shlex.split(job.submit_command), script])

    def job_id(self, job: Any, output: str) -> str | None:
        """The id in what the submit command printed."""
        match = re.search(job.job_id_regexp, output)
        return match["job_id"] if match else None

    def server_options(self) -> list[str]:
        """The options that other commands need if the jobs do not go to the site's default server."""
        return []

    def listing_command(self) -> Command:
        import pwd  # Windows has none, and must get as far as `check_platform`

        try:
            user = pwd.getpwuid(os.getuid()).pw_name
        except KeyError:
            user = str(os.getuid())
        program, *words = (word.format(user=user) for word in self.listing.split())
        return Command([program, *self.server_options(), *words])

    def cancel_words(self) -> list[str]:
        """The command that cancels the jobs whose ids follow it."""
        return [*shlex.split(self.cluster_class.job_cls.cancel_command), *self.server_options()]

    def environment(self) -> dict[str, str]:
        """The environment in which the listing shows every job, and the cancel command spares none."""
        return {name: text for name, text in os.environ.items() if not name.startswith(self.hiding_variables)}


class Slurm(BatchSystem):
    kind, cluster_name = "slurm", "SLURMCluster"
    listing = "squeue --all --noheader --format=%i --user={user}"
    hiding_variables = ("SQUEUE_", "SCANCEL_")
    walltime_units = (60, 1)

    def server_options(self) -> list[str]:
        match = self._find_directive(r"(?:-M ?|--clusters?[ =])(\S+)")
        clusters = os.environ.get("SBATCH_CLUSTERS") or (match and match[1])  # as `sbatch` ranks them
        return [f"--clusters={clusters}"] if clusters else []


class PBS(BatchSystem):
    kind, cluster_name = "pbs", "PBSCluster"
    listing = "qstat -u {user}"

    def listing_command(self) -> Command:
        _, at, server = str(self.option("queue")).partition("@")
        return Command(super().listing_command().words + ([at + server] if at else []))


class Moab(BatchSystem):
    kind, cluster_name = "moab", "MoabCluster"
    listing = "showq -u {user}"


class SGE(BatchSystem):
    kind, cluster_name = "sge", "SGECluster"
    listing = "qstat -s prs -u {user}"  # the file .sge_qstat may choose fewer states

    def own_arguments(self) -> dict[str, Any]:
        """dask-jobqueue asks SGE for neither cores nor memory."""
        from dask.utils import parse_bytes

        directives, cores = list(self.directives), self.option("cores")
        given = " ".join([*directives, self.option("resource_spec") or ""])
        if cores > 1 and not re.search(r"-pe\b", given):
            directives.append(f"-pe smp {cores}")
        if not re.search(r"(mem\w*|h_data|h_rss)=", given):  # SGE counts the memory of each slot
            directives.append(f"-l mem_free={math.ceil(parse_bytes(self.option('memory')) / cores / 2**20)}M")
        return {"job_extra_directives": directives}


class LSF(BatchSystem):
    kind, cluster_name = "lsf", "LSFCluster"
    listing = "bjobs -u {user}"
    empty_queue = r"(?i)\bno (\w+ )?jobs? found"
    hiding_variables = ("LSB_BJOBS_",)
    walltime_units = (60, 60)

    def own_arguments(self) -> dict[str, Any]:
        """LSF takes a walltime in hours and minutes only."""
        if self.walltime is None:
            return {}
        return {"walltime": "{:02}:{:02}".format(*divmod(math.ceil(self.walltime / 60), 60))}

    def submit_command(self, job: Any, script: str) -> Command:
        if self.option("use_stdin"):
            return Command(shlex.split(job.submit_command), job.job_script())
        return super().submit_command(job, script)

    def job_id(self, job: Any, output: str) -> str | None:
        """Many sites print notices with numbers in them before LSF's own line."""
        match = re.search(r"Job <(\d+)>", output)
        return match[1] if match else super().job_id(job, output)


class OAR(BatchSystem):
    kind, cluster_name = "oar", "OARCluster"
    listing = "oarstat -u {user}"
    walltime_units = (3600, 60)

    def own_arguments(self) -> dict[str, Any]:
        """dask-jobqueue does not tell OAR where the logs go."""
        logs = f"{self.log_directory}/pfcore-%jobid%"
        return {"job_extra_directives": [f"-O {logs}.out", f"-E {logs}.err", *self.directives]}

    def submit_command(self, job: Any, script: str) -> Command:
        """OAR would read a script file only when the job starts, so its content goes on the command line."""
        lines = job.job_script().splitlines()
        options = [line.removeprefix("#OAR ") for line in lines if line.startswith("#OAR ")]
        body = "\n".join(line for line in lines if not line.startswith("#"))
        return Command([*shlex.split(" ".join([job.submit_command, *options])), body])


class HTCondor(BatchSystem):
    kind, cluster_name = "htcondor", "HTCondorCluster"
    listing = "condor_q -nobatch {user}"

    def own_arguments(self) -> dict[str, Any]:
        """HTCondor has no walltime but can remove a job that runs too long, and it must be asked for disk."""
        directives = dict(self.directives)
        if self.walltime:
            overdue = f"(JobStatus == 2) && (time() - EnteredCurrentStatus > {self.walltime})"
            directives.setdefault("periodic_remove", overdue)
        return {"job_extra_directives": directives, "disk": self.option("disk") or "1GB", "walltime": None}

    def job_id(self, job: Any, output: str) -> str | None:
        match = re.search(r"(?m)submitted to cluster (\d+)|^(\d+)\.0 - ", output)  # the second with -terse
        return f"{match[1] or match[2]}.0" if match else None

    def server_options(self) -> list[str]:
        return self._servers_in(self.option("submit_command_extra") or [])

    def cancel_words(self) -> list[str]:
        own = self.option("cancel_command_extra") or []
        return ["condor_rm", *own] if self._servers_in(own) else [*super().cancel_words(), *own]

    @staticmethod
    def _servers_in(words: list[str]) -> list[str]:
        """HTCondor's commands accept one dash or two, and any start of an option's name."""
        found = []
        for word, value in pairwise(words):
            for name, passed_on in (("name", "-name"), ("remote", "-name"), ("pool", "-pool")):
                if word.startswith("-") and word.strip("-") and name.startswith(word.lstrip("-")):
                    found += [passed_on, value]
        return found


BATCH_SYSTEMS = {system.kind: system for system in (Slurm, PBS, SGE, LSF, OAR, Moab, HTCondor)}


def _shared_folder() -> str:
    """A folder that the nodes are likely to see. dask-jobqueue puts its name in job scripts unquoted."""
    for folder in (Path.home() / ".pfcore" / "jobs", Path.cwd() / ".pfcore" / "jobs"):
        if shlex.quote(str(folder)) == str(folder):
            with suppress(OSError):
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                if os.access(folder, os.W_OK):
                    return str(folder)
    raise PfcoreError(
        "set options.shared_temp_directory and options.log_directory to a folder that the nodes can see, "
        "with no space in its path"
    )
