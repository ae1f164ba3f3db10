"""Routines: functions written with registers, and compiled on first use.

`outlined` makes a long function of vectors into a routine, so that no model's code holds a copy of it.
`pack` and `unpack` pass many named arrays and numbers to a routine as one argument.
"""

import ctypes
import functools
import inspect
import struct
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Annotated, Any

import numpy as np
from llvmlite import ir

from pfcore.compiler.llvm import jit
from pfcore.compiler.llvm.code import Buffer, Code
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import BYTE, FLOAT, INDEX, INT, Operand, Register, declared

Count = Annotated[Register, INT]
Real = Annotated[Register, FLOAT]
Reals = Annotated[Buffer, FLOAT]
Indices = Annotated[Buffer, INDEX]
Bits = Annotated[Buffer, INT]


class Routine:
    """`write(code, ...)` emits the body. Its annotations give the arguments, and the result is a float."""

    def __init__(self, write: Callable[..., "Operand | None"]) -> None:
        self._write = write
        parameters = inspect.signature(write, eval_str=True).parameters.values()
        hints = [parameter.annotation for parameter in parameters][1:]
        self._kinds = [(hint.__origin__ is Buffer, hint.__metadata__[0]) for hint in hints]
        self._loaded: jit.Loaded | None = None

    def load(self) -> jit.Loaded:
        if self._loaded is None:
            with jit.lock:
                self._loaded = self._loaded or jit.load(self._write.__name__, self._module())
        return self._loaded

    def assembly(self) -> str:
        return jit.assembly(self._module())

    def inside(self, code: Code, *arguments: "Operand | Buffer") -> Register:
        """Call it from another routine."""
        values = []
        for argument, (_, element) in zip(arguments, self._kinds, strict=True):
            if isinstance(argument, Buffer):
                values += [argument.pointer, argument.size.value]
            else:
                values.append(code.constant(argument, element).value)
        function = declared(code.builder, self.load().symbol, FLOAT, values)
        return Register(code.builder, code.builder.call(function, values))

    def __call__(self, *arguments: Any) -> float:
        """Call it from Python, with contiguous arrays of the right type. Other threads run meanwhile."""
        values: list[Any] = []
        for argument, _ in zip(arguments, self._kinds, strict=True):
            is_array = isinstance(argument, np.ndarray)
            values += [argument.ctypes.data, argument.size] if is_array else [argument]
        return self.function(*values)

    @functools.cached_property
    def function(self) -> Callable[..., float]:
        """The machine code itself, which takes an address and a size in place of each array."""
        number = {FLOAT: ctypes.c_double, INT: ctypes.c_int64}
        types = self._signature(lambda _: ctypes.c_void_p, number.__getitem__)
        return ctypes.CFUNCTYPE(ctypes.c_double, *types)(self.load().address)

    def _signature(self, pointer: Callable[[ir.Type], Any], number: Callable[[ir.Type], Any]) -> list[Any]:
        """An array is passed as its address and its size."""
        parts = (
            [pointer(element), number(INT)] if is_array else [number(element)]
            for is_array, element in self._kinds
        )
        return [item for part in parts for item in part]

    def _module(self) -> str:
        module = ir.Module()
        types = self._signature(lambda element: element.as_pointer(), lambda element: element)
        function = ir.Function(module, ir.FunctionType(FLOAT, types), jit.ENTRY)
        function.attributes.add("nounwind")
        function.attributes.alignstack = 32  # Spilled vectors must not straddle cache lines.
        entry, body = function.append_basic_block("entry"), function.append_basic_block("start")
        ir.IRBuilder(entry).branch(body)
        code, given = Code(ir.IRBuilder(body)), iter(function.args)
        arguments = [
            Buffer(next(given), Register(code.builder, next(given)), element)
            if is_array
            else Register(code.builder, next(given))
            for is_array, element in self._kinds
        ]
        result = self._write(code, *arguments)
        code.builder.ret(code.constant(0.0 if result is None else result).to(FLOAT).value)
        return str(module)


def outlined(function: Callable[..., Register]) -> Callable[..., Register]:
    """`function` of whole vectors, as a call that takes scalars too. Lanes must not affect each other."""
    count = len(inspect.signature(function).parameters)

    def body(code: Code, slots: Reals) -> None:
        slots[0] = function(*(slots.load(k * LANES) for k in range(count)))

    body.__name__ = f"vector_{function.__name__}"
    routine = Routine(body)

    @functools.wraps(function)
    def call(*arguments: Register) -> Register:
        code = Code(arguments[0].builder)
        slots = code.stack(count * LANES)
        for k, argument in enumerate(arguments):
            slots[k * LANES] = argument.broadcast(LANES)
        routine.inside(code, slots)
        return slots.load(0, max(argument.width for argument in arguments))

    return call


Arguments = Mapping[str, np.ndarray | int | float]
Layout = tuple[tuple[str, str], ...]
"""The name and the type of each."""

_ELEMENTS = {"f8": FLOAT, "i8": INT, "u8": INT, "i4": INDEX, "i1": BYTE, "u1": BYTE}


def layout_of(arguments: Arguments) -> Layout:
    return tuple(
        (name, value.dtype.str[1:] if isinstance(value, np.ndarray) else type(value).__name__)
        for name, value in arguments.items()
    )


def pack(arguments: Arguments) -> np.ndarray:
    """Two words for each. The arrays are contiguous, and the caller keeps them alive."""
    words: list[int] = []
    for value in arguments.values():
        if isinstance(value, np.ndarray):
            words += value.ctypes.data, value.size
        else:
            words += value if isinstance(value, int) else struct.unpack("q", struct.pack("d", value))[0], 0
    return np.array(words, np.int64)


def unpack(code: Code, packed: Buffer, layout: Layout) -> SimpleNamespace:
    """A Buffer for each array, and a Register for each number."""
    arguments = SimpleNamespace()
    for position, (name, kind) in enumerate(layout):
        word = packed[2 * position]
        if kind in _ELEMENTS:
            setattr(arguments, name, code.array_at(word, packed[2 * position + 1], _ELEMENTS[kind]))
        else:
            setattr(arguments, name, word if kind == "int" else word.bits_as(FLOAT))
    return arguments
