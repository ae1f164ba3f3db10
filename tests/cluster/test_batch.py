"""The batch systems that cannot be installed here, played by small scripts. No worker ever starts."""

import os
import shlex

import pytest

from pfcore import PfcoreError
from pfcore.cluster import batch
from pfcore.cluster.session import SharedConnection
from pfcore.cluster.settings import ClusterSettings

# Each submission is numbered from 101, and is in the file `queue` until it is cancelled.
TAKE = 'echo >> taken; id=$((100 + $(wc -l < taken))); echo "$id" >> queue'
LSF = {
    "bsub": f'cat > script; {TAKE}; echo "Project 7 has 42 hours left"; echo "Job <$id> is submitted."',
    "bjobs": 'cat queue | grep . || { echo "No unfinished job found" >&2; exit 255; }',
    "bkill": "",
}
ONLY_THERE = 'case "$*" in *"-name far"*) ;; *) exit 0 ;; esac'
HTCONDOR = {
    "condor_submit": f'{TAKE}; echo "1 job(s) submitted to cluster $id."',
    "condor_q": f"{ONLY_THERE}; sed 's/$/.0 me I/' queue",
    "condor_rm": "",
}


class Site:
    def __init__(self, folder):
        self.folder = folder

    def install(self, commands):
        for name, body in commands.items():
            script = self.folder / name
            script.write_text(
                f'#!/bin/sh\ncd {shlex.quote(str(self.folder))}\necho "$*" >> {name}.log\n{body}\n'
            )
            script.chmod(0o755)

    def calls(self, command):
        log = self.folder / f"{command}.log"
        return log.read_text().splitlines() if log.exists() else []

    def cluster(self, kind, **options):
        folders = dict.fromkeys(("log_directory", "shared_temp_directory"), str(self.folder))
        job = {"cores": 1, "memory": "1GB", "interface": "lo", **folders, **options}
        return SharedConnection(ClusterSettings.checked({"kind": kind, "options": job}))


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(batch, "_LISTING_SECONDS", (0.01, 0.01))
    monkeypatch.setattr(batch, "_ROUND_SECONDS", 0.02)
    return Site(tmp_path)


@pytest.mark.parametrize("extra", [["-name", "far"], ["-spool", "-r", "far"], ["--na", "far", "-pool", "p"]])
def test_htcondor_is_asked_at_the_scheduler_that_has_the_jobs(site, until, extra):
    site.install(HTCONDOR)
    with site.cluster("htcondor", submit_command_extra=extra) as shared:
        shared.get()
        until(lambda: len(site.calls("condor_q")) > 5)
        assert (len(site.calls("condor_submit")), site.calls("condor_rm")) == (1, [])
    assert site.calls("condor_rm") == ["-name far -pool p 101.0" if "-pool" in extra else "-name far 101.0"]


@pytest.mark.parametrize("use_stdin", [True, False])
@pytest.mark.parametrize("stream", [">&2", ""])
def test_lsf_s_refusal_is_passed_on(site, use_stdin, stream):
    site.install(LSF | {"bsub": f'echo "gpu: No such queue. Job not submitted." {stream}; exit 255'})
    with pytest.raises(PfcoreError, match="`bsub` did not take the job: gpu: No such queue"):
        site.cluster("lsf", use_stdin=use_stdin).get()
    assert not list(site.folder.glob(".pfcore-*")), "the run's keys are left behind"


@pytest.mark.parametrize("words", ["No unfinished job found", "No job found"])
def test_a_lone_dead_job_is_replaced_on_lsf(site, until, words):
    site.install(LSF | {"bjobs": LSF["bjobs"].replace("No unfinished job found", words)})
    with site.cluster("lsf") as shared:
        shared.get()
        assert "#BSUB -n 1" in (site.folder / "script").read_text()
        (site.folder / "queue").write_text("")
        until(lambda: len(site.calls("bsub")) == 2)
        looks = len(site.calls("bjobs"))
        until(lambda: len(site.calls("bjobs")) > looks + 3)
    assert len(site.calls("bsub")) == 2
    assert site.calls("bkill") == ["101 102"]


@pytest.mark.parametrize(
    "bjobs",
    [
        'echo "LSF is down. Please wait ..." >&2; exit 255',
        "[ $(($(wc -l < bjobs.log) % 2)) = 0 ] || cat queue",
        '[ "$LSB_BJOBS_FORMAT" ] && echo PEND || cat queue',
    ],
    ids=["no answer", "every other listing misses it", "the user's format has no id"],
)
def test_a_healthy_job_outlives_a_bad_listing(site, until, monkeypatch, bjobs):
    monkeypatch.setenv("LSB_BJOBS_FORMAT", "stat")
    site.install(LSF | {"bjobs": bjobs})
    with site.cluster("lsf") as shared:
        shared.get()
        until(lambda: len(site.calls("bjobs")) > 6)
        assert (len(site.calls("bsub")), site.calls("bkill")) == (1, [])


def test_a_listing_that_never_shows_a_job_cancels_none_and_does_not_stop_the_run(site, until, monkeypatch):
    monkeypatch.setattr(batch, "_SPARE_JOBS", 1)
    given_up, give_up = [], batch.Submitter._give_up
    monkeypatch.setattr(batch.Submitter, "_give_up", lambda self: given_up.append(give_up(self)))
    site.install(LSF | {"bjobs": ""})
    with site.cluster("lsf") as shared:
        check = shared.get().check
        until(lambda: given_up)
        check()
        assert site.calls("bkill") == []
        (site.folder / "pfcore-102.err").write_text("python: not found\n")  # so this job did run, and end
        given_up.clear()
        until(lambda: len(given_up) > 1)
        with pytest.raises(PfcoreError, match=r'keep ending.*job 102: "python: not found"'):
            check()
    assert site.calls("bkill") == ["101 102"]


@pytest.mark.filterwarnings("ignore:OAR Job memory")
@pytest.mark.parametrize(
    ("kind", "commands", "answer"),
    [
        ("pbs", ("qsub", "qstat", "qdel"), "$id.server"),
        ("sge", ("qsub", "qstat", "qdel"), "Your job $id has been submitted"),
        ("moab", ("msub", "showq", "canceljob"), "Moab.$id"),
        ("oar", ("oarsub", "oarstat", "oardel"), "[RULE 5] default queue\nOAR_JOB_ID=$id"),
    ],
)
def test_the_other_systems_get_the_job_and_lose_it_at_the_end(site, kind, commands, answer):
    submit, listing, cancel = commands
    keep = 'for last; do :; done; { cat "$last" 2>/dev/null || echo "$last"; } > script'
    site.install({submit: f'{keep}; {TAKE}; echo "{answer}"', listing: "cat queue", cancel: ""})
    with site.cluster(kind) as shared:
        address = shared.get().client.scheduler.address
    script = (site.folder / "script").read_text()
    assert address.startswith("tls://127.0.0.1:") and address in script
    assert f"--tls-key {site.folder}/.pfcore-" in script
    assert site.calls(cancel) == ["101"]


@pytest.mark.parametrize(
    ("kind", "options", "variables", "word"),
    [
        ("slurm", {"job_extra_directives": ["-M far"]}, {}, "--clusters=far"),
        (
            "slurm",
            {"job_extra_directives": ["--clusters=near"]},
            {"SBATCH_CLUSTERS": "far"},
            "--clusters=far",
        ),
        ("pbs", {"queue": "long@far"}, {}, "@far"),
    ],
)
def test_the_queue_is_listed_where_the_jobs_went(monkeypatch, kind, options, variables, word):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert word in ClusterSettings(kind=kind, options=options).batch_system().listing_command().words
