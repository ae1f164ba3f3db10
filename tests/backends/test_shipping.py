"""The user's code runs in another process that has no copy of the user's folder."""

import importlib
import shutil
import subprocess
import sys

import pytest

from pfcore.backends.shipping import ship
from pfcore.inputs.python_file import PythonFile

FILES = {
    "scales.py": "import kit\nFACTOR = 3\ndef scaled(x):\n    return FACTOR * x\n",
    "lazily.py": "def five():\n    import scales\n    return scales.FACTOR + 2\n",
    "kit/__init__.py": "from . import parts\nONE = 1\n",
    "kit/parts.py": "import kit\ndef two():\n    from . import ONE\n    return ONE + kit.ONE\n",
    "bare/deep.py": "SEVEN = 7\n",
    "table.txt": "11",
    "users_code.py": """
import functools
from pathlib import Path

import scales

@functools.cache
def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

@functools.cache
def table():
    return {"value": int(Path(__file__).with_name("table.txt").read_text())}

@functools.lru_cache(maxsize=4)
def named_table(name):
    return {"value": int(Path(__file__).with_name(name).read_text())}

def maker(k):
    def made():
        from bare.deep import SEVEN
        return k * SEVEN
    return made

closure = maker(2)

class Holder:
    @functools.cached_property
    def kept(self):
        return scales.scaled(2)

    @staticmethod
    @functools.cache
    def static(x):
        return x + 1

    @functools.cache
    def method(self, x):
        import kit.parts
        return x + kit.parts.two()

def optional():
    try:
        import no_such_library
    except ImportError:
        import math
        return math.floor(1.5)

def everything():
    from lazily import five
    holder, tables = Holder(), [table()["value"], named_table("table.txt")["value"]]
    methods = [holder.kept, holder.static(1), holder.method(1)]
    return [fibonacci(80), *tables, closure(), maker(3)(), *methods, five(), optional()]
""",
}
EXPECTED = [23416728348467685, 11, 11, 14, 21, 6, 2, 3, 5, 1]


@pytest.mark.parametrize("loaded", ["as a study's file", "by Python's import"])
def test_caches_closures_and_siblings_run_without_the_folder(tmp_path, monkeypatch, loaded):
    folder = tmp_path / "mine"
    for name, text in FILES.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    if loaded == "as a study's file":
        module = PythonFile(folder / "users_code.py").module
    else:
        monkeypatch.syspath_prepend(folder)
        module = importlib.import_module("users_code")
    try:
        module.table(), module.named_table("table.txt")  # as the check of a model does
        shipped = ship(module.everything)
        assert module.everything() == EXPECTED
    finally:
        for name in ("users_code", "scales", "lazily", "kit", "kit.parts", "bare", "bare.deep"):
            sys.modules.pop(name, None)
    shutil.rmtree(folder)
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)())"
    done = subprocess.run([sys.executable, "-c", code], input=shipped, capture_output=True, cwd=tmp_path)
    assert done.stdout.decode().strip() == str(EXPECTED), done.stderr.decode()
