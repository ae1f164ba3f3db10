"""What travels to a worker, what the worker must have installed, and how it runs a task.

Every release keeps this module's name, `run_task` and its first argument, so that a worker of one release
can refuse the tasks of another. The module imports little, since a worker loads it to describe itself.
"""

import hashlib
import io
import pickle
import re
import sys
import sysconfig
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib import import_module, metadata
from importlib.util import find_spec
from pathlib import Path
from types import CodeType
from typing import Any

import cloudpickle

from pfcore import version
from pfcore.cluster import dask_internals
from pfcore.errors import CollapsedPoolError, ModelError, PfcoreError

# The libraries that tasks use, by the names under which they are installed.
_LIBRARIES = (
    *("numpy", "scipy", "llvmlite", "pandas", "xarray", "zarr", "numcodecs", "google-crc32c"),
    *("pydantic", "cloudpickle", "dask", "distributed"),
)
_NOT_ON_WORKERS = ("api", "bundled", "cli", "report")  # folders of pfcore
# Dask stops giving a worker tasks at 80% of its memory limit.
_USABLE_SHARE = 0.7
_memory = threading.Condition()
_reserved: list[int] = []
_unpickling = threading.Lock()


def release() -> str:
    return f"{version.__version__} (random streams {version.STREAM_VERSION})"


@cache
def installed() -> dict[str, str]:
    """The versions of Python, pfcore and the libraries in this process. A missing library has no entry."""
    root, digest = Path(version.__file__).parent, hashlib.sha256()
    for path in sorted(root.rglob("[!.]*.py")):
        if path.relative_to(root).parts[0] not in _NOT_ON_WORKERS:
            digest.update(path.read_bytes())
    found = {"pfcore": release(), "source": digest.hexdigest()[:8]}
    found["Python"] = "{}.{}".format(*sys.version_info)
    for library in _LIBRARIES:
        module = library.replace("-", "_")
        if loaded := getattr(sys.modules.get(module), "__version__", None):
            found[library] = str(loaded)
        elif find_spec(module):
            found[library] = "unknown"
            with suppress(metadata.PackageNotFoundError):
                found[library] = metadata.version(library)
    return found


def __getattr__(name: str) -> dict[str, str]:
    """`INSTALLED` lets a driver ask with `pkgutil.resolve_name`, which any Python can unpickle."""
    if name == "INSTALLED":
        return installed()
    raise AttributeError(f"module {__name__} has no attribute {name}")


@cache
def _oldest_versions() -> dict[str, str]:
    """The lower bounds that pfcore declares. A checkout that was never installed has none."""
    with suppress(metadata.PackageNotFoundError):
        return dict(re.findall(r"(?m)^([\w-]+)>=([\d.]+)$", "\n".join(metadata.requires("pfcore") or ())))
    return {}


def _numbers(release: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", release)[:3]]


def wrong_pfcore(worker: str, has: str, wanted: str) -> PfcoreError:
    return PfcoreError(
        f"worker {worker} has {has}, and this run needs pfcore version {wanted}; "
        "install the same version on every worker, or stop that worker, and run again"
    )


def check_worker(address: str, worker: dict[str, str], driver: dict[str, str], sends_code: bool) -> None:
    """Raise if a worker cannot work for the driver. Both are described as `installed` does it.

    Datasets travel as plain arrays, so most libraries need only be recent enough. The user's own code
    travels as bytecode, which crashes any other minor version of Python.
    """
    if worker["pfcore"] != driver["pfcore"]:
        raise wrong_pfcore(address, f"pfcore {worker['pfcore']}", driver["pfcore"])
    if worker["source"] != driver["source"]:
        has, wanted = (f"{each['pfcore']} with the source {each['source']}" for each in (worker, driver))
        raise wrong_pfcore(address, f"another commit or an edited copy of pfcore, {has}", wanted)
    problems = []
    if sends_code and worker["Python"] != driver["Python"]:
        problems.append(
            f"it has Python {worker['Python']}, and your own code can only be sent to Python "
            f"{driver['Python']}, which the driver has"
        )
    for library in (name for name in _LIBRARIES if name in driver and worker.get(name) != driver[name]):
        has, oldest = worker.get(library, ""), _oldest_versions().get(library, "")
        if not has:
            problems.append(f"it lacks {library}")
        elif [] < _numbers(has) < _numbers(oldest):
            problems.append(f"it has {library} {has}, and pfcore needs {oldest} or later")
        elif library == "numpy" and _numbers(has)[:1] not in ([], _numbers(driver[library])[:1]):
            problems.append(f"it has numpy {has}, whose arrays the driver's {driver[library]} may not read")
    if problems:
        raise PfcoreError(
            f"worker {address} cannot work for this run: {'; '.join(problems)}. Give it the driver's "
            "environment, or stop it, and run again. Finished work is kept."
        )


class Packer:
    """Pickles values for a process whose libraries may be of other versions, and notes any code in them.

    A pickled dataset would hold the internals of xarray, the indexes of pandas and the codecs of Zarr.
    It is sent as plain arrays and made again on arrival.
    """

    def __init__(self) -> None:
        self.has_code = False

    def reduce(self, value: Any) -> Any:
        self.has_code |= type(value) is CodeType
        kind = type(value)
        if not str(kind.__module__).startswith("xarray."):
            return NotImplemented
        if kind.__name__ == "Dataset":
            return _from_xarray, ("Dataset", _plain(value.data_vars), _plain(value.coords), value.attrs)
        if kind.__name__ == "DataArray":
            parts = (value.values, _plain(value.coords), value.dims, value.name, value.attrs)
            return _from_xarray, ("DataArray", *parts)
        return NotImplemented

    def dumps(self, value: Any) -> bytes:
        _Pickler(buffer := io.BytesIO(), self).dump(value)
        return buffer.getvalue()


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, packer: Packer) -> None:
        super().__init__(file)
        self._packer = packer

    def reducer_override(self, value: Any) -> Any:
        reduced = self._packer.reduce(value)
        return super().reducer_override(value) if reduced is NotImplemented else reduced


