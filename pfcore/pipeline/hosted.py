"""A run that the `snakemake` command has started: its configuration, its lock, and how it ends.

With the shipped profile, all jobs run in Snakemake's own process, under one claim on the results and on one
Dask cluster. Under a cluster executor, or in a module without `--force-use-threads`, each job is a process
that reads the Snakefile again and claims its study for itself.
"""

from __future__ import annotations

import atexit
import contextlib
import re
import sys
import threading
import traceback
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pfcore.cluster.progress import say
from pfcore.cluster.settings import choose_cluster
from pfcore.cluster.signals import Interrupts
from pfcore.errors import PfcoreError, show_warnings_plainly, suggest
from pfcore.machine import available_cores, collect_rarely, visible_cores
from pfcore.pipeline.bundle import BUNDLE, examples
from pfcore.pipeline.launch import SNAKEMAKE_LOG
from pfcore.pipeline.output import INTERRUPTED, show
from pfcore.pipeline.rules import Jobs, handed_over
from pfcore.pipeline.run import Run
from pfcore.pipeline.steps import Job
from pfcore.storage.files import read_json, writing
from pfcore.storage.layout import checksum_of
from pfcore.study.settings import StudySettings

_TEXT_KEYS = ("study", "results", "cluster", "scheduler")
KEYS = (*_TEXT_KEYS, "studies")
_NOTES = Path(".snakemake", "pfcore")


def jobs_for(workflow: Any, config: Mapping[str, Any]) -> Jobs:
    """The jobs that the Snakefile is to run. A mistake in its configuration ends the process."""
    try:
        return handed_over.get() or _HostedJobs(Host(workflow), config)
    except PfcoreError as error:
        sys.exit(str(error))


class Host:
    """The parts of Snakemake's `workflow` object that pfcore uses.

    That object is not a documented interface.
    """

    def __init__(self, workflow: Any) -> None:
        self._workflow = workflow
        #: False in the process of a single job.
        self.is_main_process: bool = workflow.is_main_process
        self.is_module: bool = workflow.modifier.base_snakefile is not None
        self.has_prefix = bool(workflow.modifier.path_modifier.prefix)
        self.is_dry_run: bool = workflow.output_settings.dryrun
        self.cores: int = workflow.resource_settings.cores or 1
        #: The files and the values that the command line gives.
        self.configfiles = workflow.overwrite_configfiles or []
        self.overwritten = workflow.config_settings.overwrite_config

    def add_resource(self, name: str) -> None:
        self._workflow.register_resource(name, 1)

    def is_forcing(self) -> bool:
        return bool(self._workflow.dag_settings.forcerun or self._workflow.dag_settings.forcetargets)

    def runs_jobs_here(self, are_local: bool) -> bool:
        return self._workflow.use_threads and (self._workflow.local_exec or are_local)

    def has_executed(self) -> bool:
        """False after `--dag`, `--report` and the like."""
        return bool(self._workflow.scheduler) and not self.is_dry_run

    def lift_rate_limit(self) -> None:
        """The limiter's timer would hold up the exit for a second."""
        self._workflow.scheduler.job_rate_limiter = None


