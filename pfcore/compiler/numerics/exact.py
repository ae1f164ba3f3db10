"""Operations that must agree with Python to the last bit, either always or when the result is whole.

A model may truncate or compare such a result, and then a difference in the last digit changes its course.
"""

import math
from collections.abc import Callable

from llvmlite import ir

from pfcore.compiler.llvm.registers import Register, where
from pfcore.compiler.numerics import elementary
from pfcore.compiler.numerics.elementary import from_c_library, or_c_library, product_and_error

_LARGEST_EXACT_GAMMA = 23
"""22! is the last factorial that a float holds exactly."""


def _mended(ordinary: Register, result: Register, name: str, *arguments: Register) -> Register:
    if result.width == 1:
        return from_c_library(name, *arguments)
    return or_c_library(ordinary, result, name, *arguments)


def _is_nearly_whole(value: Register) -> Register:
    return abs(value - value.intrinsic("rint")) <= 4e-15 * abs(value)


def fmod(a: Register, b: Register) -> Register:
    """A fused multiply-add gives the remainder exactly. The rounded quotient may be one too large."""
    top, bottom = abs(a), abs(b)
    quotient = (top / bottom).intrinsic("floor")
    left = (-quotient).intrinsic("fma", bottom, top)
    left = where(left < 0.0, left + bottom, left).intrinsic("copysign", a)
    return _mended(~(quotient >= 2.0**52) & (bottom < math.inf), left, "fmod", a, b)


def power(x: Register, y: Register) -> Register:
    """A whole exponent that is known when compiling is multiplied out in twice the precision."""
    if x.width == y.width == 1:
        return from_c_library("pow", x, y)
    known = y.value.constant if isinstance(y.value, ir.Constant) and y.width == 1 else math.nan
    if not (known and known % 1 == 0):
        return elementary.power(x, y)
    high, low = x, None
    for digit in f"{abs(int(known)):b}"[1:]:
        square, error = product_and_error(high, high)
        high, low = square, error if low is None else error + 2.0 * high * low
        if digit == "1":
            high, error = product_and_error(high, x)
            low = error + low * x
    low = x.like(0.0) if low is None else low
    ordinary = (abs(high) > 1e-280) & (abs(high) < 1e280)
    if known > 0:
        return or_c_library(ordinary | x.equals(0.0), high + low, "pow", x, y)
    inverse = 1.0 / high
    residual = (-inverse).intrinsic("fma", high, 1.0) - inverse * low
    return or_c_library(ordinary, inverse + inverse * residual, "pow", x, y)


def _log_to_base(base: int) -> Callable[[Register], Register]:
    def function(x: Register) -> Register:
        if x.width == 1:
            return from_c_library(f"log{base}", x)
        result = elementary.log(x) * (1 / math.log(base))
        return or_c_library(~_is_nearly_whole(result) | x.equals(1.0), result, f"log{base}", x)

    return function


def logarithm(x: Register, base: Register) -> Register:
    """Python's `math.log(x, base)`, which is the quotient of the C library's logarithms."""
    top, bottom = (
        elementary.log(item) if item.width > 1 else from_c_library("log", item) for item in (x, base)
    )
    ordinary = ~_is_nearly_whole(top / bottom) | x.equals(1.0)
    if x.width > 1:
        top = or_c_library(ordinary, top, "log", x)
    if base.width > 1:
        bottom = or_c_library(ordinary, bottom, "log", base)
    return top / bottom


def gamma(x: Register) -> Register:
    """The C library's, except that factorials are exact."""
    result = from_c_library("tgamma", x)
    for k in range(1, _LARGEST_EXACT_GAMMA + 1):
        result = where(x.equals(k), float(math.factorial(k - 1)), result)
    return result


def cbrt(x: Register) -> Register:
    """The C library's, except that the root of a perfect cube is exact."""
    result = from_c_library("cbrt", x)
    whole = result.intrinsic("rint")
    return where((whole * whole * whole).equals(x), whole, result)


EXACT: dict[str, Callable[..., Register]] = {
    **{function.__name__: function for function in (fmod, power, logarithm, gamma, cbrt)},
    **{f"log{base}": _log_to_base(base) for base in (2, 10)},
    "math_cbrt": lambda x: from_c_library("cbrt", x),
    # A product and a sum that are written apart are rounded apart.
    "add": lambda a, b: a.rounded("fadd", b),
    "subtract": lambda a, b: a.rounded("fsub", b),
    "multiply": lambda a, b: a.rounded("fmul", b),
}
"""The exact operations by name. Each accepts both scalars and vectors."""