def _plain(arrays: Any) -> dict[str, tuple[Any, ...]]:
    variables = {name: arrays.variables[name] for name in arrays}
    return {name: (each.dims, each.values, each.attrs) for name, each in variables.items()}


def _from_xarray(kind: str, *arguments: Any) -> Any:
    return getattr(import_module("xarray"), kind)(*arguments)


@dataclass
class Outcome:
    """A task's pickled results, each with its wall time. If there is an error, the next call raised it."""

    results: list[tuple[bytes, float]]
    error: Exception | None = None


def run_task(wanted: str, task: tuple[dict[str, str], bool, bytes], shared: list[bytes]) -> Outcome:
    """Make calls in turn. An error is returned, since raising it would lose the results before it.

    `task` holds what the driver has installed, whether any code is sent, and the pickled calls.
    """
    from distributed import get_worker

    worker, outcome = get_worker(), Outcome([])
    if release() != wanted:
        return Outcome([], wrong_pfcore(worker.address, f"pfcore {release()}", wanted))
    driver, sends_code, calls = task
    try:
        with _unpickling:  # unpickling imports, and threads that import at once may see modules half made
            # A worker that has just joined can be given a task before the driver has looked at it.
            check_worker(worker.address, installed(), driver, sends_code)
            unpickled = pickle.loads(calls)
        for function, places, arguments, size in unpickled:
            with _reserve(size, dask_internals.memory_limit(worker)):
                with _unpickling:  # otherwise each of a hundred threads would make its own copy
                    values = [_unpickle(shared[place]) for place in places]
                started = time.perf_counter()
                result = function(*values, *arguments)
                outcome.results.append((Packer().dumps(result), time.perf_counter() - started))
    except BaseException as error:  # a user's code may call `sys.exit`
        outcome.error = _portable(error, worker.address, driver)
    return outcome


_unpickle = lru_cache(maxsize=6)(pickle.loads)


def _portable(error: BaseException, worker: str, driver: dict[str, str]) -> Exception:
    """The error as one that any driver can unpickle, with the file and line if a user's code raised it."""
    if isinstance(error, PfcoreError):
        kinds = (ModelError, CollapsedPoolError, PfcoreError)
        return next(kind for kind in kinds if isinstance(error, kind))(str(error))
    if isinstance(error, MemoryError):
        return PfcoreError(f"worker {worker} ran out of memory; lower N, or give the workers more")
    cause = f"{type(error).__name__}: {error!s:.500}"
    libraries = (str(Path(version.__file__).parent), sysconfig.get_path("stdlib"), "<frozen ")
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        code = frame.f_code
        file = frame.f_globals.get("__file__") or code.co_filename  # cloudpickle blanks the code's own
        if not file.startswith(libraries) and "-packages" not in file:
            return PfcoreError(f"{file}, line {line}, in {code.co_name}: {cause}")
    if isinstance(error, ImportError):
        return PfcoreError(
            f"worker {worker} lacks a library ({cause}); install on every worker pfcore {release()} and "
            "the libraries that your code imports"
        )
    here = installed()
    others = [
        f"{name} {here.get(name)} against {has}" for name, has in driver.items() if here.get(name) != has
    ]
    differences = f", whose versions differ from the driver's ({', '.join(others)})" if others else ""
    return RuntimeError(f"on worker {worker}{differences}:\n{''.join(traceback.format_exception(error))}")


@contextmanager
def _reserve(size: int, limit: int | None) -> Iterator[None]:
    """Let a worker's threads take turns at tasks that fit its memory alone but not together."""
    with _memory:
        _memory.wait_for(
            lambda: not (limit and _reserved) or sum(_reserved) + size <= _USABLE_SHARE * (limit or 0)
        )
        _reserved.append(size)
    try:
        yield
    finally:
        with _memory:
            _reserved.remove(size)
            _memory.notify_all()