class _HostedJobs(Jobs):
    def __init__(self, host: Host, config: Mapping[str, Any]) -> None:
        show_warnings_plainly()
        key = checksum_of([str(config.get(name)) for name in KEYS])
        settings = _settings(host, config, key)
        # Snakemake runs a job again if its inputs have other names, so the note goes by the results alone.
        note = _NOTES / f"{checksum_of(settings.results)[:8]}.json"
        # Snakemake makes `--cores all` the number of visible cores, whatever the CPU quota is.
        cores = available_cores() if host.cores == visible_cores() else host.cores
        super().__init__(settings.run(), note, cores, has_targets=True)
        self._host = host
        self._claim: contextlib.ExitStack | None = None
        self._interrupts, self._turn = Interrupts(), threading.Lock()
        self._failures: list[str] = []
        self._closing_text = ""
        if host.is_main_process:
            self._prepare(read_json(note) | {key: settings})
        if not host.is_main_process or host.is_module:  # no `onstart` comes
            self._interrupts.listen_beside()
        elif not self.run.left:  # read now, since Zarr's threads are gone by the time that it is printed
            self._closing_text = self.run.closing_text()
        atexit.register(self._finish)

    def _prepare(self, settings: dict[str, Any]) -> None:
        self.run.examine()
        self.run.check_sizes()
        self.write_note(settings)
        for name in self.turns():
            self._host.add_resource(name)
        if self._host.is_module and not self.has_targets and not self._host.is_dry_run:
            for job in self.run.left:  # Snakemake cannot make a folder through a link that leads nowhere
                with writing(folder := self.run.site.folder(job.study)):
                    folder.mkdir(parents=True, exist_ok=True)

    def is_current(self, job: Job) -> bool:
        return self._host.is_main_process and super().is_current(job)  # a single job is forced in any case

    def is_forcing(self) -> bool:
        return self._host.is_forcing()

    def start(self) -> None:
        try:
            self._hold(self.cores)
        except PfcoreError as error:
            self._failures.append(str(error))
            self.abort()
        if self._host.runs_jobs_here(self.stay_local):
            self._interrupts.listen()
            self._host.lift_rate_limit()
            # Once pfcore has the reason for a failure, Snakemake's pages about it would only bury it.
            SNAKEMAKE_LOG.addFilter(lambda _: not self._failures)
        else:
            self._release()

    def do(self, job: Job, needs: list[str], threads: int) -> None:
        """Jobs take turns, since Matplotlib and the tracing of models are not thread-safe."""
        with self._turn:
            try:
                with self._interrupts.welcome():
                    if self._host.is_main_process:
                        self._hold(self.cores)
                    else:  # the other studies may have jobs of their own at this moment
                        if job.step == "records":  # the first job of a study whose results are refuted
                            self.run.examine([self.owner(job.study)])
                        self._hold(threads, self.owner(job.study))
                    self.run.perform(job, needs)
            except KeyboardInterrupt:
                self._failures.append(INTERRUPTED)
                raise PfcoreError("interrupted") from None
            except Exception as error:
                is_ours = isinstance(error, PfcoreError)
                self._failures.append(str(error) if is_ours else traceback.format_exc())
                raise
            finally:
                # The user's own rules may run on for hours.
                if self._failures or not self._host.is_main_process or not self.run.left:
                    self._release()

    def succeed(self) -> None:
        self._release()
        self._closing_text = self.run.closing_text()

    def abort(self) -> None:
        """The reasons are printed last of all."""
        self._release()
        if self._failures:
            sys.exit(128 + self._interrupts.signal if self._interrupts.signal else 1)

    def _hold(self, cores: int, *studies: Any) -> None:
        if not self._claim:
            claim = contextlib.ExitStack()
            claim.enter_context(self.run.claim(cores, studies))
            self._claim = claim

    def _release(self) -> None:
        claim, self._claim = self._claim, None
        if claim:
            claim.close()

    def _finish(self) -> None:
        """Say how the run ended, after Snakemake's own lines. It has no handler for a run with no work."""
        self._release()
        if self._failures:
            say("\n".join(["", *dict.fromkeys(self._failures)]))
        elif self._closing_text and self._host.has_executed():
            show(self._closing_text)


def _settings(host: Host, config: Mapping[str, Any], key: str) -> RunSettings:
    """A single job does not see the command line as it was typed, so it reads the main process's note."""
    if not host.is_main_process:
        for noted in map(read_json, _NOTES.glob("*.json")):
            if key in noted:
                return RunSettings(*noted[key])
        raise PfcoreError(f"{_NOTES}: is missing; a job must see the folder in which Snakemake was started")
    if not host.is_module:
        collect_rarely()
        settings = read_settings(config, sys.argv, host.configfiles)
        # The folder of a sweep's value is named <key>=<value>.
        return settings._replace(may_pack=not any(re.search(r"/\w+=[^/]*/", each) for each in sys.argv[1:]))
    if host.has_prefix:
        raise PfcoreError("module: `prefix` does not move pfcore's results; set `results` in its config")
    return module_settings(config, sys.argv, host.overwritten)._replace(may_pack=False)


