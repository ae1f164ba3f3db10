"""Tasks, progress, and the local cluster with its real processes."""

import io
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from fixtures.bench import fill

import pfcore
from pfcore.cluster import dispatch, progress, remote, tasks
from pfcore.cluster.dispatch import Call, Dispatcher
from pfcore.cluster.driver import Order
from pfcore.cluster.settings import ClusterSettings
from pfcore.cluster.watch import Connection
from pfcore.distributions import Normal
from pfcore.errors import ModelError
from pfcore.storage.inventory import progress as stored_progress
from pfcore.study.datasets import make_records
from pfcore.theory import Theory

# A few seconds of work, in a few dozen tasks.
LONG = {"particles": [2000], "replications": 1200, "records": {"simulate": 1, "steps": 200}}
ENDLESS = {**LONG, "model": "linear_gaussian", "replications": 10**5}


def workers_of(process):
    def is_worker(child):
        try:
            return "pfcore.cluster.worker" in child.cmdline()
        except psutil.Error:
            return False

    return [child for child in process.children() if is_worker(child)]


def pieces_of(bench, threads, **changes):
    study = bench.study(**changes)
    wanted = tasks.pending_cells([tasks.Part(study, None, bench.writer(study))])
    return study, wanted, tasks.batches(wanted, lambda: threads)


def seconds_of(batch):
    return sum(len(piece.replications) * piece.pending.pace.seconds for piece in batch)


def test_tasks_cover_what_is_missing_once_and_come_costliest_first(bench):
    study, _, batches = pieces_of(bench, 2, particles=[10, 10**5, 1000], replications=5000)
    batches = list(batches)
    covered = [
        (each.pending.cell.n_particles, i) for batch in batches for each in batch for i in each.replications
    ]
    assert covered == [(n, i) for n in (10**5, 1000, 10) for i in range(5000)]
    assert max(map(seconds_of, batches)) < 1.6
    assert len(batches) / 2 < tasks.count_tasks(study) <= len(batches)


def test_tasks_lengthen_with_the_cluster_and_shrink_at_the_end(bench):
    _, (cell,), batches = pieces_of(bench, 1000, particles=[8], replications=360_000)
    cell.pace.note(0.5, 1)
    lengths = [seconds_of(batch) for batch in batches]
    assert sum(lengths) == 180_000
    assert 29 < lengths[0] < 33 and max(lengths[-500:]) < 13
    assert len(lengths) < 9000


def test_small_cells_travel_together_and_whole(bench):
    _, _, batches = pieces_of(bench, 2, records={"simulate": 50, "steps": 12})
    batches = list(batches)
    assert len(batches) < 10
    assert [piece.is_whole for batch in batches for piece in batch] == [True] * 100


def test_tasks_in_flight_are_bounded_and_leave_nothing_behind(bench, client, monkeypatch, until):
    monkeypatch.setattr(tasks, "LONGEST_TASK_SECONDS", 1e-9)
    monkeypatch.setattr(dispatch, "_BACKLOG_TASKS", 3)
    in_flight, submit = [], Dispatcher.submit
    monkeypatch.setattr(
        Dispatcher, "submit", lambda self, *task: (submit(self, *task), in_flight.append(len(self)))
    )
    bench.run(client)
    assert len(in_flight) == 40
    assert max(in_flight) <= 5 + 3
    bench.check()
    until(lambda: not client.cluster.scheduler.tasks)


def test_results_wait_on_the_workers_for_a_slow_writer(client, until):
    with Dispatcher(Connection(client, 100, 60.0, "")) as dispatcher:
        for number in range(40):
            dispatcher.submit("test", [Call(abs, (), (number,), "", number)])
        states = client.cluster.scheduler.tasks
        until(lambda: [task.state for task in list(states.values())] == ["memory"] * (40 - 16))
        rounds = []
        while len(dispatcher):
            rounds.append(len(list(dispatcher.finished(1.0))))
    assert (max(rounds), sum(rounds)) == (16, 40)


def test_substudies_share_a_cluster(bench, client, tmp_path):
    sweep = bench.study(sweep={"model.parameters.process_variance": [1, 10]})
    orders = [Order(part, make_records(part), tmp_path / part.folder) for part in sweep.substudies()]
    assert fill(orders, client) == 80
    for order, variance in zip(orders, [1, 10], strict=True):
        model = {"name": "growth", "parameters": {"process_variance": variance}}
        bench.check(order.folder / "replications.zarr", model=model)


def test_a_long_record_is_sent_apart_from_the_tasks(bench, client):
    changes = {"records": {"simulate": 1, "steps": 20_000}, "replications": 3}
    bench.run(client, **changes)
    bench.check(**changes)


def test_a_diffusion_is_stored_at_its_report_times(bench, client):
    changes = {"model": "benes", "records": {"simulate": 1, "horizon": 2, "steps": 40, "report_every": 0.5}}
    bench.run(client, **changes)
    assert list(bench.open()["time"].values) == [0.5, 1, 1.5, 2]
    bench.check(**changes)


