"""Real Slurm: `.ci/with-slurm pytest tests/execution/test_slurm.py`."""

import os
import shutil
import signal
import subprocess

import dask
import pytest

from pfcore import PfcoreError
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


def test_a_study_runs_over_tls_and_leaves_no_job(bench, slurm):
    assert bench.run(slurm.settings(jobs=1)) == 40
    assert not slurm.jobs()
    assert "tls://127.0.0.1" in slurm.logs()
    assert not list(slurm.folder.glob(".dask-jobqueue*")), "the run's keys are left behind"
    bench.check()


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


def test_a_task_too_large_for_a_job_is_refused_before_queueing(bench, tmp_path):
    with pytest.raises(PfcoreError, match="a worker has 500 MB"):
        bench.run(Slurm(tmp_path).settings({"memory": "500MB"}), particles=[2**26], replications=1)
