"""Pickling for workers that have never seen the user's files."""

import io
import marshal
import sys
import sysconfig
import threading
from functools import cache
from types import CodeType
from typing import Any

import cloudpickle

_lock = threading.Lock()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # cloudpickle drops the name of a function's file, which a worker needs to say where it failed.
        if type(value) is CodeType:
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


def ship(value: Any) -> bytes:
    """Bytes for `pickle.loads`. Installed libraries go by name, and the user's own code goes whole."""
    with _lock:
        already = cloudpickle.list_registry_pickle_by_value()
        own = [
            module
            for name, module in list(sys.modules.items())
            if name not in already and is_own(module) and module.__name__ == name
        ]
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        try:
            _Pickler(buffer := io.BytesIO()).dump(value)
            return buffer.getvalue()
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)


def is_own(module: Any) -> bool:
    """Whether a module is the user's own Python, and no installed library."""
    if type(module) is not type(sys):
        return False
    name, file = vars(module).get("__name__"), vars(module).get("__file__")
    return isinstance(name, str) and isinstance(file, str) and _is_own(name, file)


@cache
def _is_own(name: str, file: str) -> bool:
    if name.partition(".")[0] in ("pfcore", "__main__", *sys.stdlib_module_names):
        return False
    return file.lower().endswith(".py") and not is_installed(file)


def is_installed(file: str) -> bool:
    return "site-packages" in file or "dist-packages" in file or file.startswith(sysconfig.get_path("stdlib"))
