"""Routines: functions written with registers, compiled by Numba's LLVM on first use.

They are called by address, so the filter loop compiles once and serves every model and scheme.
"""

import ctypes
import inspect
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import unpack_tuple
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from pfcore.compiler.simd.code import Buffer, Code
from pfcore.compiler.simd.registers import FLOAT, INDEX, INT, Operand, Register

Count = Annotated[Register, INT]
Real = Annotated[Register, FLOAT]
Reals = Annotated[Buffer, FLOAT]
Indices = Annotated[Buffer, INDEX]
Bits = Annotated[Buffer, INT]


def call_address(builder: ir.IRBuilder, address: ir.Value, arguments: Sequence[ir.Value]) -> ir.Value:
    signature = ir.FunctionType(FLOAT, [argument.type for argument in arguments])
    return builder.call(builder.inttoptr(address, signature.as_pointer()), arguments)


class Routine:
    """`write(code, ...)` emits the body. Its annotations give the arguments, and the result is a float."""

    def __init__(self, write: Callable[..., "Operand | None"]) -> None:
        self._write = write
        hints = [parameter.annotation for parameter in inspect.signature(write).parameters.values()][1:]
        self._kinds = [(hint.__origin__ is Buffer, hint.__metadata__[0]) for hint in hints]
        self._address = 0

    @property
    def address(self) -> int:
        if not self._address:
            with global_compiler_lock:
                self._address = self._address or self._compile()
        return self._address

    def assembly(self) -> str:
        return self._library.get_asm_str() if self.address else ""

    def inside(self, code: Code, *arguments: "Operand | Buffer") -> Register:
        """Call it from another routine."""
        values = []
        for argument, (_, element) in zip(arguments, self._kinds, strict=True):
            if isinstance(argument, Buffer):
                values += [argument.pointer, argument.size.value]
            else:
                values.append(code.constant(argument, element).value)
        return Register(code.builder, call_address(code.builder, INT(self.address), values))

    def __call__(self, *arguments: Any) -> float:
        """Call it from Python, with contiguous arrays of the right type."""
        values: list[Any] = []
        for argument, (_, element) in zip(arguments, self._kinds, strict=True):
            if isinstance(argument, np.ndarray):
                values += [ctypes.c_void_p(argument.ctypes.data), ctypes.c_int64(argument.size)]
            else:
                values.append(ctypes.c_double(argument) if element == FLOAT else ctypes.c_int64(argument))
        return ctypes.CFUNCTYPE(ctypes.c_double, *map(type, values))(self.address)(*values)

    def _compile(self) -> int:
        name = f"{self._write.__name__}_{id(self):x}"
        self._library = cpu_target.target_context.codegen().create_library(name)
        module = self._library.create_ir_module(name)
        parts = [[element.as_pointer(), INT] if is_array else [element] for is_array, element in self._kinds]
        function = ir.Function(
            module, ir.FunctionType(FLOAT, [item for part in parts for item in part]), name
        )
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
        self._library.add_ir_module(module)
        _kept.append(self)
        return self._library.get_pointer_to_function(name)


_kept: list[Routine] = []
"""Machine code is never unloaded, so a compiled routine's name, which holds its id, must stay taken."""


def _call(_: Any, address: Any, *arguments: Any) -> Any:
    kinds: Any = (
        arguments[0]
        if isinstance(arguments[0], types.BaseTuple)
        else types.StarArgTuple.from_types(arguments)
    )

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, given: Any) -> ir.Value:
        values = []
        for kind, value in zip(kinds, unpack_tuple(builder, given[1]), strict=True):
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(context, builder, value)
                values += [array.data, array.nitems]
            else:
                values.append(value)
        return call_address(builder, given[0], values)

    return types.float64(address, kinds), emit


call: Callable[..., float] = intrinsic(_call)
"""call(address, *arguments) runs a routine from a Numba function."""