class RunSettings(NamedTuple):
    """What the configuration asks for, as JSON values."""

    studies: list[str]
    results: str
    place: dict[str, str | None]  # `cluster` or `scheduler`
    may_pack: bool = True

    def run(self) -> Run:
        return Run(self.studies, self.results, choose_cluster(**self.place), may_pack=self.may_pack)


def module_settings(
    config: Mapping[str, Any], arguments: Sequence[str], overwritten: Mapping[str, Any]
) -> RunSettings:
    """Check the configuration of a module, which may hold the user's own keys.

    `overwritten` is what the command line sets. It counts only where the user's Snakefile has passed it on.
    """
    ours = {"results": "results"} | {key: _as_text(config[key]) for key in KEYS if key in config}
    passed_on = [
        f"{key}={text}"
        for key, text in _as_typed(arguments).items()
        if key in config and config[key] == overwritten.get(key)
    ]
    return read_settings(ours, passed_on, [])


def _as_text(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_as_text(each) for each in value]
    return str(value) if isinstance(value, Path) else value


def read_settings(
    config: Mapping[str, Any], arguments: Sequence[str], configfiles: Sequence[Any]
) -> RunSettings:
    """Check the merged configuration. `arguments` and `configfiles` are those of the command line."""
    _refuse_unknown_keys(config, configfiles)
    typed = _as_typed(arguments)
    values = {**config, **{key: text for key, text in typed.items() if key in config}}
    for key in _TEXT_KEYS:
        if not isinstance(values.get(key), str | None):
            raise PfcoreError(f"config: {key}: must be text, not {values[key]!r:.60}; put it in quotes")

    studies = values.get("study", values.get("studies"))
    studies = [studies] if isinstance(studies, str) else studies
    if (
        not studies
        or not isinstance(studies, list)
        or not all(path and isinstance(path, str) for path in studies)
    ):
        raise PfcoreError(
            "config: no study is named; write --config study=my.yaml, or studies=[a.yaml,b.yaml]"
        )
    if "study" not in values:
        studies = [str(_default_study(path)) for path in studies]
    if not values.get("results"):
        raise PfcoreError("config: results: must name a folder, as in --config results=out")

    # The command line outranks a file's default, whichever of the two keys each of them uses.
    place = {key: values.get(key) or None for key in ("cluster", "scheduler")}
    given = {key: value for key, value in place.items() if key in typed and value}
    return RunSettings(studies, values["results"], given or place)


def _default_study(path: str) -> Path:
    """The shipped defaults are also found from elsewhere, as under `--directory` or `--snakefile`."""
    shipped = BUNDLE / path
    return shipped if shipped in examples().values() and not Path(path).exists() else Path(path)


def _refuse_unknown_keys(config: Mapping[str, Any], configfiles: Sequence[Any]) -> None:
    unknown = [key for key in config if key not in KEYS]
    if not unknown:
        return
    if configfiles and "model" in unknown:
        raise PfcoreError(
            f"{configfiles[-1]}: is a study file, which --configfile would mix with other settings; "
            f"run it with --config study={configfiles[-1]}"
        )
    if configfiles and "kind" in unknown:
        raise PfcoreError(
            f"{configfiles[-1]}: is a cluster file; use it with --config cluster={configfiles[-1]}"
        )
    if unknown[0] in StudySettings.model_fields:
        raise PfcoreError(f"config: {unknown[0]}: belongs in a study file, which --config study=my.yaml runs")
    raise PfcoreError(f"config: {unknown[0]}: unknown key; {suggest(unknown[0], KEYS)}")


def _as_typed(arguments: Sequence[str]) -> dict[str, str]:
    """Snakemake reads `--config` values as YAML: `007` would become 7, and `run #2` would lose its end."""
    pairs = (argument.removeprefix("--config=").partition("=") for argument in arguments)
    return {key: text for key, equals, text in pairs if equals and key in _TEXT_KEYS}
