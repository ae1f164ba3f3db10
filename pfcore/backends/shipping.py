"""Pickling for workers that have never seen the user's files."""

import sys
import sysconfig
import threading
from functools import cache
from typing import Any

import cloudpickle

_lock = threading.Lock()


def ship(value: Any) -> bytes:
    """Bytes for `pickle.loads`. Installed libraries go by name, and the user's own code goes whole."""
    with _lock:
        already = cloudpickle.list_registry_pickle_by_value()
        own = [
            module
            for name, module in list(sys.modules.items())
            if name not in already and _is_own(name, _member(module, "__name__"), _member(module, "__file__"))
        ]
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(value)
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)


def _member(module: Any, name: str) -> str | None:
    found = vars(module).get(name) if type(module) is type(sys) else None
    return found if isinstance(found, str) else None


@cache
def _is_own(key: str, name: str | None, file: str | None) -> bool:
    if key != name or name.partition(".")[0] in ("pfcore", "__main__", *sys.stdlib_module_names):
        return False
    if file is None or not file.endswith(".py"):
        return False
    return not any(
        folder in file for folder in ("site-packages", "dist-packages", sysconfig.get_path("stdlib"))
    )
