"""Real Slurm: `.ci/with-slurm pytest tests/cluster/test_slurm.py`."""

import json
import os
import shutil
import signal
import subprocess
import time

import dask
import psutil
import pytest
from fixtures.bench import SMALL

from pfcore import PfcoreError
from pfcore.cli import main
from pfcore.cluster import batch
from pfcore.cluster.session import SharedConnection
from pfcore.cluster.settings import ClusterSettings


def ask(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=60, check=True).stdout


def why_no_slurm():
    if "SLURM_CONF" not in os.environ:
        return "SLURM_CONF is not set"
    if not shutil.which("sinfo"):
        return "sinfo is not installed"
    try:
        nodes = set(ask("sinfo", "--noheader", "--format=%o").split())
    except subprocess.SubprocessError:
        return "sinfo does not answer"
    # On a login node, `make test` must not queue jobs on a real cluster.
    return None if nodes <= {"127.0.0.1", "localhost"} else "this Slurm has nodes beyond this machine"


class Slurm:
    """Cluster settings whose jobs carry a name of their own."""

    def __init__(self, folder):
        self.folder = folder
        self.name = f"pfcore-{os.getpid()}-{folder.name}"

    def file(self, options=(), **keys):
        shared = {"log_directory": str(self.folder), "shared_temp_directory": str(self.folder)}
        job = {"cores": 1, "memory": "2GB", "walltime": "00:10:00", "interface": "lo", "job_name": self.name}
        return {"kind": "slurm", "wait": 180, **keys, "options": {**job, **shared, **dict(options)}}

    def settings(self, options=(), **keys):
        return ClusterSettings.checked(self.file(options, **keys))

    def jobs(self, states="pending,running"):
        return ask("squeue", "--noheader", f"--name={self.name}", f"--states={states}", "--format=%i").split()

    def logs(self):
        return "".join(path.read_text() for path in self.folder.glob("*.err"))


@pytest.fixture
def slurm(tmp_path):
    if reason := why_no_slurm():
        if os.environ.get("PFCORE_REQUIRE_SLURM") == "1":
            pytest.fail(f"Slurm is required, but {reason}")
        pytest.skip(f"no Slurm: {reason}; as root, .ci/with-slurm COMMAND starts a private one")
    slurm = Slurm(tmp_path)
    yield slurm
    ask("scancel", f"--name={slurm.name}")


HELD = {"job_extra_directives": ["--hold"]}


@pytest.fixture
def limited_sbatch(tmp_path, monkeypatch):
    """An `sbatch` that passes the first job on to Slurm and refuses the rest; returns its list of calls.

    Slurm itself limits a user's jobs only with an accounting database.
    """
    script = tmp_path / "bin" / "sbatch"
    script.parent.mkdir()
    script.write_text(
        f"#!/bin/sh\necho >> {tmp_path}/calls\n"
        f'mkdir {tmp_path}/taken 2>/dev/null && exec {shutil.which("sbatch")} "$@"\n'
        "echo 'sbatch: error: QOSMaxSubmitJobPerUserLimit' >&2; exit 1\n"
    )
    script.chmod(0o755)
    monkeypatch.setenv("PATH", f"{script.parent}{os.pathsep}{os.environ['PATH']}")
    return lambda: (tmp_path / "calls").read_text().count("\n")


def test_a_study_runs_over_tls_on_the_jobs_that_it_gets_and_leaves_none(
    bench, slurm, limited_sbatch, capsys, monkeypatch
):
    (slurm.folder / "random.py").write_text("raise SystemExit('not the library')")
    monkeypatch.chdir(slurm.folder)
    started = time.monotonic()
    assert bench.run(slurm.settings(jobs=50)) == 40
    assert 2 <= limited_sbatch() <= 2 + (time.monotonic() - started) / 15
    assert capsys.readouterr().err.count("QOSMaxSubmitJobPerUserLimit") == 1
    assert not slurm.jobs()
    assert "tls://127.0.0.1" in slurm.logs()
    assert not list(slurm.folder.glob(".pfcore-*")), "the run's keys are left behind"
    bench.check()


@pytest.mark.slow
def test_an_adaptive_cluster_grows_and_replaces_workers_that_retire(bench, slurm, until, background):
    endless = {"particles": [2000], "replications": 10**6, "records": {"simulate": 1, "steps": 200}}
    settings = slurm.settings(jobs={"minimum": 0, "maximum": 2}, lifetime=8)
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1s"}):
        run = background(bench.run, settings, **endless)
        until(lambda: run.done() or len(slurm.jobs()) == 2)
        until(lambda: run.done() or ("lifetime-reached" in slurm.logs() and len(slurm.jobs("all")) > 2))
        background.interrupt()
        assert isinstance(run.exception(timeout=120), KeyboardInterrupt)
    assert not slurm.jobs()


@pytest.mark.slow
def test_a_job_that_dies_before_connecting_or_loses_its_workers_is_replaced(slurm, until, monkeypatch):
    monkeypatch.setattr(batch, "_LISTING_SECONDS", (0.5, 1))
    once = f"mkdir {slurm.folder}/died && exit 1"
    settings = slurm.settings({"cores": 2, "job_cpu": 1, "job_script_prologue": [once]})
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1s"}),
        SharedConnection(settings, holds_gil=True) as shared,
    ):
        connection = shared.get()
        connection.client.wait_for_workers(2, timeout=120)
        assert len(slurm.jobs("failed")) == 1
        workers = connection.client.run(os.getpid)
        assert len(set(workers.values())) == 2
        for pid in workers.values():
            listening = [each for each in psutil.Process(pid).net_connections() if each.status == "LISTEN"]
            assert {each.laddr.ip for each in listening} == {"127.0.0.1"}
        (first,) = slurm.jobs()
        ask("scancel", first)
        until(lambda: set(slurm.jobs()) - {first})
    assert not slurm.jobs()


