"""Each filter runs in a process of its own, which answers requests and times itself."""

import functools
import json
import os
import subprocess
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import cases

HERE = Path(__file__).parent
_case = functools.cache(lambda name: getattr(cases, name)())


class Engine(NamedTuple):
    peer: str
    """It runs `with_<peer>.py`."""
    options: Mapping[str, Any] = {}
    checkout: Path = HERE.parents[1]
    """Where pfcore is imported from."""
    cores: int = 1


class Answer(NamedTuple):
    seconds: float
    means: np.ndarray
    log_likelihoods: np.ndarray


class Engines(ExitStack):
    """It starts a process when that is first needed, and ends them all on leaving."""

    def __init__(self, environment: Path) -> None:
        super().__init__()
        self._environment = environment
        self._servers: dict[tuple[Any, ...], subprocess.Popen[str]] = {}

    def run(
        self, engine: Engine, model: str, steps: int, n: int, scheme: str, replications: int, seed: int
    ) -> Answer:
        key = engine.peer, engine.checkout, engine.cores
        server = self._servers.get(key) or self._servers.setdefault(key, self._start(engine))
        assert server.stdin
        assert server.stdout
        request = {
            "model": model,
            "parameters": _case(model).parameters,
            "y": _case(model).y[:steps].tolist(),
        }
        request |= {"n": n, "scheme": scheme, "replications": replications, "seed": seed, **engine.options}
        print(json.dumps(request), file=server.stdin, flush=True)
        seconds, *arrays = json.loads(server.stdout.readline() or sys.exit(f"{engine.peer} stopped"))
        return Answer(seconds, *map(np.array, arrays))

    def _start(self, engine: Engine) -> "subprocess.Popen[str]":
        settings = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "JAX_PLATFORMS": "cpu"}
        python = Path(sys.executable)  # The NumPy filter gets pfcore's NumPy, which is the newer.
        if engine.peer == "pfcore":
            settings["PYTHONPATH"] = str(engine.checkout)
            if engine.checkout != Engine("").checkout and (engine.checkout / ".venv/bin/python").exists():
                python = engine.checkout / ".venv/bin/python"
        elif engine.peer != "numpy":
            python = install_peers(self._environment)
        command = [python, HERE / "serve.py", engine.peer, str(engine.cores)]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        return self.enter_context(subprocess.Popen(command, **pipes, text=True, env=os.environ | settings))


def install_peers(folder: Path) -> Path:
    """The Python of an environment that has the peers."""
    requirements = HERE / "requirements.txt"
    python, done = folder / "bin/python", folder / "installed.txt"
    if not done.exists() or done.read_text() != requirements.read_text():
        print(f"Installing the peers in {folder}", flush=True)
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "-r", requirements], check=True)
        done.write_text(requirements.read_text())
    return python
