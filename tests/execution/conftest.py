"""Small real studies, and real Dask processes on the loopback address."""

import ctypes
import json
import os
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import Client

from pfcore.execution.driver import replicate
from pfcore.execution.stores import is_whole
from pfcore.execution.writer import Writer
from pfcore.filters.prepared import prepare_filter
from pfcore.study.loading import load_study
from pfcore.study.records import make_records
from pfcore.variables import REPLICATIONS

SMALL = {
    "name": "small",
    "seed": 7,
    "model": "growth",
    "records": {"simulate": 1, "steps": 12},
    "filters": {"plain": {}},
    "particles": [8, 32],
    "replications": 20,
}


class Bench:
    """A results folder, and the studies that are run in it."""

    def __init__(self, folder):
        self.folder = folder
        self.store = folder / "replications.zarr"

    def study(self, **changes):
        return load_study({**SMALL, **changes})

    def run(self, where, cores=None, **changes):
        study = self.study(**changes)
        return replicate([(study, make_records(study), self.folder)], where, cores)

    def writer(self, study):
        return Writer(study, make_records(study), self.folder)

    def open(self, store=None, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return xr.open_zarr(store or self.store, **options).load()

    def check(self, store=None, **changes):
        """The store is whole and holds what the filter gives when called directly, with no Dask or Zarr."""
        study, found = self.study(**changes), self.open(store)
        assert is_whole(store or self.store)
        assert list(found["filter"].values) == list(study.filters)
        assert list(found["n_particles"].values) == study.particles
        assert list(found["functional"].values) == study.functionals
        assert found.sizes["record"] == study.n_records
        for record, observations in enumerate(make_records(study)["observation"].values):
            for name, options in study.filters.items():
                prepared = prepare_filter(study.model, observations, study.functionals, options, study.clock)
                for n in study.particles:
                    runs = prepared.run(
                        n, replications=list(range(study.replications)), seed=study.seed, record=record
                    )
                    cell = found.sel(record=record, filter=name, n_particles=n)
                    for variable in REPLICATIONS:
                        np.testing.assert_array_equal(cell[variable].values, getattr(runs, variable))

    def driver_code(self, cluster, **changes):
        """A program that runs a study here, for tests that send it signals."""
        return (
            "from pathlib import Path\n"
            "from pfcore.execution.driver import replicate\n"
            "from pfcore.execution.settings import ClusterSettings\n"
            "from pfcore.study.loading import load_study\n"
            "from pfcore.study.records import make_records\n"
            f"study = load_study({ {**SMALL, **changes}!r})\n"
            f"where = ClusterSettings.checked({cluster!r})\n"
            f"replicate([(study, make_records(study), Path({str(self.folder)!r}))], where, 1)\n"
        )


@pytest.fixture
def bench(tmp_path):
    return Bench(tmp_path / "results" / "small")


@pytest.fixture(scope="module")
def client():
    """A user's own client. Its worker shares this process, and so the compiled filter."""
    with Client(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=0,
        set_as_default=False,
    ) as client:
        yield client


def _until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return value


@pytest.fixture
def until():
    return _until


class Background:
    """Runs calls in one other thread, which can be interrupted as a Snakemake rule is."""

    def __init__(self, pool):
        self._pool = pool
        self._thread = pool.submit(threading.get_ident).result()
        self._latest = None

    def __call__(self, *call, **options):
        self._latest = self._pool.submit(*call, **options)
        return self._latest

    def interrupt(self):
        if self._latest and not self._latest.done():
            error = ctypes.py_object(KeyboardInterrupt)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(self._thread), error)


@pytest.fixture
def background():
    with ThreadPoolExecutor(1) as pool:
        yield (background := Background(pool))
        background.interrupt()


class Processes:
    """Python processes in a folder of their own, all ended with the test."""

    def __init__(self, folder):
        self.folder = folder
        self.started = []
        folder.mkdir()

    def start(self, *arguments, path=None, **options):
        environment = {**os.environ, **({"PYTHONPATH": str(path)} if path else {})}
        with (self.folder / f"{len(self.started)}.log").open("w") as log:
            options = {"stdout": log, "stderr": log, **options}
            process = subprocess.Popen(
                [sys.executable, *arguments], cwd=self.folder, env=environment, **options
            )
        self.started.append(process)
        return process

    def scheduler(self, path=None):
        file = self.folder / "scheduler.json"
        where = ["--host", "127.0.0.1", "--port", "0", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        self.start("-m", "dask", "scheduler", *where, "--scheduler-file", str(file), path=path)

        def address():
            with suppress(OSError, ValueError):
                return json.loads(file.read_text())["address"]

        return _until(address)

    def worker(self, address, *arguments, path=None):
        where = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        return self.start(
            "-m", "dask", "worker", address, *where, "--nthreads", "1", "--no-nanny", *arguments, path=path
        )

    def end(self):
        for process in self.started:
            if process.poll() is None:
                for each in [*psutil.Process(process.pid).children(recursive=True), process]:
                    with suppress(psutil.NoSuchProcess):
                        each.kill()
            process.communicate()


@pytest.fixture
def processes(tmp_path):
    processes = Processes(tmp_path / "elsewhere")
    yield processes
    processes.end()
