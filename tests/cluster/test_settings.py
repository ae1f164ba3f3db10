import re
from pathlib import Path

import pytest

from pfcore import PfcoreError
from pfcore.cluster import local
from pfcore.cluster.settings import BATCH_SYSTEMS, ClusterSettings, choose_cluster, load_cluster

SHIPPED = Path(__file__).parents[2] / "config" / "clusters"
JOB = "options: {cores: 1, memory: 2GB}"


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))

    def load(text):
        (tmp_path / "cluster.yaml").write_text(text.replace("; ", "\n"))
        return load_cluster(tmp_path / "cluster.yaml")

    return load


def test_the_shipped_files_load_and_so_do_their_comments(load):
    assert load_cluster(SHIPPED / "local.yaml").worker_bytes == 2 * 10**9
    slurm = load_cluster(SHIPPED / "slurm.yaml")
    assert (slurm.jobs.minimum, slurm.jobs.maximum, slurm.patience, slurm.lifetime) == (2, 2, 3600, 3300)
    text = re.sub(r"(?m)^  # (\w+: )", r"  \1", (SHIPPED / "slurm.yaml").read_text()).replace("; ", ", ")
    assert load(text).options["interface"] == "ib0"


@pytest.mark.parametrize("kind", BATCH_SYSTEMS)
def test_every_batch_system_gets_tls_and_a_private_dashboard(load, kind):
    arguments = load(f"kind: {kind}; {JOB}").batch_system().cluster_arguments()
    assert arguments["security"] is True
    assert arguments["scheduler_options"]["dashboard_address"] == "127.0.0.1:0"


def job_script(settings, holds_gil=False):
    """What dask-jobqueue would submit."""
    system = settings.batch_system()
    arguments = system.cluster_arguments(holds_gil)
    for key in ("silence_logs", "security", "scheduler_options"):
        del arguments[key]
    return system.cluster_class.job_cls("tls://127.0.0.1:1", name="job", **arguments).job_script()


@pytest.mark.filterwarnings("ignore:OAR Job memory")
@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("slurm", ["--cpus-per-task=4", "--mem=8G", "-t 01:30:00"]),
        ("pbs", ["ncpus=4:mem=8192MB", "walltime=01:30:00"]),
        ("moab", ["ncpus=4:mem=8192MB", "walltime=01:30:00"]),
        ("sge", ["#$ -pe smp 4\n", "#$ -l mem_free=2048M\n", "h_rt=01:30:00"]),
        ("lsf", ["#BSUB -n 4\n", "#BSUB -W 01:30\n"]),
        ("oar", ["core=4,walltime=01:30:00", "#OAR -E {logs}/"]),
        ("htcondor", ["MY.DaskWorkerDisk = 1000000000", "EnteredCurrentStatus > 5400"]),
    ],
)
def test_one_cluster_file_asks_every_system_for_the_same(load, tmp_path, kind, lines):
    settings = load(f"kind: {kind}; lifetime: 80m; options: {{cores: 4, memory: 8GiB, walltime: '01:30:00'}}")
    script, logs = job_script(settings), tmp_path / ".pfcore" / "jobs"
    for line in (*lines, "{logs}", " -P -m ", "--dashboard-address 127.0.0.1:0", "OPENBLAS_NUM_THREADS=1"):
        assert line.format(logs=logs) in script
    assert "--nthreads 4 " in script
    assert re.search("--nthreads 1 .*--nworkers 4 ", job_script(settings, holds_gil=True))


def test_a_site_s_own_directives_are_not_doubled(load):
    own = "resource_spec: h_vmem=2G, job_extra_directives: [-pe threads 4, -l h_rt=9:00:00]"
    script = job_script(load(f"kind: sge; lifetime: 8h; options: {{cores: 4, memory: 8GB, {own}}}"))
    assert script.count("-pe ") == 1
    assert "mem_free" not in script


@pytest.mark.parametrize(
    ("kind", "text", "seconds"),
    [
        ("slurm", 90, 5400),
        ("slurm", "10:30", 630),
        ("slurm", "1-2", 93600),
        ("slurm", "1-0:0:5", 86405),
        ("slurm", "UNLIMITED", None),
        ("pbs", 90, 90),
        ("lsf", "10:30", 37800),
        ("oar", 2, 7200),
    ],
)
def test_each_system_reads_a_walltime_in_its_own_way(kind, text, seconds):
    assert BATCH_SYSTEMS[kind]({"walltime": text}).walltime == seconds


