"""Pickle the user's code and objects for workers that do not have the user's files.

Installed libraries go by name. The user's own code goes whole, with their own modules that it imports.
"""

import builtins
import dis
import functools
import gc
import io
import marshal
import pickle
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib.util import find_spec
from pathlib import PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from pfcore.inputs.python_file import file_of, is_loaded_name

_lock = threading.Lock()
_CACHED_FUNCTION = type(functools.cache(int))
_MOST_CACHED_RESULTS = 64


def ship(value: Any, reduce: Callable[[Any], Any] = lambda _: NotImplemented) -> bytes:
    """Pickle a value for `pickle.loads`. `reduce` sees each object first, as a `reducer_override` does."""
    with _lock:
        pickler = _Pickler(buffer := io.BytesIO(), reduce)
        try:
            pickler.dump(_Parcel(value, pickler.importer))
            return buffer.getvalue()
        finally:
            for module in pickler.registered:
                cloudpickle.unregister_pickle_by_value(module)


def is_own(module: Any) -> bool:
    """Whether a module is the user's own Python, and no installed library."""
    if type(module) is not ModuleType or not isinstance(name := vars(module).get("__name__"), str):
        return False
    file = vars(module).get("__file__")
    if file is None and (folders := vars(module).get("__path__")):  # a package without __init__.py
        file = f"{next(iter(folders))}/__init__.py"
    return is_loaded_name(name) or (isinstance(file, str) and _is_own(name, file))


@functools.cache
def _is_own(name: str, file: str) -> bool:
    if name.partition(".")[0] in ("pfcore", "__main__", *sys.stdlib_module_names):
        return False
    return file.lower().endswith(".py") and not is_installed(file)


def is_installed(file: str) -> bool:
    return "site-packages" in file or "dist-packages" in file or file.startswith(sysconfig.get_path("stdlib"))


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


class Import(NamedTuple):
    """An import statement, as the arguments of `__import__`."""

    within: str  # the module in which it stands
    name: str
    members: tuple[str, ...]
    level: int


def own_imports(function: FunctionType) -> dict[Import, ModuleType]:
    """Run the statements within a function that import the user's own modules, and return their results."""
    found, namespace = {}, function.__globals__
    for code in nested_code(function.__code__):
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname != "IMPORT_NAME":
                continue
            wanted = Import(namespace.get("__name__", ""), step.argval, members.argval or (), level.argval)
            with suppress(Exception):  # if the statement is ever reached, it fails there, with its line
                if _names_own_module(function, wanted):
                    load = function.__builtins__["__import__"]
                    found[wanted] = load(wanted.name, namespace, None, wanted.members, wanted.level)
    return found


def _names_own_module(function: FunctionType, wanted: Import) -> bool:
    """Whether an import statement names one of the user's own modules.

    Nothing is imported to find out, since a library may be slow to load, or installed only on the workers.
    """
    top = wanted.name.partition(".")[0]
    if wanted.level:
        return is_own(sys.modules.get(wanted.within))
    if (file := file_of(function)) and file.has_sibling(top):
        return True
    if top in sys.modules:
        return is_own(sys.modules[top])
    spec = find_spec(top)
    if spec is None:
        return False
    return _is_own(top, spec.origin or f"{next(iter(spec.submodule_search_locations or ()))}/__init__.py")


