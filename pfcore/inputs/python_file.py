"""Run a user's file of models or filters, and the files beside it that it imports, from their current bytes.

Python's own import would reuse a module or its bytecode after an edit, and would mix up the
`helpers.py` of two studies. So each load has an `__import__` and module names of its own.
"""

import builtins
import itertools
import linecache
import sys
import traceback
from importlib.util import decode_source, find_spec, resolve_name
from pathlib import Path
from types import ModuleType
from typing import Any

from pfcore.errors import ModelError, PfcoreError, located
from pfcore.inputs.text import decode, locate, read_bytes

_LOADS = itertools.count()
_PREFIX = "_pfcore_model_"


class PythonFile:
    """A file as `module`, and in `sources` the text of every file that it has run."""

    def __init__(self, path: Path) -> None:
        self.sources: dict[Path, str] = {}
        self._folder = path.absolute().parent
        self._package = f"{_PREFIX}{next(_LOADS)}"
        self._run(self._package, self._folder)
        try:
            self.module = self._run(f"{self._package}.{path.stem.replace('.', '_')}", path.absolute())
        except (Exception, SystemExit) as error:
            if not self.sources:
                raise
            raise ModelError(self._explain(error)) from None

    def _run(self, name: str, path: Path) -> ModuleType:
        module = sys.modules[name] = ModuleType(name)
        is_package = path.is_dir() or path.name == "__init__.py"
        module.__package__ = name if is_package else name.rpartition(".")[0]
        if path.is_dir():
            return module
        with located(path.name):
            source = self.sources[path] = _read_source(path)
        vars(module).update(__file__=str(path), __builtins__=vars(builtins) | {"__import__": self._import})
        # Messages quote the user's line; an entry without a time stamp is never checked against the disk.
        linecache.cache[str(path)] = (len(source), None, source.splitlines(keepends=True), str(path))
        try:
            exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
        return module

    def _find(self, name: str) -> Path | None:
        base = self._folder.joinpath(*name.split("."))
        for path in (base / "__init__.py", base.with_name(f"{base.name}.py")):
            if path.is_file():
                return path
        # As in Python, a folder without __init__.py gives way to an installed package.
        installed = "." not in name and (name in sys.modules or find_spec(name))
        return base if base.is_dir() and not installed else None

    def has_sibling(self, name: str) -> bool:
        """Whether `import name` means a file or folder beside this file."""
        return name != "pfcore" and name not in sys.stdlib_module_names and self._find(name) is not None

    def _sibling(self, name: str) -> ModuleType:
        full_name = f"{self._package}.{name}".rstrip(".")
        if full_name not in sys.modules:
            above, _, last = name.rpartition(".")
            parent = self._sibling(above)
            if (path := self._find(name)) is None:
                raise ModuleNotFoundError(f"No module named {name!r}")
            if full_name not in sys.modules:  # the parent may have imported it
                setattr(parent, last, self._run(full_name, path))
        return sys.modules[full_name]

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        top = name.partition(".")[0]
        if level:
            name = resolve_name("." * level + name, globals["__package__"]).partition(".")[2]
        elif not self.has_sibling(top):
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = self._sibling(name)
        for member in fromlist or ():
            if not hasattr(module, member) and self._find(inner := f"{name}.{member}".lstrip(".")):
                self._sibling(inner)
        return module if fromlist else self._sibling(top)

    def _explain(self, error: BaseException) -> str:
        places = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
        cause = str(error)
        if isinstance(error, SyntaxError):
            places.append((error.filename or "", error.lineno))
            cause = error.msg
        elif isinstance(error, SystemExit):
            cause = 'the file ends the program; put its script part under `if __name__ == "__main__":`'
        problem = f"{type(error).__name__}: {' '.join(cause.split()):.300}"
        for file, line in reversed(places):
            if Path(file) in self.sources and line:
                code = linecache.getline(file, line).strip()
                return f"{Path(file).relative_to(self._folder)}, line {line}: {problem}\n    {code:.120}"
        return problem


class PythonFiles:
    """The Python files that are named relative to one folder. Each is run once."""

    def __init__(self, folder: Path = Path()) -> None:
        self._folder = folder
        self._loaded: dict[Path, PythonFile] = {}

    def load(self, name: str) -> PythonFile:
        with located(name):
            path = locate(name.strip(), self._folder.absolute())
            if not path.is_file():
                raise PfcoreError("is not a Python file; write file.py:Class")
        if path not in self._loaded:
            self._loaded[path] = PythonFile(path)
        return self._loaded[path]


def is_loaded_name(module_name: str) -> bool:
    """Whether this is the name of a module that a PythonFile has made."""
    return module_name.startswith(_PREFIX)


def file_of(function: Any) -> PythonFile | None:
    """The PythonFile that made this function, if any. Its source is then at hand as it was run."""
    file = getattr(function.__builtins__.get("__import__"), "__self__", None)
    return file if isinstance(file, PythonFile) else None


def _read_source(path: Path) -> str:
    data = read_bytes(path)
    try:
        if b"\0" not in data:
            return decode_source(data)
    except (SyntaxError, UnicodeDecodeError):
        pass  # not UTF-8, and no encoding is declared
    return decode(data)[0]
