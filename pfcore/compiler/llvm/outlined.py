"""Long functions of vectors, compiled once and called, so that no model's code holds a copy of them."""

import functools
import inspect
from collections.abc import Callable

from pfcore.compiler.llvm.code import Code
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import Register
from pfcore.compiler.llvm.routine import Reals, Routine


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
