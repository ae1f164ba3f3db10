"""Pure tasks on a run's cluster, their errors, and progress in a notebook."""

import os
import sys
import threading
import time

import nbformat
import pytest
from nbclient import NotebookClient

from pfcore import PfcoreError
from pfcore.cluster.session import ClusterSession, SharedConnection
from pfcore.cluster.settings import ClusterSettings
from pfcore.study.tasks import PureTask


@pytest.fixture
def session(client):
    with SharedConnection(client) as connection:
        yield ClusterSession(connection)


def test_results_come_in_order_and_quick_tasks_travel_together(session, client):
    def scaled(factor, number):
        time.sleep(0.05 * (number == 0))
        return factor * number

    before = client.cluster.scheduler.n_tasks
    tasks = [PureTask(str(k), scaled, (k,), 3) for k in range(500)]
    assert list(session.run("test", tasks)) == [3 * k for k in range(500)]
    assert 0 < client.cluster.scheduler.n_tasks - before < 250


def test_brief_work_starts_no_cluster():
    session = ClusterSession(SharedConnection(object()))
    assert list(session.run("test", [PureTask("", pow, (3,), 2)], brief=True)) == [8]


@pytest.mark.parametrize(
    ("cores", "options", "processes"), [(2, {}, 2), (1, {}, 1), (2, {"memory_limit": "2GB"}, 1)]
)
def test_only_spare_local_workers_help_the_driver(cores, options, processes):
    tasks = [PureTask(str(k), lambda _, k: (k, os.getpid()), (k,)) for k in range(7)]
    here = [(k, os.getpid()) for k in range(7)]
    with SharedConnection(ClusterSettings(options=options), cores) as connection:
        session = ClusterSession(connection)
        assert list(session.run_together("test", tasks)) == here  # it starts no cluster
        session.run("test", tasks)
        numbers, places = zip(*session.run_together("test", tasks), strict=True)
    assert numbers == tuple(range(7))
    assert os.getpid() in places
    assert len(set(places)) == processes


def test_a_cluster_of_the_users_does_not_help_the_driver(session):
    tasks = [PureTask(str(k), lambda _: threading.get_ident()) for k in range(4)]
    assert threading.get_ident() not in set(session.run("test", tasks))
    assert set(session.run_together("test", tasks)) == {threading.get_ident()}


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("raise Odd(1, 2)", "Odd: 1 and 2"),
        ("raise SystemExit(4)", "SystemExit: 4"),
        ("{}['a']", "KeyError: 'a'"),
    ],
)
def test_an_error_in_users_code_arrives_with_its_file_line_and_cause(session, statement, cause):
    source = (
        "class Odd(Exception):  # which cannot be unpickled\n"
        "    def __init__(self, a, b):\n"
        "        super().__init__(f'{a} and {b}')\n"
        "def fail(_):\n"
        f"    {statement}\n"
    )
    exec(compile(source, "mine.py", "exec"), scope := {"__name__": "mine", "__file__": "mine.py"})
    with pytest.raises(PfcoreError, match=f"^record 3: mine.py, line 5, in fail: {cause}$"):
        session.run("test", [PureTask("", scope["fail"], label="record 3")])


def test_progress_is_one_updated_line_in_a_notebook(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{sys.prefix}/bin", prepend=":")
    for name in ("JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    code = (
        "from pfcore.cluster import progress\n"
        "progress._NOTEBOOK_GAP_SECONDS = 0\n"
        "with progress.ProgressBar(0, 3, 3.0) as bar:\n"
        "    for _ in range(3):\n"
        "        bar.advance(1, 1.0)\n"
        "        bar.show(threads=2)\n"
    )
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    (output,) = NotebookClient(notebook, timeout=120, kernel_name="python3").execute().cells[0].outputs
    assert output.data["text/html"].startswith(
        '<progress value="1.000"></progress> replications: 3 of 3, done'
    )