class _Importer:
    """Serves the import statements inside functions on a worker, from the modules sent with them."""

    def __init__(self) -> None:
        self.modules: dict[Import, ModuleType] = {}
        self.namespaces: list[dict[str, Any]] = []
        self.builtins = vars(builtins) | {"__import__": self}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Importer, ()

    def __call__(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        wanted = Import((globals or {}).get("__name__", ""), name, tuple(fromlist or ()), level)
        return self.modules.get(wanted) or builtins.__import__(name, globals, locals, fromlist, level)

    def make_function(self, make: Callable[..., FunctionType], arguments: tuple[Any, ...]) -> FunctionType:
        """Make a function. Python takes its built-in names from its globals at the moment when it is made."""
        plain = make(*arguments)
        plain.__globals__["__builtins__"] = self.builtins
        self.namespaces.append(plain.__globals__)
        return FunctionType(plain.__code__, plain.__globals__, plain.__name__, None, plain.__closure__)

    def deliver(self, value: Any) -> Any:
        for namespace in self.namespaces:  # cloudpickle has reset it, and inner functions are yet to be made
            namespace["__builtins__"] = self.builtins
        return value


class _Parcel(NamedTuple):
    value: Any
    importer: _Importer

    def __reduce__(self) -> tuple[Any, ...]:
        return _Importer.deliver, (self.importer, self.value)


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, reduce: Callable[[Any], Any]) -> None:
        super().__init__(file)
        self._reduce = reduce
        self.importer = _Importer()
        self.registered: list[ModuleType] = []

    def reducer_override(self, value: Any) -> Any:
        if (reduced := self._reduce(value)) is not NotImplemented:
            return reduced
        if type(value) is CodeType:
            # cloudpickle drops the name of a function's file, which a worker needs to say where it failed.
            return marshal.loads, (marshal.dumps(value),)
        if is_own(value):
            # The members follow the module, since they may refer back to it.
            skipped = ("__builtins__", "__loader__", "__spec__", "__path__")
            members = {name: member for name, member in vars(value).items() if name not in skipped}
            return ModuleType, (value.__name__,), members, None, None, _fill
        if type(value) is functools.cached_property:  # it holds a lock in Python 3.11
            return functools.cached_property, (value.func,), {"attrname": value.attrname}
        if type(value) is _CACHED_FUNCTION and (value.__module__ == "__main__" or is_own(_home_of(value))):
            return _cached, (value.__wrapped__, value.cache_parameters(), _cached_results(value))
        if isinstance(value, FunctionType | type):
            self._send_whole(_home_of(value))
        reduced = super().reducer_override(value)
        if type(value) is FunctionType and reduced is not NotImplemented and (imports := own_imports(value)):
            make, arguments, state, _, _, set_state = reduced
            state = (set_state, state, self.importer, imports)
            return _Importer.make_function, (self.importer, make, arguments), state, None, None, _complete
        return reduced

    def _send_whole(self, module: Any) -> None:
        if is_own(module) and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            with suppress(ValueError):  # it is known under another name
                cloudpickle.register_pickle_by_value(module)
                self.registered.append(module)


def _home_of(value: Any) -> ModuleType | None:
    name = getattr(value, "__module__", None)
    return sys.modules.get(name) if isinstance(name, str) else None


def _fill(module: ModuleType, members: dict[str, Any]) -> None:
    vars(module).update(members)


def _complete(function: FunctionType, state: tuple[Any, Any, _Importer, dict[Import, ModuleType]]) -> None:
    set_state, inner, importer, imports = state
    set_state(function, inner)
    importer.modules |= imports


def _cached_results(cached: Any) -> dict[tuple[Any, ...], Any]:
    """Return the few results that a cached function holds. They may come from a file that a worker lacks."""
    size, results = cached.cache_info().currsize, {}
    if not 0 < size <= _MOST_CACHED_RESULTS or cached.cache_parameters()["typed"]:
        return {}
    # functools has no public way to list a cache's keys.
    tables = [each for each in gc.get_referents(cached) if type(each) is dict and len(each) == size]
    held = [table for table in tables if table is not vars(cached)]
    for key in list(held[-1]) if held else ():  # any results that are dicts are listed before it
        arguments = key if type(key) is tuple else (key,)
        if all(isinstance(each, str | int | float | PurePath | None) for each in arguments):
            with suppress(Exception):  # a result that cannot be pickled is computed again there
                pickle.dumps(result := cached(*arguments))
                results[arguments] = result
    return results


def _cached(function: Callable[..., Any], parameters: dict[str, Any], results: dict[Any, Any]) -> Any:
    def call(*arguments: Any, **keywords: Any) -> Any:
        is_known = not keywords and arguments in results
        return results[arguments] if is_known else function(*arguments, **keywords)

    return functools.lru_cache(**parameters)(functools.wraps(function)(call) if results else function)