def test_a_quoted_number_of_jobs(load):
    assert load(f'kind: slurm; jobs: "2"; {JOB}').jobs.minimum == 2


def test_tls_can_be_turned_off(load):
    settings = load("kind: slurm; options: {cores: 1, memory: 2GB, security: false}")
    assert settings.batch_system().cluster_arguments()["security"] is None


@pytest.mark.parametrize(("text", "seconds"), [("90", 90), ("1.5m", 90), ("2 h", 7200), ("01:30:00", 5400)])
def test_durations(load, text, seconds):
    assert load(f"wait: {text}").patience == seconds


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "must hold keys and values"),
        ("kind: slrum", 'kind: unknown kind "slrum"; did you mean "slurm"'),
        ("kind:", "kind: has no value; choose from local"),
        ("kind: slurm; job: 2", 'job: unknown option; did you mean "jobs"'),
        (f"kind: slurm; jobs: 0; {JOB}", "jobs: must be a positive whole number"),
        (f"kind: slurm; jobs: {{minimum: 3, maximum: 2}}; {JOB}", "jobs.minimum: 3 is above the maximum"),
        (f"kind: slurm; wait: soon; {JOB}", "wait: must be a positive duration"),
        ("kind: slurm; options: {cores: 1}", "options.memory: is required"),
        ("kind: slurm; options: {cores: 0, memory: 1GB}", "options.cores: must be a positive whole number"),
        ("kind: slurm; options: {cores: 1, memory: lots}", "options.memory: must be a size"),
        ("kind: slurm; options: {cores: 1, memory: 16}", "options.memory: must be a size"),
        ("kind: slurm; options: {waltime: 1h}", 'options.waltime: unknown option; did you mean "walltime"'),
        ("kind: slurm; options: {n_workers: 2}", "use `jobs`"),
        (f"kind: slurm; lifetime: 1h; {JOB}", "lifetime: 3600 s is not under the jobs' walltime of 1800 s"),
        ("kind: lsf; lifetime: 2h; options: {cores: 1, memory: 1GB, walltime: '1:30'}", "walltime of 5400 s"),
        ("kind: slurm; options: {cores: 1, memory: 1GB, walltime: long}", "options.walltime: must look like"),
        ("kind: pbs; options: {cores: 1, memory: 1GB, job_script_prologue: ls}", "must be a list"),
        ("kind: scheduler", "address: is required"),
        ("kind: scheduler; address: head", "address: must look like tcp://head:8786"),
        ("jobs: 2", "jobs: does not apply to kind local"),
        ("options: {n_worker: 2}", 'options.n_worker: unknown option; did you mean "n_workers"'),
    ],
)
def test_a_mistake_is_named(load, text, message):
    with pytest.raises(PfcoreError, match=rf"cluster\.yaml: .*{re.escape(message)}"):
        load(text)


def test_the_command_line_chooses_one_place():
    assert choose_cluster().kind == "local"
    assert choose_cluster(scheduler="head:8786").address == "head:8786"
    with pytest.raises(PfcoreError, match="not both"):
        choose_cluster(SHIPPED / "local.yaml", "head:8786")
    with pytest.raises(PfcoreError, match=r"absent\.yaml"):
        choose_cluster("absent.yaml")


def test_local_workers_use_each_core_once_and_can_hold_the_largest_task():
    assert local.worker_threads(ClusterSettings(), 2) == [2]
    assert local.worker_threads(ClusterSettings(), 9) == [4, 5]
    assert local.worker_threads(ClusterSettings(), 9, task_bytes=local.machine_memory() // 2) == [9]
    assert local.worker_threads(ClusterSettings(options={"threads_per_worker": 1}), 3) == [1, 1, 1]


def test_python_code_gets_a_local_process_for_each_core_that_memory_allows():
    assert local.worker_threads(ClusterSettings(), 3, holds_gil=True) == [1, 1, 1]
    assert local.worker_threads(ClusterSettings(), 3, local.machine_memory() // 2, holds_gil=True) == [3]
