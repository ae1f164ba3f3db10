"""Compile LLVM's intermediate representation (IR) to machine code, and load it into this process."""

import functools
import hashlib
import os
import platform
import sys
import threading
from pathlib import Path
from typing import NamedTuple

import llvmlite
import numpy as np
from llvmlite import binding

from pfcore.compiler.llvm import disk_cache
from pfcore.compiler.llvm.memory import aligned_zeros
from pfcore.errors import PfcoreError

ENTRY = "pfcore.entry"
"""The name of a module's one function, until the module's hash gives it a name of its own."""

lock = threading.RLock()
"""Held while a routine is written and compiled, so that threads do neither twice."""

_THIS_FILE = Path(__file__).read_bytes()
"""This file holds the compiler's settings, so its text is part of every cache key."""

_ALIASES = {"avx2": "x86-64-v3", "avx512": "x86-64-v4"}
_X86_CPUS = {
    name: instructions
    for instructions, names in {
        "sse2": "x86-64",
        "sse4.2": "x86-64-v2 nehalem westmere",
        "avx": "sandybridge ivybridge",
        "avx2": "avx2 x86-64-v3 haswell broadwell skylake alderlake znver1 znver2 znver3",
        "avx512f": "avx512 x86-64-v4 skylake-avx512 cascadelake icelake-server sapphirerapids znver4 znver5",
    }.items()
    for name in names.split()
}
"""The CPUs that PFCORE_CPU may name, with the instructions that each needs.

Other names are refused, since they might crash the process.
"""


class Loaded(NamedTuple):
    symbol: str
    address: int


class _Target(NamedTuple):
    triple: str
    cpu: str
    features: str


_loaded: dict[str, Loaded] = {}
_data: dict[str, np.ndarray] = {}


def load(name: str, text: str) -> Loaded:
    """Load a module's function from this process or from the disk cache, or else compile it.

    The key is a hash of all that the machine code depends on. That includes the routines that it calls,
    since their symbols hold their keys.
    """
    versions = _target(), llvmlite.__version__, binding.llvm_version_info
    key = hashlib.sha256(_THIS_FILE + f"{versions}{name}{text}".encode()).hexdigest()
    with lock:
        if key not in _loaded:
            symbol = f"{name}_{key[:32]}"
            code = disk_cache.read(key)
            if code is None:
                machine = _machine()
                code = machine.emit_object(_optimised(text.replace(ENTRY, symbol), machine))
                disk_cache.write(key, code)
            _loaded[key] = Loaded(symbol, _link(symbol, code))
        return _loaded[key]


def assembly(text: str) -> str:
    with lock:
        machine = _machine()
        return machine.emit_assembly(_optimised(text, machine))


def data_symbol(data: bytes) -> str:
    """Return a symbol by which machine code finds these bytes, so that they need not be compiled into it."""
    symbol = f"table_{hashlib.sha256(data).hexdigest()[:32]}"
    with lock:
        if symbol not in _data:
            _data[symbol] = copy = aligned_zeros(len(data), dtype=np.uint8)
            copy[:] = np.frombuffer(data, np.uint8)
            binding.add_symbol(symbol, copy.ctypes.data)
    return symbol


@functools.cache
def _target() -> _Target:
    """Return the CPU to compile for: the one that PFCORE_CPU names, or else this machine's."""
    if sys.platform == "win32":
        raise PfcoreError("pfcore compiles models only on Linux and macOS; on Windows, install it under WSL")
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple = binding.get_process_triple()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    host = binding.get_host_cpu_name()
    if (cpu := os.environ.get("PFCORE_CPU", "").strip().lower()) in ("", "native"):
        return _Target(triple, host, features)
    present = features.split(",")
    usable = {"generic", host, *(name for name, needs in _X86_CPUS.items() if f"+{needs}" in present)}
    if cpu not in usable:
        cause = f"this CPU lacks {_X86_CPUS[cpu]}" if cpu in _X86_CPUS else "that is not a known kind of CPU"
        raise PfcoreError(
            f"PFCORE_CPU is {cpu!r:.40}, but {cause}. Unset it, or use one of {', '.join(sorted(usable))}"
        )
    return _Target(triple, _ALIASES.get(cpu, cpu), "")


def has_wide_registers() -> bool:
    """Whether the code is for AVX-512."""
    _, cpu, features = _target()
    return "+avx512f" in features.split(",") or _X86_CPUS.get(cpu) == "avx512f"


def _new_machine() -> binding.TargetMachine:
    triple, cpu, features = _target()
    relocation = {"x86": "static", "ppc": "pic"}.get(platform.machine()[:3], "default")
    return binding.Target.from_triple(triple).create_target_machine(
        cpu, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )


_machine = functools.cache(_new_machine)


def _optimised(text: str, machine: binding.TargetMachine) -> binding.ModuleRef:
    module = binding.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    # The loops are vector code already, and as long as they should be.
    tuning = binding.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
    builder = binding.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    return module


@functools.cache
def _engine() -> binding.ExecutionEngine:
    """Return the engine, which owns its target machine and all loaded code until the process ends."""
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _new_machine())


def _link(symbol: str, code: bytes) -> int:
    engine = _engine()
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(symbol)