def test_a_model_error_on_a_worker_is_one_short_message(bench, client, tmp_path):
    class Faulty(pfcore.Model):
        def initial(self):
            return Normal(0.0, 1.0)

        def transition(self, x, t):
            return Normal(x, 1.0)

        def observation(self, x, t):
            return Normal(0.0, x)

    (tmp_path / "y.csv").write_text("y\n1\n2\n3\n")
    with pytest.raises(ModelError, match=r"filter plain, N = \d+.*observation.*replication") as caught:
        bench.run(client, model=Faulty, records={"files": [str(tmp_path / "y.csv")]})
    assert len(str(caught.value)) < 500
    assert bench.open().attrs["complete"] is False


def test_threads_take_turns_at_tasks_that_do_not_fit_together():
    entered = threading.Event()

    def second():
        with remote._reserve(60, 100):
            entered.set()

    with ThreadPoolExecutor() as pool, remote._reserve(60, 100):
        with remote._reserve(5, 100):
            pool.submit(second)
        assert not entered.wait(0.2)
    assert entered.is_set()


@pytest.mark.slow
def test_a_killed_worker_costs_only_its_tasks(bench, until, capsys, background):
    study = bench.study(**LONG)
    run = background(bench.run, ClusterSettings(), 1, **LONG)
    until(lambda: run.done() or stored_progress(study, bench.folder).done)
    (worker,) = workers_of(psutil.Process())
    listening = [each.laddr.ip for each in worker.net_connections() if each.status == "LISTEN"]
    worker.kill()
    assert stored_progress(study, bench.folder).done < 1200
    assert run.result() == 1200
    assert set(listening) == {"127.0.0.1"}
    assert not workers_of(psutil.Process())
    output = capsys.readouterr().err
    assert "Dask dashboard: http://127.0.0.1:" in output
    assert "1,200 of 1,200, done in" in output
    assert "Traceback" not in output
    bench.check(**LONG)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM], ids=lambda number: number.name)
@pytest.mark.slow
def test_workers_end_with_their_driver_and_finished_work_stays(bench, processes, until, number):
    study = bench.study(**ENDLESS)
    driver = processes.start("-c", bench.driver_code({}, **ENDLESS), stderr=subprocess.PIPE)
    done = until(lambda: driver.poll() is not None or stored_progress(study, bench.folder).done)
    (worker,) = workers_of(psutil.Process(driver.pid))
    listening = [
        each.laddr.ip for each in psutil.Process(driver.pid).net_connections() if each.status == "LISTEN"
    ]
    driver.send_signal(number)
    _, errors = driver.communicate(timeout=60)  # the worker holds this pipe too, for as long as it lives
    until(lambda: worker.pid not in psutil.pids() or worker.status() == psutil.STATUS_ZOMBIE, 30)
    assert set(listening) == {"127.0.0.1"}
    assert driver.returncode == (143 if number == signal.SIGTERM else -9)
    assert b"Traceback" not in errors
    assert stored_progress(study, bench.folder).done >= done


@pytest.mark.parametrize("terminal", [False, True])
def test_time_left_goes_by_work_not_by_count(monkeypatch, terminal):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

    clock, screen = Clock(), io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(progress, "time", clock)
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("TERM", "xterm")
    with progress.ProgressBar(done=10, total=1000, work=100.0) as bar:
        for clock.now in (60.0, 70.0):  # a minute in the queue, then one unit of work a second
            bar.advance(1, 10.0)
            bar.show(threads=2)
    assert "12 of 1,000" in screen.getvalue()
    assert "about 1 min 20 s left" in screen.getvalue()
    assert ("\x1b[" in screen.getvalue()) == terminal


def test_a_filter_whose_runs_are_all_equal_runs_once_for_a_block(bench, client, monkeypatch):
    kind, sizes = type(bench.study().algorithms["plain"]), []
    run = kind.run
    monkeypatch.setattr(kind, "theory", lambda _: Theory(uses_particles=False))
    monkeypatch.setattr(kind, "run", lambda *given: (sizes.append(len(given[3])), run(*given))[1])
    monkeypatch.setattr(tasks, "LONGEST_TASK_SECONDS", 1e-9)
    assert bench.run(client) == 40
    estimate = bench.open()["estimate"]
    assert sizes == [1, 1] and (estimate == estimate.isel(replication=0)).all()


def test_a_users_error_names_its_line_and_keeps_what_was_finished(bench, client, tmp_path):
    (tmp_path / "mine.py").write_text(
        "def run(observations, n_particles):\n    return observations[:, 0] + 1 // (n_particles - 16)\n"
    )
    changes = {"filters": {"mine": {"algorithm": f"{tmp_path / 'mine.py'}:run"}}, "particles": [8, 16, 32]}
    with pytest.raises(pfcore.PfcoreError, match=r"filter mine, N = 16.*") as caught:
        bench.run(client, **changes)
    assert all(part in str(caught.value) for part in ("mine.py", "line 2", "ZeroDivisionError"))
    assert bench.open()["status"].sel(n_particles=32).any()
