"""Vectorised elementary functions, which are accurate to a few units in the last place.

Each reduces its argument to a short interval and sums a polynomial there. Lanes that the reduction
cannot serve go to the C library, one by one.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

from numpy.polynomial import Chebyshev, Polynomial

from pfcore.compiler.llvm.code import Code
from pfcore.compiler.llvm.registers import FLOAT, INT, Register, declared, from_lanes, maximum, minimum, where


def _economised(series: Sequence[float], low: float, high: float, terms: int) -> list[float]:
    """Chebyshev's shortening of a power series on [low, high]: close to the best polynomial of its degree."""
    series = list(series)
    while len(series) > terms:
        chebyshev = Chebyshev.basis(len(series) - 1, [low, high]).convert(kind=Polynomial).coef.astype(float)
        series = [
            own - series[-1] * other / chebyshev[-1] for own, other in zip(series, chebyshev, strict=True)
        ][:-1]
    return series


def _in_parts(digits: str, parts: int) -> list[float]:
    """A constant as a sum of 32-bit floats, whose products with small integers are exact."""
    rest, found = Fraction(digits), []
    for _ in range(parts - 1):
        mantissa, exponent = math.frexp(rest)
        found.append(math.ldexp(round(mantissa * 2**32), exponent - 32))
        rest -= Fraction(found[-1])
    return [*found, float(rest)]


LOG_TWO = _in_parts("0.693147180559945309417232121458176568075500134", 2)
_HALF_PI = _in_parts("1.57079632679489661923132169163975144209858469968755291", 4)
_EXP = _economised([1 / math.factorial(k) for k in range(2, 16)], -0.347, 0.347, 10)
_ATANH = _economised([2 / (2 * k + 3) for k in range(12)], 0, 0.0295, 7)
_SIN = _economised([-((-1) ** k) / math.factorial(2 * k + 3) for k in range(9)], 0, 0.617, 6)
_COS = _economised([-((-1) ** k) / math.factorial(2 * k + 2) for k in range(10)], 0, 0.617, 7)
_ATAN = _economised([-((-1) ** k) / (2 * k + 3) for k in range(22)], 0, 0.1716, 11)
_ROUNDER = 1.5 * 2.0**52
"""Adding it rounds a float to an integer, and leaves that integer in the low bits."""
_ONE_BITS, _ROOT_HALF_BITS, _TWO_TO_52_BITS = 0x3FF << 52, 0x3FE6A09E667F3BCD, 0x433 << 52
_SMALLEST_NORMAL = 2.0**-1022


def from_c_library(name: str, *arguments: Register) -> Register:
    width, builder = max(argument.width for argument in arguments), arguments[0].builder
    results = []
    for lane in range(width):
        values = [(argument[lane] if argument.width > 1 else argument).value for argument in arguments]
        results.append(Register(builder, builder.call(declared(builder, name, FLOAT, values), values)))
    return from_lanes(results)


def or_c_library(ordinary: Register, result: Register, name: str, *arguments: Register) -> Register:
    """Keep `result` in the lanes that are ordinary, and call the C library for the others."""
    code = Code(result.builder)
    mended = code.variable(result, width=result.width)
    with code.when((~ordinary).any(), likely=False):
        stored = [code.stack(result.width) for _ in arguments]
        for buffer, argument in zip(stored, arguments, strict=True):
            buffer[0] = argument.broadcast(result.width)
        with code.loop(result.width, 1) as lane:
            stored[0][lane] = from_c_library(name, *(buffer[lane] for buffer in stored))
        mended.set(where(ordinary, result, stored[0].load(0, result.width)))
    return mended.get()


def polynomial(coefficients: Sequence[float], x: Register) -> Register:
    # Even and odd terms apart: two short chains overlap where one long chain would stall.
    square, halves = x * x, []
    for terms in (coefficients[::2], coefficients[1::2]):
        total = x.like(terms[-1])
        for coefficient in terms[-2::-1]:
            total = total * square + coefficient
        halves.append(total)
    return halves[0] + x * halves[1]


def _exp_parts(x: Register) -> tuple[Register, Register]:
    """Return (k + _ROUNDER, m) such that exp(x) = 2^k (1 + m)."""
    shifted = x * (1 / math.log(2)) + _ROUNDER
    k = shifted - _ROUNDER
    r = x - k * LOG_TWO[0] - k * LOG_TWO[1]
    return shifted, r + r * r * polynomial(_EXP, r)


def _power_of_two(shifted: Register) -> Register:
    return ((shifted.bits_as(INT) << 52) + _ONE_BITS).bits_as(FLOAT)


def clamped(x: Register, low: float, high: float) -> Register:
    """Limit x to the interval from `low` to `high`. NaN stays NaN."""
    return maximum(x.like(low), minimum(x.like(high), x))


def exp(x: Register) -> Register:
    shifted, m = _exp_parts(clamped(x, -750.0, 710.0))
    # Two factors reach the subnormal numbers and infinity, which one power of two cannot.
    half = (shifted - _ROUNDER) * 0.5 + _ROUNDER
    return (1.0 + m) * _power_of_two(half) * _power_of_two(shifted - half + _ROUNDER)


def moderate_exp(x: Register) -> Register:
    """exp(x) for |x| <= 700."""
    shifted, m = _exp_parts(x)
    return ((shifted.bits_as(INT) << 52) + (1.0 + m).bits_as(INT)).bits_as(FLOAT)


def _moderate_expm1(x: Register) -> Register:
    shifted, m = _exp_parts(x)
    scale = _power_of_two(shifted)
    return scale * m + (scale - 1.0)


def expm1(x: Register) -> Register:
    return or_c_library(~(x > 700.0), _moderate_expm1(clamped(x, -50.0, 700.0)), "expm1", x)


