"""A small study of a user's own model, and ways to run it."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import yaml

from pfcore.pipeline.bundle import SNAKEFILE

MODEL = """
import pfcore
from pfcore.distributions import Normal

class Walk(pfcore.Model):
    sd: float = 1.0

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, t):
        return Normal(0.9 * x, self.sd)

    def observation(self, x, t):
        return Normal(x, 1.0)
"""

STUDY = {
    "name": "walk",
    "seed": 7,
    "model": "model.py:Walk",
    "records": {"simulate": 1, "steps": 20},
    "filters": {"plain": {}, "modified": {"threshold": 0.05}},
    "particles": [32, 128, 512],
    "replications": 40,
    "moments": [2],
}


@pytest.fixture(scope="session")
def write_study():
    """Write study.yaml, with these keys changed, and its model.py into a folder."""

    def write(folder: Path, **changes) -> Path:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "model.py").write_text(MODEL)
        (folder / "study.yaml").write_text(yaml.safe_dump(STUDY | changes, sort_keys=False))
        return folder / "study.yaml"

    return write


class Command:
    """A command in a process group of its own, as a shell starts it."""

    def __init__(self, arguments, folder: Path, logs: Path) -> None:
        self._out, self._err = logs / "stdout", logs / "stderr"
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = subprocess.Popen(
                [sys.executable, "-m", *map(str, arguments)],
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )

    @property
    def stdout(self) -> str:
        return self._out.read_text()

    @property
    def stderr(self) -> str:
        return self._err.read_text()

    def send(self, number: int) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, number)

    def ends_with(self, status: int) -> "Command":
        assert self.process.wait(timeout=600) == status, self.stderr
        assert "Traceback" not in self.stderr, self.stderr
        return self


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """Start `snakemake ...` or `pfcore ...` in a folder. Whatever still runs at the end is killed."""
    commands = []

    def start(folder: Path, program: str, *arguments) -> Command:
        snakefile = ["--snakefile", SNAKEFILE] if program == "snakemake" else []
        commands.append(Command([program, *snakefile, *arguments], folder, tmp_path_factory.mktemp("output")))
        return commands[-1]

    yield start
    for command in commands:
        if command.process.poll() is None:
            command.send(signal.SIGKILL)
            command.process.wait()


@pytest.fixture(scope="module")
def client():
    """A scheduler and a worker inside the tests' process, where the filter is compiled only once."""
    from distributed import Client, LocalCluster

    settings = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(processes=False, protocol="tcp", host="127.0.0.1", **settings) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="session")
def stamps():
    """Each file below a folder, with what changes whenever it is written."""

    def stamps(folder: Path, pattern: str = "*") -> dict[str, tuple[int, int]]:
        files = {path: path.stat() for path in folder.rglob(pattern) if path.is_file()}
        return {
            str(path.relative_to(folder)): (stat.st_ino, stat.st_mtime_ns) for path, stat in files.items()
        }

    return stamps
