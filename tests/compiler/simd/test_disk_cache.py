"""Machine code on disk: it is found again, and never when it is damaged, stale or another user's."""

import hashlib
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from pfcore.compiler.llvm import disk_cache

KEY, CODE = "a" * 64, b"machine code" * 100
SCRIPT = """
import sys
from pfcore.compiler.llvm import jit
from pfcore.compiler.llvm.routine import Real, Routine

compiled, optimised = [], jit._optimised
jit._optimised = lambda *arguments: compiled.append(1) or optimised(*arguments)

@Routine
def inner(code, x: Real):
    return x * float(sys.argv[1])

@Routine
def outer(code, x: Real):
    return inner.inside(code, x) + 1.0

print(outer(10.0), len(compiled), "numba" in sys.modules)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PFCORE_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def entries(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def new_process(factor, **settings):
    command = [sys.executable, "-c", SCRIPT, str(factor)]
    return subprocess.check_output(command, env=os.environ | settings, text=True).split()


def test_a_new_process_compiles_only_what_differs(folder):
    assert new_process(2) == ["21.0", "2", "False"]
    assert new_process(2) == ["21.0", "0", "False"]
    # An edit of a routine reaches those that call it, and another CPU has its own code.
    assert new_process(3) == ["31.0", "2", "False"]
    assert new_process(2, PFCORE_CPU="generic") == ["21.0", "2", "False"]
    for path in entries(folder):
        path.write_bytes(path.read_bytes()[:-9])
    assert new_process(2) == ["21.0", "2", "False"]


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:40], lambda data: data + b"0", lambda data: data[:-1] + b"?"],
)
def test_a_damaged_file_is_a_miss_and_is_replaced(folder, damage):
    disk_cache.write(KEY, CODE)
    (path,) = entries(folder)
    path.write_bytes(damage(path.read_bytes()))
    assert disk_cache.read(KEY) is None
    disk_cache.write(KEY, CODE)
    assert disk_cache.read(KEY) == CODE


@pytest.mark.parametrize("make", [os.mkdir, os.mkfifo])
def test_what_is_no_file_is_a_miss(folder, make):
    disk_cache.write(KEY, CODE)
    (path,) = entries(folder)
    path.unlink()
    make(path, 0o700)
    assert disk_cache.read(KEY) is None


def test_a_file_under_another_key_is_a_miss(folder):
    disk_cache.write(KEY, CODE)
    (path,) = entries(folder)
    path.rename(path.with_stem("a" * 63 + "b"))
    assert disk_cache.read("a" * 63 + "b") is None


@pytest.mark.parametrize("mode", [0o770, 0o707])
@pytest.mark.parametrize("depth", [0, 1])
def test_a_folder_that_others_can_write_is_not_used(folder, mode, depth):
    disk_cache.write(KEY, CODE)
    (path,) = entries(folder)
    path.parents[depth].chmod(mode)
    with pytest.warns(UserWarning, match="another user can write there"):
        assert disk_cache.read(KEY) is None
    disk_cache.write("a" * 63 + "b", CODE)
    assert entries(folder) == [path]


def test_a_file_that_others_can_write_is_not_read(folder):
    disk_cache.write(KEY, CODE)
    entries(folder)[0].chmod(0o666)
    assert disk_cache.read(KEY) is None


def test_another_users_folder_is_not_read(folder, monkeypatch):
    disk_cache.write(KEY, CODE)
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    with pytest.warns(UserWarning, match="another user"):
        assert disk_cache.read(KEY) is None


def test_without_a_home_the_temporary_folder_serves(tmp_path, monkeypatch):
    (tmp_path / "home").write_text("no folder can be made in a file")
    monkeypatch.delenv("PFCORE_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    disk_cache.write(KEY, CODE)
    assert disk_cache.read(KEY) == CODE
    assert len(entries(tmp_path / f"pfcore-cache-{os.geteuid()}")) == 1


@pytest.mark.parametrize("value", ["", "off", "0"])
def test_it_can_be_turned_off(value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PFCORE_CACHE_DIR", value)
    disk_cache.write(KEY, CODE)
    assert disk_cache.read(KEY) is None
    assert not list(tmp_path.iterdir())


def test_the_size_is_bounded_and_what_is_in_use_stays(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "MAX_BYTES", 16 * 5000)
    disk_cache.write(KEY, CODE)
    (path,) = entries(folder)
    foreign, abandoned = path.with_name("notes.txt"), path.with_name(f"{KEY}.o.{'0' * 16}")
    for other in (foreign, abandoned):
        other.touch()
    for number in range(200):
        for old in entries(folder):
            os.utime(old, (0, old.stat().st_mtime - 100))
        assert disk_cache.read(KEY) == CODE
        disk_cache.write(hashlib.sha256(bytes([number])).hexdigest(), CODE)
    assert sum(entry.stat().st_size for entry in entries(folder)) <= disk_cache.MAX_BYTES
    assert foreign.exists()
    assert not abandoned.exists()


def test_a_reader_never_sees_part_of_a_write(folder):
    code = CODE * 200

    def write_and_read(_):
        disk_cache.write(KEY, code)
        return disk_cache.read(KEY)

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, range(100))) == {code}
    assert len(entries(folder)) == 1