def tanh(x: Register) -> Register:
    m = _moderate_expm1(minimum(x.like(40.0), 2.0 * abs(x)))
    return (m / (m + 2.0)).intrinsic("copysign", x)


def exponent_and_fraction(x: Register) -> tuple[Register, Register]:
    """Return (k, f) such that x = 2^k (1 + f) exactly, with 1 + f between the square roots of 1/2 and 2."""
    bits = x.bits_as(INT) + (_ONE_BITS - _ROOT_HALF_BITS)
    k = ((bits >> 52) | _TWO_TO_52_BITS).bits_as(FLOAT) - (2.0**52 + 1023)
    return k, ((bits & (2**52 - 1)) + _ROOT_HALF_BITS).bits_as(FLOAT) - 1.0


def _log_parts(x: Register) -> tuple[Register, Register, Register]:
    """(k, f, c), with x = 2^k (1 + f) and log(x) = k LOG_TWO[0] + f + c. The first two terms are exact."""
    k, f = exponent_and_fraction(x)
    # log(1 + f) = 2 atanh(s), and 2 s = f - s f, which keeps the rounding of s out of the leading term.
    s = f / (2.0 + f)
    z = s * s
    return k, f, k * LOG_TWO[1] + s * (z * polynomial(_ATANH, z) - f)


def ordinary_log(x: Register) -> Register:
    """log(x) for a positive, normal, finite x."""
    k, f, correction = _log_parts(x)
    return k * LOG_TWO[0] + (f + correction)


def log(x: Register) -> Register:
    tiny = x < _SMALLEST_NORMAL
    result = ordinary_log(where(tiny, x * 2.0**54, x)) - where(tiny, 54 * math.log(2), 0.0)
    edge = where(x.equals(0.0), -math.inf, where(x < 0.0, math.nan, x))
    return where((x > 0.0) & (x < math.inf), result, edge)


def log1p(x: Register) -> Register:
    total = 1.0 + x
    lost = (x - (total - 1.0)) / total
    return log(total) + where(abs(lost) < 1.0, lost, 0.0)


def product_and_error(a: Register, b: Register) -> tuple[Register, Register]:
    """Return the rounded product of a and b, and its rounding error."""
    # Written with fma, so that LLVM cannot fuse the product into a later sum and count its error twice.
    product = a.intrinsic("fma", b, 0.0)
    return product, a.intrinsic("fma", b, -product)


def power(x: Register, y: Register) -> Register:
    k, f, correction = _log_parts(x)
    leading = k * LOG_TWO[0]
    high = leading + (f + correction)
    exponent, error = product_and_error(y, high)
    result = moderate_exp(exponent)
    result = result + result * (error + y * (leading - high + f + correction))
    # Python gives 2 ** -3 and 4 ** 1.5 exactly, and a model may floor or compare them.
    whole = y.equals(y.intrinsic("rint")) | (abs(result - result.intrinsic("rint")) < 4e-15 * result)
    usual = (x >= _SMALLEST_NORMAL) & (x < math.inf) & (abs(exponent) < 700.0) & (abs(y) < 16.0) & ~whole
    fixed = x.equals(1.0) | (x.bits_as(INT).equals(0) & (y > 0.0))
    return or_c_library(usual | fixed, where(fixed, x, result), "pow", x, y)


def small_sin_cos(r: Register) -> tuple[Register, Register]:
    """Return the sine and cosine of r, for |r| <= pi / 4."""
    z = r * r
    return r + r * z * polynomial(_SIN, z), 1.0 + z * polynomial(_COS, z)


def _circular(name: str, combine: Callable[[Register, Register], Register]) -> Callable[[Register], Register]:
    def function(x: Register) -> Register:
        shifted = x * (2 / math.pi) + _ROUNDER
        r, quadrant = x, shifted.bits_as(INT)
        for part in _HALF_PI:
            r = r - (shifted - _ROUNDER) * part
        s, c = small_sin_cos(r)
        odd, sign = (quadrant & 1).differs(0), where((quadrant & 2).differs(0), -1.0, 1.0)
        return or_c_library(
            ~(abs(x) > 1e6), combine(sign * where(odd, c, s), sign * where(odd, -s, c)), name, x
        )

    return function


sin, cos, tan = (
    _circular("sin", lambda s, c: s),
    _circular("cos", lambda s, c: c),
    _circular("tan", lambda s, c: s / c),
)


def arctan2(y: Register, x: Register) -> Register:
    steep = abs(y) > abs(x)
    low, high = where(steep, abs(x), abs(y)), where(steep, abs(y), abs(x))
    wide = low > high * math.tan(math.pi / 8)
    r = where(wide, low - high, low) / where(wide, low + high, high)
    angle = where(wide, math.pi / 4, 0.0) + (r + r * (r * r) * polynomial(_ATAN, r * r))
    angle = where(steep, math.pi / 2 - angle, angle)
    angle = where(x < 0.0, math.pi - angle, angle).intrinsic("copysign", y)
    return or_c_library((high > 0.0) & (high < 1e300), angle, "atan2", y, x)


def hypot(x: Register, y: Register) -> Register:
    square = x * x + y * y
    return or_c_library((square > 1e-290) & (square < math.inf), square.intrinsic("sqrt"), "hypot", x, y)


VECTORISED: dict[str, Callable[..., Register]] = {
    **{
        function.__name__: function
        for function in (exp, expm1, log, log1p, tanh, arctan2, hypot, power, moderate_exp)
    },
    "sin": sin,
    "cos": cos,
    "tan": tan,
    "arctan": lambda x: arctan2(x, x.like(1.0)),
}