def test_jobs_that_always_die_are_not_replaced_for_ever(bench, slurm, monkeypatch):
    monkeypatch.setattr(batch, "_LISTING_SECONDS", (0.5, 1))
    monkeypatch.setattr(batch, "_SPARE_JOBS", 2)
    with pytest.raises(PfcoreError, match=r"keep ending before their workers connect.*/no/python"):
        bench.run(slurm.settings({"python": "/no/python"}, jobs=2))
    assert len(slurm.jobs("all")) == 4


MANY_JOBS = """
import asyncio, resource, sys
from pfcore.cluster.session import SharedConnection
from pfcore.cluster.settings import ClusterSettings

async def as_under_snakemake():
    with SharedConnection(ClusterSettings.checked({settings!r})) as shared:
        connection = shared.get()
        sys.stdin.read()
    print(connection.client.cluster.status.name)

resource.setrlimit(resource.RLIMIT_NOFILE, (128, 128))
asyncio.run(as_under_snakemake())
"""


def test_many_jobs_need_few_descriptors_and_the_cluster_closes_in_silence(slurm, processes, until):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    driver = processes.start("-c", MANY_JOBS.format(settings=slurm.file(HELD, jobs=64)), text=True, **pipes)
    until(lambda: driver.poll() is not None or len(slurm.jobs()) == 64)
    assert driver.communicate("", timeout=120) == ("closed\n", "")
    assert len(slurm.jobs("cancelled")) == 64
    driver.stdin = None  # closed by now


def test_not_even_kill_9_leaves_a_job_or_a_key(slurm, processes, until):
    code = MANY_JOBS.format(settings=slurm.file(HELD, jobs=1))
    driver = processes.start("-c", code, stdin=subprocess.PIPE)
    until(slurm.jobs)
    assert [file.stat().st_mode & 0o777 for file in slurm.folder.glob(".pfcore-*")] == [0o600] * 3
    until(lambda: len(psutil.Process(driver.pid).children()) == 1)  # `sbatch` has answered
    time.sleep(0.5)
    driver.kill()
    until(lambda: not slurm.jobs())
    assert not list(slurm.folder.glob(".pfcore-*"))


def test_no_setting_of_squeue_or_scancel_hides_a_healthy_job(slurm, until, monkeypatch):
    hiding = {
        "STATES": "RUNNING",
        "PARTITION": "gpu",
        "ACCOUNT": "other",
        "NAMES": "other",
        "USERS": "nobody",
    }
    monkeypatch.setattr(batch, "_LISTING_SECONDS", (0.1, 0.1))
    looks, find_dead = [], batch.Submitter._find_dead
    monkeypatch.setattr(batch.Submitter, "_find_dead", lambda *given: looks.append(1) or find_dead(*given))
    with monkeypatch.context() as patch:
        for name, value in hiding.items():
            patch.setenv(f"SQUEUE_{name}", value)
        patch.setenv("SCANCEL_STATE", "RUNNING")
        with SharedConnection(slurm.settings(HELD, jobs=2)) as shared:
            shared.get()
            until(lambda: len(looks) > 4)
            for name in hiding:
                assert os.environ[f"SQUEUE_{name}"]  # the user's own settings stay
            patch.undo()
            assert len(slurm.jobs("all")) == len(slurm.jobs("pending")) == 2
    assert len(slurm.jobs("cancelled")) == 2


def test_jobs_that_never_start_are_given_up_and_cancelled(bench, slurm):
    with pytest.raises(PfcoreError, match=r"no workers came.*raise `wait`"):
        bench.run(slurm.settings(HELD, jobs=2, wait=1))
    assert len(slurm.jobs("cancelled")) == 2


def test_a_refused_job_is_told_at_once(bench, slurm):
    with pytest.raises(PfcoreError, match=r"`sbatch` did not take the job: .*partition"):
        bench.run(slurm.settings({"queue": "absent"}))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda number: number.name)
def test_a_signal_cancels_the_jobs(bench, slurm, processes, until, number):
    # A shell starts a background command with SIGINT ignored.
    heed = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    driver = processes.start("-c", heed + bench.driver_code(slurm.file(HELD, jobs=2)))
    until(lambda: len(slurm.jobs()) == 2)
    driver.send_signal(number)
    assert driver.wait(timeout=60) == (-signal.SIGINT if number == signal.SIGINT else 143)
    assert len(slurm.jobs("cancelled")) == 2


def test_a_machine_that_cannot_submit_says_so(bench, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(PfcoreError, match="`sbatch` is not on the PATH"):
        bench.run(Slurm(tmp_path).settings())


def test_a_task_too_large_for_a_job_is_refused_before_queueing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))  # an attempt to queue would end in another message
    (tmp_path / "study.yaml").write_text(json.dumps(SMALL | {"particles": [2**26], "replications": 2}))
    (tmp_path / "slurm.yaml").write_text(json.dumps(Slurm(tmp_path).file({"memory": "500MB"})))
    assert main(["run", "study.yaml", "--cluster", "slurm.yaml"]) == 1
    assert "a worker has 500 MB" in capsys.readouterr().err
